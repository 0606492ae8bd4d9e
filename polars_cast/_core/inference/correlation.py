"""How a unit's errors in different periods go together, from the controls' standardised errors z.

    covariance[t, s] = Σ_k z[t, k] z[s, k] / Σ_k w[t, k] w[s, k]

w is the root of a control's weight, which is 0 in a period where it is no control, and z is already
multiplied by it. See docs/method.md, "Aggregates" and "How it is computed".
"""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, ratio
from ..blocks.pairs import unpack

_NEGLIGIBLE = 1e-13  # an eigenvalue below this share of the largest is rounding


class ErrorProducts(NamedTuple):
    """The two sums above, (P, P) each, packed. They add up over blocks."""

    zz: Floats
    ww: Floats


class ErrorColumns(NamedTuple):
    """z and w themselves, (P, m) for each block. The lists are joined over blocks."""

    z: list[Floats]
    w: list[Floats]


def root_from_products(products: ErrorProducts) -> Floats:
    """(P, S) a square root of the correlation."""
    covariance = unpack(ratio(products.zz, products.ww))
    deviation = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(deviation, deviation)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    return _unit_rows(_root(correlation))


def root_from_columns(columns: ErrorColumns, edges: Ints) -> Floats:
    """The same (P, S), with nothing as large as P × P.

    Between two `edges` the controls stay the same, so those periods span at most m directions, and
    the eigenproblem is solved among these. With gaps, w is taken at its mean between the edges.
    """
    z = np.concatenate(columns.z, axis=1)
    w = np.concatenate(columns.w, axis=1)
    z *= np.sqrt(ratio(np.vecdot(w, w), np.vecdot(z, z)))[:, None]

    # Each stretch of periods between edges becomes a few directions: z = Q R.
    stretches = [np.linalg.qr(part) for part in np.split(z, edges)]
    n_directions = [len(qr.R) for qr in stretches]
    direction_z = np.vstack([qr.R for qr in stretches])
    mean_w = [part.mean(0) for part in np.split(w, edges)]
    direction_w = np.repeat(mean_w, n_directions, axis=0)
    root = _root(ratio(direction_z @ direction_z.T, direction_w @ direction_w.T))

    # And back from directions to periods.
    parts = np.split(root, np.cumsum(n_directions)[:-1])
    by_period = np.vstack([qr.Q @ part for qr, part in zip(stretches, parts, strict=True)])
    return _unit_rows(by_period)


def _root(matrix: Floats) -> Floats:
    """Of the nearest valid covariance: one that is taken pair by pair need not be valid."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values >= _NEGLIGIBLE * values[-1]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def _unit_rows(root: Floats) -> Floats:
    return ratio(root, np.linalg.norm(root, axis=1, keepdims=True))
