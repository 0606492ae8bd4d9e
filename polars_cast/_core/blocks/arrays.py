"""Array types, and the small array operations that several kernels share."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

MOST_NUMBERS = 200_000_000  # in any array that is not bounded by the size of the panel
_SLAB_ELEMENTS = 2**21  # 16 MiB of floats

# Tolerances for rounding.
SINGULAR = 1e-11  # an eigenvalue of a Gram matrix whose eigenvalues are at most 1
_SPANNED = 1e-10  # the share of a term's sum of squares that the terms before it leave
_LEVERAGE_MARGIN = 1e-8


class TooLargeError(Exception):
    """Raised in place of an allocation that is too large."""


def check_size(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise TooLargeError


def slabs(length: int, width: int) -> Iterator[slice]:
    """Cut `length` items of `width` elements each into slices of bounded memory."""
    step = max(1, _SLAB_ELEMENTS // max(1, width))
    return (slice(low, min(low + step, length)) for low in range(0, length, step))


def outer(x: Floats) -> Floats:
    """Each column's outer product with itself, flattened: (..., r, n) → (..., r², n)."""
    *batch, rank, n_columns = x.shape
    products = x[..., :, None, :] * x[..., None, :, :]
    return products.reshape(*batch, rank * rank, n_columns)


def quadratic(matrices: Floats, x: Floats) -> Floats:
    """xᵀ M x for every matrix M (m, r, r) and every column x (r, n) → (m, n)."""
    return matrices.reshape(len(matrices), -1) @ outer(x)


class GramInverses(NamedTuple):
    inverse: Floats  # (..., r, r), 0 for a singular matrix
    regular: Bools  # (...) whether each matrix could be inverted


def invert_grams(grams: Floats) -> GramInverses:
    """Invert Gram matrices (..., r, r) of some rows of an orthonormal basis."""
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    regular = eigenvalues[..., 0] > SINGULAR
    reciprocals = regular[..., None] / np.maximum(eigenvalues, SINGULAR)
    inverse = (eigenvectors * reciprocals[..., None, :]) @ eigenvectors.mT
    return GramInverses(inverse=inverse, regular=regular)


class Swept(NamedTuple):
    inverse: Floats  # (E, r, r), 0 in the row and the column of a term that is not used
    used: Bools  # (E, r)


def sweep(grams: Floats, allowed: Bools | None = None) -> Swept:
    """Invert Gram matrices (E, r, r), each over the terms that it can use.

    Terms are taken in order. One is passed over if those before it span it, or if it is not
    `allowed`, which is (r,) or (E, r).
    """
    root, used = whiten(grams, allowed)
    return Swept(inverse=root.mT @ root, used=used)


class Whitened(NamedTuple):
    root: Floats  # (E, r, r) L, lower triangular
    used: Bools  # (E, r)


def whiten(grams: Floats, allowed: Bools | None = None) -> Whitened:
    """The inverse that `sweep` gives, as Lᵀ L, by Gram-Schmidt.

    L's leading rows and columns are the L of the leading terms, so it serves every lower rank too.
    """
    n_grams, n_terms, _ = grams.shape
    least_pivot = _SPANNED * grams.diagonal(axis1=1, axis2=2)  # (E, r)
    if allowed is not None:
        least_pivot = np.where(allowed, least_pivot, np.inf)

    # The matrices go on the last axis, so that each step reads contiguous memory.
    remaining = grams.transpose(1, 2, 0).copy()  # (r, r, E) net of the terms taken so far
    root = np.eye(n_terms)[:, :, None].repeat(n_grams, axis=2)
    reciprocals = np.zeros((n_terms, n_grams))  # of the pivots; 0 for a term that is passed over
    for j in range(n_terms):
        later = slice(j + 1, None)
        pivot = remaining[j, j]
        np.divide(1.0, pivot, out=reciprocals[j], where=pivot > least_pivot[:, j])
        multipliers = (remaining[later, j] * reciprocals[j])[:, None]
        remaining[later, later] -= multipliers * remaining[j, later]
        root[later, : j + 1] -= multipliers * root[j, : j + 1]
    root *= np.sqrt(reciprocals)[:, None]
    return Whitened(root=np.ascontiguousarray(root.transpose(2, 0, 1)), used=reciprocals.T > 0)


def complement(leverage: Floats) -> Floats:
    """1 − h, kept above zero: a point of leverage 1 has no residual to scale up."""
    return np.maximum(1.0 - leverage, _LEVERAGE_MARGIN)


def ratio(top: Floats | Ints | Bools, bottom: Floats | Ints, otherwise: float = 0.0) -> Floats:
    """top / bottom, or `otherwise` where the bottom is zero."""
    quotient = np.empty(np.broadcast(top, bottom).shape)
    quotient.fill(otherwise)
    np.divide(top, bottom, out=quotient, where=bottom != 0)
    return quotient


def ramp(value: float, low: float, high: float) -> float:
    """0 up to `low`, 1 from `high` on, and a straight line between."""
    return float(np.clip((value - low) / (high - low), 0, 1))


def sum_by(labels: Ints, values: Floats, size: int) -> Floats:
    """Sum `values` by their labels 0 … size − 1."""
    return np.bincount(labels, weights=values, minlength=size).astype(np.float64, copy=False)


def merge_sums(parts: Sequence[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Sum by key, over any number of parts that each hold keys (m,) and their values (c, m).

    The result is one such part, whose keys are distinct and ascending.
    """
    keys = np.concatenate([part_keys for part_keys, _ in parts])
    order = keys.argsort(kind="stable")
    keys = keys[order]
    heads = run_heads(keys)
    values = np.concatenate([part_values for _, part_values in parts], axis=1, dtype=np.float64)
    sums = np.add.reduceat(values.take(order, axis=1), heads, axis=1)
    return keys[heads], sums


def run_heads(labels: Ints) -> Ints:
    """Where each run of equal labels begins."""
    is_head = np.empty(len(labels), dtype=bool)
    is_head[:1] = True
    is_head[1:] = labels[1:] != labels[:-1]
    return is_head.nonzero()[0]
