"""Find the length of a cycle: among the units' own deviations, or failing that in the common path.

A cycle with corners, such as a week, makes the steps a season apart alike. A smooth one, such as a
year's weather, makes the outcomes a season apart closer than those half a season apart. Each sign
is scored in standard errors. See docs/method.md, "Finding the season".
"""

from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, ratio, sum_by
from .evidence import Evidence, between_steps

_SHORTEST = 3
_LONGEST = 200  # past a week of hours
# These are judgements. `benchmarks/seasonal.py cycles` measures how often they find what was
# planted, and nothing where there is none. In `benchmarks/constants.py`, half the score for a
# suggested length changes nothing, and double has 1% more error, which is within chance.
_BEYOND_HALF = 8  # periods by which a cycle may be longer than half the history
_SCORE_IF_SUGGESTED = 3.0
CLEAR_SCORE = 4.5  # for any other length, of which there are many to try
_NEARLY_AS_STRONG = 0.7  # a cycle repeats at its multiples too, so a divisor this strong wins
_TAMED_QUANTILE = 0.9  # wilder steps count only as much as this one, so two spikes are no cycle

_STEP_INFLATION = 1.5  # the steps of white noise are correlated, which adds this to r's variance
_ROUNDING = 1e-12


class Cycle(NamedTuple):
    length: int  # 0 for none
    score: float


def find_cycle(evidence: Evidence, suggested: tuple[int, ...]) -> Cycle:
    """`suggested` are the lengths that the calendar makes likely."""
    path = evidence.common_path - evidence.common_path.mean()
    path_moves = np.ptp(path) > _ROUNDING * np.abs(evidence.common_path).max()
    own = _likeliest(evidence.products, evidence.positions, suggested)
    if own.length or not path_moves:
        return own
    return _likeliest(np.outer(path, path), evidence.positions, suggested)


def _likeliest(products: Floats, positions: Ints, suggested: tuple[int, ...]) -> Cycle:
    longest = min(len(positions) // 2 + _BEYOND_HALF, len(positions) - _SHORTEST, _LONGEST)
    if longest < _SHORTEST or not products.any():
        return Cycle(length=0, score=0.0)
    lengths = np.arange(longest + 1)
    is_suggested = np.isin(lengths, suggested)
    hurdle = np.where(is_suggested, _SCORE_IF_SUGGESTED, CLEAR_SCORE)

    repeat = _repeating_steps(products, positions, longest)
    passes: Bools = (repeat.score > hurdle) & (lengths >= _SHORTEST)
    if passes.any():
        best = int(np.argmax(np.where(passes, repeat.score - hurdle, -np.inf)))
        divides = best % lengths.clip(min=1) == 0
        as_strong = repeat.strength >= _NEARLY_AS_STRONG * repeat.strength[best]
        length = int(np.argmax(passes & divides & as_strong))
        return Cycle(length=length, score=float(repeat.score[length]))

    # A smooth cycle's length is ill defined, so only those of the calendar are tried.
    score = np.where(is_suggested, _returning_levels(products, positions, longest), 0.0)
    length = int(np.argmax(score))
    if score[length] > _SCORE_IF_SUGGESTED:
        return Cycle(length=length, score=float(score[length]))
    return Cycle(length=0, score=0.0)


class _Repeat(NamedTuple):
    """(L + 1,) by lag."""

    strength: Floats  # the steps' autocorrelation, beyond that at the lags either side
    score: Floats


def _repeating_steps(products: Floats, positions: Ints, longest: int) -> _Repeat:
    is_single = np.diff(positions) == 1  # a step across a missing period is of another kind
    steps = between_steps(products)[np.ix_(is_single, is_single)]
    squares = steps.diagonal()
    if not squares.any():
        return _Repeat(strength=np.zeros(longest + 1), score=np.zeros(longest + 1))
    most = np.quantile(squares, _TAMED_QUANTILE)
    taming = np.sqrt(ratio(np.minimum(squares, most), squares.clip(min=0)).clip(min=0))
    steps *= np.outer(taming, taming)

    by_lag = _means_by_lag(steps, positions[1:][is_single], longest + 1)
    correlation = ratio(by_lag.mean, by_lag.mean[:1])
    # A trend makes the steps alike at every lag, and a cycle only at its own.
    either_side = (np.roll(correlation, 1) + np.roll(correlation, -1)) / 2
    strength = (correlation - either_side.clip(min=0))[:-1]
    n_products = _count_series(steps) * by_lag.n_pairs[:-1]
    return _Repeat(strength=strength, score=strength * np.sqrt(n_products / _STEP_INFLATION))


def _returning_levels(products: Floats, positions: Ints, longest: int) -> Floats:
    """(L + 1,) the score of log(variogram at half the lag / variogram at the lag)."""
    squares = products.diagonal()
    by_lag = _means_by_lag(squares[:, None] + squares - 2 * products, positions, longest)
    variogram = np.maximum(by_lag.mean, _ROUNDING * squares.max())
    lags = np.arange(longest + 1)
    log_ratio = np.log(variogram[lags // 2] / variogram)
    # Levels may move slowly, so only pairs that are half a season apart count as independent.
    n_products = _count_series(products) * ratio(2 * by_lag.n_pairs, lags)
    return np.asarray(log_ratio * np.sqrt(n_products))


class _ByLag(NamedTuple):
    mean: Floats
    n_pairs: Floats


def _means_by_lag(matrix: Floats, positions: Ints, longest: int) -> _ByLag:
    """(longest + 1,) of a symmetric matrix (W, W), over the pairs of periods so far apart."""
    lag = positions[:, None] - positions
    wanted = (lag >= 0) & (lag <= longest)
    lags = lag[wanted]
    n_pairs = np.bincount(lags, minlength=longest + 1).astype(np.float64)
    return _ByLag(mean=ratio(sum_by(lags, matrix[wanted], longest + 1), n_pairs), n_pairs=n_pairs)


def _count_series(products: Floats) -> float:
    """How many independent series the units amount to: 1 if they all follow one factor."""
    return float(ratio(np.trace(products) ** 2, np.asarray(np.vdot(products, products))))
