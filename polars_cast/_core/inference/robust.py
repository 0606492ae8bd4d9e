"""`robust` inference for independent units: docs/method.md, "Variances".

With e, h and v as in `forecast_errors`, a cell's variance is its own part plus the controls':

    variance[i, t] = v[i] · base_variance[a, t] + Σ_k (P[i, k] e[k, t] / (1 − h[k]))²

The base variance is the controls' mean z², where z² is e² over what the v predict of it. The second
term is x[i] coef_cov x[i]ᵀ, where coef_cov = bread · meat · bread. That is for single cells: a sum
of cells uses the same errors by the formula in `variance`.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, check_size, outer, ratio
from ..blocks.block import Block, Blocks
from ..blocks.pairs import PairMatrices, pack
from ..predictor import Predictor, Projection
from .correlation import ErrorColumns, ErrorProducts, root_from_columns, root_from_products
from .forecast_errors import BlockForecasts, ErrorModel
from .protocols import ClusterErrors, CohortErrors, Sources
from .unit_variance import UnitVariance, tune

_MOST_PRODUCTS = 2**23  # pairs of treated periods; a bound on memory, 64 MiB for each sum
# `benchmarks/event_study.py hospital` measures what these two do to heavy-tailed spending.
_SHORT_HISTORY_DF = 2.0, 3.0  # the ends of a ramp
_MOST_OVER_POOLED = 1.25


@dataclass(frozen=True)
class RobustVariance:
    """A `VarianceEstimator`."""

    model: ErrorModel
    cohort_sizes: Ints  # (K,)
    base_variance: Floats  # (K, T) the own variance of a unit whose v is 1
    coef_cov: PairMatrices
    df: Floats  # (T,)
    clusters: ClusterErrors | None = None
    shared: None = None
    # From `across_periods`: per cohort (P, S), where root rootᵀ is that unit's covariance.
    roots: tuple[Floats, ...] = ()

    @classmethod
    def fit(
        cls, predictor: Predictor, unit_variance: UnitVariance, blocks: Blocks, cohort_sizes: Ints
    ) -> Self:
        tuning = tune(predictor, unit_variance, blocks, cohort_sizes)
        model = ErrorModel(predictor=predictor, unit_variance=unit_variance, tuning=tuning)

        # A sole control's error is made from the base variance, which does not depend on it in
        # turn. So it counts as 0 at first, and a second pass mends the meat if there was one.
        zero_base_variance = np.zeros(predictor.estimable.shape)
        moments = blocks.map_reduce(partial(_moments, model, zero_base_variance))
        base_variance = _base_variance(moments, unit_variance.full_df)
        if moments.n_with_sole:
            moments = blocks.map_reduce(partial(_moments, model, base_variance))
        return cls(
            model=model,
            cohort_sizes=cohort_sizes,
            base_variance=base_variance,
            coef_cov=predictor.sandwich(moments.meat),
            df=predictor.df,
        )

    @property
    def sums_over_periods(self) -> bool:
        return True

    def for_block(self, block: Block) -> "RobustBlockErrors":
        return RobustBlockErrors(variance=self, forecasts=self.model.forecast(block))

    def across_periods(self, blocks: Blocks) -> Self:
        """With the controls' correlation across periods: docs/method.md, "Aggregates"."""
        predictor = self.model.predictor
        n_pre = predictor.cohort_n_pre
        is_long = _long_cohorts(predictor, self.cohort_sizes)
        waiting = deque(blocks.map_reduce(partial(_serial_sums, self.model, is_long)))
        roots = []
        for j in range(len(waiting)):
            sums = waiting.popleft()  # freed as we go, since with many cohorts they are large
            if isinstance(sums, ErrorColumns):
                later_adoptions = n_pre[j + 1 : -1] - n_pre[j]
                root = root_from_columns(sums, edges=later_adoptions)
            else:
                root = root_from_products(sums)
            deviation = np.sqrt(self.base_variance[j, predictor.treated_periods(j)])
            roots.append(root * deviation[:, None])
        return replace(self, roots=tuple(roots))


@dataclass(frozen=True)
class RobustBlockErrors:
    """A `BlockErrors`."""

    variance: RobustVariance
    forecasts: BlockForecasts

    @property
    def projection(self) -> Projection:
        return self.forecasts.projection

    @property
    def shared(self) -> Floats:
        """Nothing: no cell serves both ways."""
        return np.zeros((0, 0))

    def own_variance(self, j: int, units: slice) -> Floats:
        periods = self.variance.model.predictor.treated_periods(j)
        return self.variance.base_variance[j, periods, None] * self._own_relative_variance(j, units)

    def own_sources(self, j: int, units: slice) -> Sources:
        root = self.variance.roots[j]
        deviation = np.sqrt(self._own_relative_variance(j, units))
        return Sources(
            deviation=np.broadcast_to(deviation, (root.shape[1], len(deviation))), rows=root
        )

    def loading(self, j: int, units: slice) -> Floats:
        loading = self.forecasts.loading(j, units)
        divisor = self.forecasts.block.divisor
        return loading if divisor is None else loading * divisor[units]

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, float]]:
        """x[k] · e[k, t] / (1 − h[k]), all of it in the first factor."""
        predictor = self.variance.model.predictor
        n_units = len(self.forecasts.block.n_pre)
        n_treated = predictor.horizon - predictor.cohort_n_pre
        first_row = np.cumsum(n_treated) - n_treated
        left_out = np.zeros((n_treated.sum(), n_units))  # cohort after cohort
        for controls in self.errors_by_cohort():
            first = first_row[controls.cohort]
            left_out[first : first + len(controls.errors), controls.units] = controls.errors

        for cohorts, periods in families:
            event_time = periods - predictor.cohort_n_pre[cohorts]
            products = self.projection.scores[cohorts]
            products *= left_out[first_row[cohorts] + event_time, None]
            yield products.reshape(-1, n_units), 1.0

    def errors_by_cohort(self) -> Iterator[CohortErrors]:
        """e / (1 − h)"""
        for controls in self.forecasts.by_cohort():
            yield CohortErrors(
                cohort=controls.cohort,
                periods=controls.periods,
                units=controls.units,
                errors=self.forecasts.left_out(controls, self.variance.base_variance),
            )

    def _own_relative_variance(self, j: int, units: slice) -> Floats:
        """(n,) a treated unit's v, in the user's terms, and raised by any gaps in its past."""
        block = self.forecasts.block
        relative_variance: Floats = self.forecasts.relative_variance[j, units]
        if block.divisor is not None:
            relative_variance = relative_variance * block.divisor[units] ** 2
        if block.filled is None:
            return relative_variance
        model = self.variance.model
        observed = self.forecasts.projection.observed[: model.predictor.cohort_n_pre[j], units]
        return relative_variance * model.unit_variance.gap_cost(j, observed)


class _Moments(NamedTuple):
    """Sums over each cohort's and period's controls."""

    z_squared: Floats  # (K, T) Σ weight · z²
    weight: Floats  # (K, T)
    e_squared: Floats  # (K, T) Σ weight · e²
    expected: Floats  # (K, T) Σ weight · what the v predict of e²
    meat: PairMatrices  # Σ xᵀ x (e / (1 − h))²
    n_with_sole: int  # cohorts that met a sole control


def _base_variance(moments: _Moments, full_df: Floats) -> Floats:
    """(K, T) the mean z², held to what the controls' errors add up to if the history is short.

    A v from two or three outcomes cannot tell a noisy unit from one spike. The other controls' v
    are then too small, their z² too large, and a treated unit with a spike is multiplied by both.
    """
    mean = ratio(moments.z_squared, moments.weight)
    pooled = ratio(moments.e_squared, moments.expected)
    doubt = np.interp(full_df, _SHORT_HISTORY_DF, [1.0, 0.0])[:, None]
    return np.minimum(mean, ratio(_MOST_OVER_POOLED * pooled, doubt, otherwise=np.inf))


def _moments(model: ErrorModel, base_variance: Floats, block: Block) -> _Moments:
    """One block's share. `base_variance` (K, T) serves only for the errors of sole controls."""
    forecasts = model.forecast(block)
    z_squared = np.zeros(base_variance.shape)
    total_weight = np.zeros(base_variance.shape)
    e_squared = np.zeros(base_variance.shape)
    expected = np.zeros(base_variance.shape)
    meat = model.predictor.bread.like()
    width = meat.width
    n_with_sole = 0
    for controls in forecasts.by_cohort():
        pairs = (controls.cohort, controls.periods)
        weight = forecasts.weight(controls)
        own_squares = controls.errors**2
        own_expected = forecasts.expected_squares(controls)
        z_squared[pairs] = np.vecdot(own_squares / own_expected, weight)
        e_squared[pairs] = np.vecdot(own_squares, weight)
        expected[pairs] = np.vecdot(own_expected, weight)
        total_weight[pairs] = weight.sum(1)

        squares = forecasts.left_out(controls, base_variance) ** 2
        meat[pairs] = (squares @ outer(controls.scores).T).reshape(-1, width, width)
        if controls.sole is not None:
            n_with_sole += 1
    return _Moments(
        z_squared=z_squared,
        weight=total_weight,
        e_squared=e_squared,
        expected=expected,
        meat=meat,
        n_with_sole=n_with_sole,
    )


def _long_cohorts(predictor: Predictor, cohort_sizes: Ints) -> Bools:
    """(K − 1,) the cohorts whose controls' errors take far less room than the products of those.

    They have few controls over many periods. It raises if the roots are too large even so.
    """
    n_treated = predictor.horizon - predictor.cohort_n_pre[:-1]
    n_controls = _sums_from_each_on(cohort_sizes[1:])
    is_long: Bools = (n_treated > n_controls) & (n_treated @ n_treated > _MOST_PRODUCTS)
    # Each stretch between adoptions has no more directions than it has controls.
    most_directions = np.minimum(n_treated, _sums_from_each_on(n_controls))
    n_sources = np.where(is_long, most_directions, n_treated)
    check_size(int(n_treated @ n_sources))
    return is_long


def _sums_from_each_on(counts: Ints) -> Ints:
    return np.cumsum(counts[::-1])[::-1]


def _serial_sums(
    model: ErrorModel, is_long: Bools, block: Block
) -> tuple[ErrorProducts | ErrorColumns, ...]:
    """One block's share of what each cohort's `correlation` across periods is found from."""
    n_treated = model.predictor.horizon - model.predictor.cohort_n_pre[:-1]
    sums = [_no_controls(n, is_long=long) for n, long in zip(n_treated, is_long, strict=True)]
    forecasts = model.forecast(block)
    for controls in forecasts.by_cohort():
        j = controls.cohort
        n_periods, n_controls = controls.errors.shape
        w = np.zeros((n_treated[j], n_controls))
        w[:n_periods] = np.sqrt(forecasts.weight(controls))
        z = w.copy()
        z[:n_periods] *= np.copysign(np.sqrt(forecasts.z_squared(controls)), controls.errors)
        if is_long[j]:
            sums[j] = ErrorColumns(z=[z], w=[w])
        else:
            sums[j] = ErrorProducts(zz=pack(z @ z.T), ww=pack(w @ w.T))
    return tuple(sums)


def _no_controls(n_periods: int, *, is_long: bool) -> ErrorProducts | ErrorColumns:
    if is_long:
        return ErrorColumns(z=[], w=[])
    shape = n_periods * (n_periods + 1) // 2
    return ErrorProducts(zz=np.zeros(shape), ww=np.zeros(shape))
