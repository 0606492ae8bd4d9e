"""Array types, and the small array operations that several kernels share."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer]
Bools = NDArray[np.bool_]

MOST_NUMBERS = 200_000_000  # in any array that is not bounded by the size of the panel
_SLAB_ELEMENTS = 2**21
SINGULAR = 1e-11
_SPANNED = 1e-10
_LEVERAGE_MARGIN = 1e-8


class TooLargeError(Exception):
    """Raised in place of an allocation that is too large."""


def check_size(numbers: int) -> None:
    if numbers > MOST_NUMBERS:
        raise TooLargeError


def slabs(length: int, width: int) -> Iterator[slice]:
    """Cut `length` items of `width` elements each into pieces of bounded memory."""
    step = max(1, _SLAB_ELEMENTS // max(1, width))
    return (slice(low, min(low + step, length)) for low in range(0, length, step))


def outer(x: Floats) -> Floats:
    """Each column's outer product with itself, flattened: (..., r, n) → (..., r², n)."""
    *batch, rank, n = x.shape
    return (x[..., :, None, :] * x[..., None, :, :]).reshape(*batch, rank * rank, n)


def quadratic(matrices: Floats, x: Floats) -> Floats:
    """xᵀ M x for every matrix (m, r, r) and every column (r, n) → (m, n)."""
    return matrices.reshape(len(matrices), -1) @ outer(x)


def invert_grams(grams: Floats) -> tuple[Floats, Bools]:
    """Invert Gram matrices (..., r, r) of rows of an orthonormal basis, and say which could be."""
    values, vectors = np.linalg.eigh(grams)
    regular = values[..., 0] > SINGULAR
    reciprocal = regular[..., None] / np.maximum(values, SINGULAR)
    return (vectors * reciprocal[..., None, :]) @ vectors.mT, regular


def sweep(grams: Floats, allowed: Bools | None = None) -> tuple[Floats, Bools]:
    """Invert Gram matrices (E, r, r) over the terms that can be used, and say (E, r) which are.

    In order, a term is passed over if it is not `allowed` (r,) or (E, r), or those before span it.
    """
    root, used = whiten(grams, allowed)
    return root.mT @ root, used


def whiten(grams: Floats, allowed: Bools | None = None) -> tuple[Floats, Bools]:
    """The same inverse as Lᵀ L. L is lower triangular, so it holds that of every lower rank."""
    count, width, _ = grams.shape
    work = grams.transpose(1, 2, 0).copy()  # (r, r, E)
    least = np.where(
        True if allowed is None else allowed, _SPANNED * grams.diagonal(0, 1, 2), np.inf
    )
    rows, reciprocal = np.eye(width)[:, :, None].repeat(count, 2), np.zeros((width, count))
    for p in range(width):  # Gram and Schmidt: `rows` are the terms, less those before
        np.divide(1.0, work[p, p], out=reciprocal[p], where=work[p, p] > least[:, p])
        pull = (work[p + 1 :, p] * reciprocal[p])[:, None]
        work[p + 1 :, p + 1 :] -= pull * work[p, p + 1 :]
        rows[p + 1 :, : p + 1] -= pull * rows[p, : p + 1]
    rows *= np.sqrt(reciprocal)[:, None]
    return np.ascontiguousarray(rows.transpose(2, 0, 1)), reciprocal.T > 0


def complement(leverage: Floats) -> Floats:
    """1 − h, kept above zero: a point of leverage 1 has no residual to scale up."""
    return np.maximum(1.0 - leverage, _LEVERAGE_MARGIN)


def ratio(top: Floats | Ints | Bools, bottom: Floats | Ints, otherwise: float = 0.0) -> Floats:
    """top / bottom, or `otherwise` where the bottom is zero."""
    out = np.empty(np.broadcast(top, bottom).shape)
    out.fill(otherwise)
    np.divide(top, bottom, out=out, where=bottom != 0)
    return out


def sum_by(labels: Ints, values: Floats, size: int) -> Floats:
    """Sum `values` by their labels 0 … size − 1."""
    return np.bincount(labels, values, size).astype(np.float64, copy=False)


def merge_sums(parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Keys (m,) with values (c, m), from any number of parts → the distinct keys, and sums."""
    keys = np.concatenate([keys for keys, _ in parts])
    order = keys.argsort(kind="stable")
    heads = run_heads(keys := keys[order])
    rows = np.concatenate([values for _, values in parts], axis=1, dtype=np.float64)
    return keys[heads], np.add.reduceat(rows.take(order, axis=1), heads, axis=1)


def run_heads(labels: Ints) -> Ints:
    """Where each run of equal labels begins."""
    new = np.empty(len(labels), dtype=bool)
    new[:1], new[1:] = True, labels[1:] != labels[:-1]
    return new.nonzero()[0]
