"""The controls, forecast as if they were treated: the source of every `robust` standard error.

    e[k, t] = Y[k, t] − its forecast        h[k] = P[k, k]

These errors are at the treated cells' own horizon, so they carry drift, autocorrelation and omitted
factors. h is a control's leverage, and v its relative variance. See docs/method.md, "Variances".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, complement, quadratic
from ..blocks.block import Block
from ..predictor import Predictor, Projection
from .unit_variance import Tuning, UnitVariance, expected_square, shrink

# A sole control is one that alone shows some regressor. Its leverage is 1, up to rounding.
_SOLE_LEVERAGE = 1 - 1e-7
_LEAST_WEIGHT = 1e-6  # so that controls with no degrees of freedom count where there are no others


@dataclass(frozen=True)
class ErrorModel:
    """What forecasts any unit, and says how noisy it is against the others."""

    predictor: Predictor
    unit_variance: UnitVariance
    tuning: Tuning

    def forecast(self, block: Block) -> "BlockForecasts":
        projection, raw, df = self.unit_variance.measure(block)
        relative_variance = self.unit_variance.shrunk(block, raw, df, self.tuning.prior)
        if self.tuning.tilt:
            relative_variance *= np.exp(self.tuning.tilt * block.log_weight)
        return BlockForecasts(
            model=self,
            block=block,
            projection=projection,
            relative_variance=relative_variance,
            df=df,
        )


class ControlErrors(NamedTuple):
    """One cohort's m controls in one block, over the P treated periods that have any of them."""

    cohort: int
    periods: slice
    units: slice
    scores: Floats  # (r, m)
    observed: Bools  # (P, m)
    errors: Floats  # (P, m) e; 0 where not observed
    leverage: Floats  # (P, m) h
    sole: Bools | None  # (P, m) the sole controls, if there are any


@dataclass(frozen=True)
class BlockForecasts:
    model: ErrorModel
    block: Block
    projection: Projection
    relative_variance: Floats  # (K, n) v, as tuned
    df: Floats  # (K, n) behind each v

    def by_cohort(self) -> Iterator[ControlErrors]:
        """For each treated cohort that has controls in this block."""
        predictor = self.model.predictor
        end = min(predictor.horizon, int(self.block.n_pre[-1]))
        for j, n_pre in enumerate(predictor.cohort_n_pre[:-1].tolist()):
            if n_pre >= end:
                return
            periods = slice(n_pre, end)
            units = slice(int(self.block.n_pre.searchsorted(n_pre, "right")), None)
            scores = self.projection.scores[j, :, units]
            observed = self.projection.controls(j, periods, units)
            forecast = self.projection.forecast(j, predictor.slope, periods, units)
            errors = np.where(observed, self.block.outcome[periods, units] - forecast, 0.0)
            leverage = quadratic(predictor.bread[j, periods], scores)
            yield ControlErrors(
                cohort=j,
                periods=periods,
                units=units,
                scores=scores,
                observed=observed,
                errors=errors,
                leverage=leverage,
                sole=_sole_controls(leverage, observed),
            )

    def left_out(self, controls: ControlErrors, base_variance: Floats) -> Floats:
        """(P, m) e / (1 − h), each control's error had it been left out of the regression.

        A sole control is fitted exactly, so it gets its usual error instead: √(v · `base_variance`
        (K, T)).
        """
        left_out = controls.errors / complement(controls.leverage)
        if controls.sole is not None:
            t, k = np.nonzero(controls.sole)
            period_base_variance = base_variance[controls.cohort, controls.periods]
            relative_variance = self.relative_variance[controls.cohort, controls.units]
            left_out[t, k] = np.sqrt(period_base_variance[t] * relative_variance[k])
        return left_out

    def z_squared(self, controls: ControlErrors) -> Floats:
        """(P, m) e² over what the relative variances predict of it."""
        return controls.errors**2 / self.expected_squares(controls)

    def expected_squares(self, controls: ControlErrors) -> Floats:
        """(P, m) what the relative variances predict of e², up to the base variance."""
        j = controls.cohort
        unit_variance = self.model.unit_variance
        # The spread is the bread if every v is 1, so that is what it is shrunk towards.
        spread = shrink(
            unit_variance.spread[j, controls.periods],
            target=self.model.predictor.bread[j, controls.periods],
            df=unit_variance.full_df[j],
            prior=self.model.tuning.prior,
        )
        return expected_square(
            self.relative_variance[j, controls.units],
            leverage=controls.leverage,
            from_controls=quadratic(spread, controls.scores),
        )

    def weight(self, controls: ControlErrors) -> Floats:
        """(P, m) how much each z counts.

        Filled pre-periods make a control's forecast less of a forecast, so it counts less. A sole
        control's is none at all.
        """
        j = controls.cohort
        share_of_df = self.df[j, controls.units] / self.model.unit_variance.full_df[j]
        weight: Floats = controls.observed * (share_of_df + _LEAST_WEIGHT)
        if controls.sole is not None:
            weight[controls.sole] = 0.0
        return weight

    def loading(self, j: int, units: slice) -> Floats:
        """(n,) how much of its cluster's shock each unit gets.

        By judgement, it is halfway between the same for all, and in step with a unit's noise.
        """
        return np.sqrt((1 + self.relative_variance[j, units]) / 2)


def _sole_controls(leverage: Floats, observed: Bools) -> Bools | None:
    if not leverage.max(initial=0) > _SOLE_LEVERAGE:
        return None
    sole = (leverage > _SOLE_LEVERAGE) & observed
    return sole if sole.any() else None
