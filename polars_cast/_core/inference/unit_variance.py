"""How far a unit's past noise predicts its forecast errors, as the controls show it.

A unit's relative variance v is how noisy it is before a cohort adopts, where the average is 1. Each
estimator measures it in its own way. `tune` chooses how far to trust that measure. See
docs/method.md, "Variances".
"""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, complement, quadratic, ratio
from ..blocks.block import Block, Blocks
from ..blocks.pairs import PairMatrices
from ..predictor import Predictor, Projection

# The constants here are judgements. None was tuned alone: `benchmarks/coverage_study.py` measures
# the intervals that they give together, and `benchmarks/referee.py` those of weighted effects.

LEAST_OWN_SHARE = 0.2  # of a unit's residuals, that counts as its own noise
# Pseudo-observations to try: from trusting each unit's own past to treating all units alike.
_PRIORS = np.geomspace(0.01, 1000, 11)
# Powers of a unit's weight to try on its v, mildest first. A large county's rate is steadier.
_TILTS = np.array(sorted(np.linspace(-1, 1, 17), key=abs))
# The (cohort, period) pairs that judge them: fewer will do when each has very many controls.
_FEWEST_PAIRS = 6
_MOST_PAIRS = 24
_ENOUGH_CELLS = 100_000

_TIE = 1e-9  # of the deviance, for each error
_TINY = np.finfo(np.float64).tiny  # keeps a logarithm finite


class UnitVariance(Protocol):
    """An estimator's measure of each unit's relative variance."""

    @property
    def spread(self) -> PairMatrices:
        """Such that Σ_k P[i, k]² v[k] = x[i] spread x[i]ᵀ."""

    @property
    def full_df(self) -> Floats:
        """(K,) the degrees of freedom of a unit without gaps."""

    @property
    def has_log_weight(self) -> bool:
        """Whether the last unpenalised term is the logarithm of a unit's weight."""

    def measure(self, block: Block, /) -> tuple[Projection, Floats, Floats]:
        """The block's projection; v before shrinkage (K, n); and v's degrees of freedom (K, n)."""

    def shrunk(self, block: Block, raw: Floats, df: Floats, prior: float, /) -> Floats:
        """(K, n) the `raw` v, after `prior` pseudo-observations of what was to be expected."""

    def gap_cost(self, j: int, observed: Bools, /) -> Floats:
        """(n,) the factor by which gaps (a, n) in its past raise a unit's forecast variance."""


def shrink(value: Floats, target: Floats | float, df: Floats, prior: Floats | float) -> Floats:
    """Average `value`, which rests on `df` observations, with `prior` ones of `target`."""
    return value + (target - value) * (prior / (prior + df))


def expected_square(relative_variance: Floats, leverage: Floats, from_controls: Floats) -> Floats:
    """A control's expected squared forecast error, up to scale: (1 − 2h) v + Σ_l P[k, l]² v[l].

    `from_controls` is that sum. It includes the control itself, whose own share, (1 − h)² v, is
    therefore a floor.
    """
    return np.maximum(
        (1 - 2 * leverage) * relative_variance + from_controls,
        complement(leverage) ** 2 * relative_variance,
    )


class Tuning(NamedTuple):
    prior: float  # pseudo-observations by which v is shrunk
    tilt: float  # v is then multiplied by the unit's weight to this power


def tune(
    predictor: Predictor, unit_variance: UnitVariance, blocks: Blocks, cohort_sizes: Ints
) -> Tuning:
    """The prior and the tilt under which v best predicts the controls' forecast errors."""
    fewest_controls = predictor.n_controls[predictor.estimable.any(0)].min()
    n_pairs = np.clip(_ENOUGH_CELLS // fewest_controls, _FEWEST_PAIRS, _MOST_PAIRS)
    cohorts, periods = predictor.sample_pairs(cohort_sizes, n_pairs)
    trials = blocks.map_reduce(partial(_try_tunings, predictor, unit_variance, cohorts, periods))

    # Each tilt's prior maximises the normal likelihood, with each pair's scale profiled out.
    deviance = trials.log_expected + trials.n_controls * np.log(trials.z_squared + _TINY)
    deviance = deviance.sum(2)  # (tilts, priors)
    # Controls that are equally noisy cannot tell the priors apart, and rounding must not.
    is_best = deviance <= deviance.min(1, keepdims=True) + _TIE * trials.n_controls.sum()
    best_prior = np.argmax(is_best, axis=1)  # (tilts,)

    # Heavy units are too few to sway that, yet they decide a weighted effect. So the tilt is the
    # one that makes their errors, summed over periods, as large in their own terms as the others'.
    with_best_prior = (np.arange(len(best_prior)), best_prior)
    plain = ratio(trials.plain.squares[with_best_prior], trials.plain.count_squares)
    weighted = ratio(trials.weighted.squares[with_best_prior], trials.weighted.count_squares)
    imbalance = np.abs(np.log(ratio(weighted, plain, otherwise=1.0) + _TINY))
    best_tilt = np.argmin(imbalance.round(9))  # a tie goes to the mildest
    return Tuning(prior=float(_PRIORS[best_prior[best_tilt]]), tilt=float(_TILTS[best_tilt]))


class _UnitTotals(NamedTuple):
    """Sums over controls, each of which has first been summed over the sampled pairs."""

    squares: Floats  # (tilts, priors) of (Σ z)²
    count_squares: Floats  # () of (Σ 1)²


class _Trials(NamedTuple):
    """Sums over the controls of E sampled pairs. z is a forecast error over √`expected_square`."""

    log_expected: Floats  # (tilts, priors, E)
    z_squared: Floats  # (tilts, priors, E)
    n_controls: Floats  # (E,)
    plain: _UnitTotals
    weighted: _UnitTotals  # by each unit's weight


def _try_tunings(
    predictor: Predictor, unit_variance: UnitVariance, cohorts: Ints, periods: Ints, block: Block
) -> _Trials:
    """One block's sums under every prior and, if there are weights, every tilt."""
    projection, raw, df = unit_variance.measure(block)
    n_units = len(block.n_pre)
    priors = _PRIORS[:, None]
    if unit_variance.has_log_weight:
        log_weight = block.log_weight
        tilt_factors = np.exp(_TILTS[:, None, None] * log_weight)  # (tilts, 1, n)
    else:
        log_weight = np.zeros(n_units)
        tilt_factors = np.ones((1, 1, n_units))

    grid = (len(tilt_factors), len(priors))
    log_expected = np.zeros((*grid, len(cohorts)))
    z_squared = np.zeros_like(log_expected)
    n_controls = np.zeros(len(cohorts))
    unit_z = np.zeros((*grid, n_units))
    unit_count = np.zeros(n_units)
    for pair, (j, t) in enumerate(zip(cohorts, periods, strict=True)):
        units = np.flatnonzero(projection.controls(j, t, slice(None)))
        if not len(units):
            continue
        scores = projection.scores[j][:, units]
        (forecast,) = projection.forecast(j, predictor.slope, slice(t, t + 1), units)
        errors = block.outcome[t, units] - forecast
        bread_and_spread = np.stack([predictor.bread[j, t], unit_variance.spread[j, t]])
        leverage, from_controls = quadratic(bread_and_spread, scores)

        relative_variance = shrink(raw[j, units], 1.0, df[j, units], priors)
        relative_variance = relative_variance * tilt_factors[..., units]
        from_controls = shrink(from_controls, leverage, unit_variance.full_df[j], priors)
        expected = expected_square(relative_variance, leverage, from_controls)  # (tilts, priors, m)

        log_expected[..., pair] = np.log(expected).sum(2)
        z_squared[..., pair] = (1 / expected) @ errors**2
        n_controls[pair] = len(units)
        if unit_variance.has_log_weight:
            unit_z[..., units] += errors / np.sqrt(expected)
            unit_count[units] += 1

    squares = unit_z**2
    count_squares = unit_count**2
    ones = np.ones(n_units)
    weight = np.exp(log_weight)
    return _Trials(
        log_expected=log_expected,
        z_squared=z_squared,
        n_controls=n_controls,
        plain=_UnitTotals(squares=squares @ ones, count_squares=count_squares @ ones),
        weighted=_UnitTotals(squares=squares @ weight, count_squares=count_squares @ weight),
    )
