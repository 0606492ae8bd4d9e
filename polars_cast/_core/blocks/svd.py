"""The leading singular values and vectors of a matrix."""

import numpy as np
from scipy.linalg import eigh

from .arrays import Floats, ratio

_DENSE_UP_TO = 64  # a short side below which LAPACK beats iterating
_GRAM_UP_TO = 128
_SQUARED_ROUNDING = 1e-13
_SPARE_VECTORS = 5
_TOLERANCE = 1e-12
_ROUNDING = 16 * np.finfo(np.float64).eps
_ROUGH_STEPS = 6
_MOST_STEPS = 16
_SLOW = 0.1  # share of its error that a step leaves, above which a component is solved for directly


def leading_svd(
    matrix: Floats, rank: int, guess: Floats | None = None, *, rough: bool = False
) -> tuple[Floats, Floats, int]:
    """Singular values (p,) and left vectors (p, a) of an (a, m) matrix, for some p ≥ rank, and how
    many of them are as exact as LAPACK's.

    That is `rank`, unless `rough`: then a few steps must do, which is enough for any component that
    stands clear of the noise. The vectors returned for a similar matrix make a good `guess`.
    """
    width = rank + _SPARE_VECTORS
    if min(matrix.shape) > max(_DENSE_UP_TO, 3 * width):
        start = np.random.default_rng(0).standard_normal((width, len(matrix)))
        if guess is not None and len(guess) == width:
            # One vector stays random, in case a leading one is orthogonal to the whole guess.
            start[:-1] = guess[:-1, : len(matrix)]
        values, vectors, done = _iterate(matrix, rank, start, rough)
        if done < rank and not rough:
            start = _with_the_rest(matrix, vectors[:done], width)
            values, vectors, done = _iterate(matrix, rank, start, rough)
        if done == rank or rough:
            return values, vectors, done
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return values[:width], left.T[:width], rank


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
        values, vectors, _ = leading_svd(matrix, count, rough=True)
    elif len(matrix) <= matrix.shape[1]:
        squares, left = np.linalg.eigh(matrix @ matrix.T)
        values, vectors = np.sqrt(squares[::-1].clip(min=0)), left.T[::-1]
    else:
        vectors = np.linalg.eigh(matrix.T @ matrix)[1].T[::-1][:count] @ matrix.T
        values = np.linalg.norm(vectors, axis=1)
        vectors = ratio(vectors, values[:, None])
    count = int(np.sum(values[:count] ** 2 > max(floor, _SQUARED_ROUNDING * values[0] ** 2)))
    return values[:count], vectors[:count]


def _iterate(matrix: Floats, rank: int, vectors: Floats, rough: bool) -> tuple[Floats, Floats, int]:
    """Subspace iteration, and how many of the first `rank` have converged when it ends or stalls.

    Each half-step is orthonormalised, so the matrix is never squared.
    """
    image = vectors @ matrix  # (p, m)
    for step in range(_ROUGH_STEPS if rough else _MOST_STEPS):
        right = np.ascontiguousarray(np.linalg.qr(image.T).Q.T)  # (p, m)
        left, values, rotation = np.linalg.svd((right @ matrix.T).T, full_matrices=False)
        image = left.T @ matrix
        # M v = σ u holds by construction; the triple has converged once Mᵀ u = σ v does too.
        misfit = image[:rank] - values[:rank, None] * (rotation[:rank] @ right)
        limit = _TOLERANCE * values[rank - 1] + _ROUNDING * values[0]
        done = int(np.sum(np.sum(misfit**2, axis=1).cumsum() <= limit**2))
        if done == rank or (step and not rough and values[-1] ** 2 > _SLOW * values[done] ** 2):
            break
    return values, left.T, done


def _with_the_rest(matrix: Floats, strong: Floats, width: int) -> Floats:
    """`width` left vectors, of which the first are known.

    Components within the noise are too close together to iterate. But once the strong ones are
    taken out they are all of one size, and so it is safe to square the matrix.
    """
    rest = strong.T @ (strong @ matrix)
    rest -= matrix
    short = rest if len(rest) <= rest.shape[1] else rest.T
    wanted = len(short) - width + len(strong), len(short) - 1
    vectors = eigh(short @ short.T, subset_by_index=wanted, check_finite=False)[1].T[::-1]
    return np.vstack([strong, vectors if short is rest else vectors @ short])
