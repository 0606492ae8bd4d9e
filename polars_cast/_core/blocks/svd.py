"""The leading singular values and vectors of a matrix."""

import numpy as np

from .arrays import Floats, ratio

DENSE_UP_TO = 64  # a short side below which LAPACK beats iterating
_GRAM_UP_TO = 128
_SQUARED_ROUNDING = 1e-13
_SPARE_VECTORS = 5
_TOLERANCE = 1e-12
_ROUNDING = 16 * np.finfo(np.float64).eps
_ROUGH_STEPS = 6


def leading_svd(
    matrix: Floats, rank: int, guess: Floats | None = None, *, rough: bool = False
) -> tuple[Floats, Floats]:
    """Singular values (p,) and left vectors (p, a) of an (a, m) matrix, for some p ≥ rank.

    The first `rank` are as exact as LAPACK's, unless `rough`: then a few steps must do, which is
    enough for any component that stands clear of the noise. The vectors returned for a similar
    matrix make a good `guess`.
    """
    width = rank + _SPARE_VECTORS
    if min(matrix.shape) > max(DENSE_UP_TO, 3 * width):
        start = np.random.default_rng(0).standard_normal((width, len(matrix)))
        if guess is not None and len(guess) == width:
            # One vector stays random, in case a leading one is orthogonal to the whole guess.
            start[:-1] = guess[:-1, : len(matrix)]
        # An eighth of the short side in steps costs about as much as the dense decomposition.
        steps = _ROUGH_STEPS if rough else min(matrix.shape) // 8
        values, vectors, converged = _iterate(matrix, rank, start, steps)
        if converged or rough:
            return values, vectors
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return values[:width], left.T[:width]


def strong_components(
    matrix: Floats, count: int, directions: int, floor: float
) -> tuple[Floats, Floats]:
    """Up to `count` singular values and left vectors, of those whose square is above `floor`.

    Quicker than `leading_svd`, and as good for any that stands clear of the noise. The method
    goes by `directions`, the matrix's rank, so the result does not depend on how it was sketched.
    """
    count = min(count, directions)
    if count <= 0:
        return np.zeros(0), matrix[:, :0].T
    if directions > max(_GRAM_UP_TO, 3 * (count + _SPARE_VECTORS)):
        values, vectors = leading_svd(matrix, count, rough=True)
    elif len(matrix) <= matrix.shape[1]:
        squares, left = np.linalg.eigh(matrix @ matrix.T)
        values, vectors = np.sqrt(squares[::-1].clip(min=0)), left.T[::-1]
    else:
        vectors = np.linalg.eigh(matrix.T @ matrix)[1].T[::-1][:count] @ matrix.T
        values = np.linalg.norm(vectors, axis=1)
        vectors = ratio(vectors, values[:, None])
    count = int(np.sum(values[:count] ** 2 > max(floor, _SQUARED_ROUNDING * values[0] ** 2)))
    return values[:count], vectors[:count]


def _iterate(matrix: Floats, rank: int, vectors: Floats, steps: int) -> tuple[Floats, Floats, bool]:
    """Subspace iteration. Each half-step is orthonormalised, so the matrix is never squared."""
    image = vectors @ matrix  # (p, m)
    for _ in range(steps):
        right = np.ascontiguousarray(np.linalg.qr(image.T).Q.T)  # (p, m)
        left, values, rotation = np.linalg.svd((right @ matrix.T).T, full_matrices=False)
        image = left.T @ matrix
        # M v = σ u holds by construction; the triple has converged once Mᵀ u = σ v does too.
        misfit = image[:rank] - values[:rank, None] * (rotation[:rank] @ right)
        if np.linalg.norm(misfit) <= _TOLERANCE * values[rank - 1] + _ROUNDING * values[0]:
            return values, left.T, True
    return values, left.T, False
