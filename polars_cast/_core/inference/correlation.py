"""How a unit's errors in different periods go together, from the controls' standardised errors z.

    covariance[t, s] = Σ_k z[t, k] z[s, k] / Σ_k w[t, k] w[s, k]

where w is 0 for a unit that is no control in a period, and z is already multiplied by it.
"""

import numpy as np

from ..blocks.arrays import Floats, Ints, ratio

_NEGLIGIBLE = 1e-13  # against the largest eigenvalue


def root_from_products(products: Floats, count: Floats) -> Floats:
    """(P, P) a square root of the correlation, from the two sums (P, P)."""
    covariance = ratio(products, count)
    deviation = np.sqrt(np.diag(covariance))
    correlation = ratio(covariance, np.outer(deviation, deviation)).clip(-1, 1)
    np.fill_diagonal(correlation, 1.0)
    return _unit_rows(_root(correlation))


def root_from_errors(both: Floats, edges: Ints) -> Floats:
    """The same (P, S), from z and w (2, P, m), with nothing as large as P × P.

    Between two `edges` the controls stay the same, so those periods span at most m directions, and
    the eigenproblem is solved among these. With gaps, w is taken at its mean between the edges.
    """
    z, w = both
    scaled = z * np.sqrt(ratio(np.vecdot(w, w), np.vecdot(z, z)))[:, None]
    bases, rows = zip(*map(np.linalg.qr, np.split(scaled, edges)), strict=True)
    widths = [len(part) for part in rows]
    shares = np.repeat([part.mean(0) for part in np.split(w, edges)], widths, axis=0)
    stacked = np.vstack(rows)
    roots = np.split(_root(ratio(stacked @ stacked.T, shares @ shares.T)), np.cumsum(widths)[:-1])
    return _unit_rows(np.vstack([basis @ root for basis, root in zip(bases, roots, strict=True)]))


def _root(matrix: Floats) -> Floats:
    """Of the nearest valid covariance: one that is taken pair by pair need not be valid."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values >= _NEGLIGIBLE * values[-1]
    return np.asarray(vectors[:, kept] * np.sqrt(values[kept]))


def _unit_rows(root: Floats) -> Floats:
    return ratio(root, np.linalg.norm(root, axis=1, keepdims=True))
