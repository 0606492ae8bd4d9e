"""The event study: the effect and its placebos, from one fit with adoption moved earlier."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._common.errors import Code, PanelError, counted
from ..._core.blocks.arrays import Bools, Floats, Ints, ratio
from ..._core.inference.totals import Totals
from ..._core.sensitivity.event_study import EventStudy
from ..._fitting.refit import Moved
from ..._fitting.registry import lookup
from ..._fitting.study import Study
from ..cell_grid import CellGrid


@dataclass(frozen=True, kw_only=True)
class Target:
    """The effect in question, in a fit whose first `n_placebos` treated periods are placebos."""

    position: int | None  # periods after the last placebo, from 0; None for the overall effect
    weighted: bool
    n_placebos: int

    def weights(self, grid: CellGrid) -> Floats:
        """(N, T) of the cells of each placebo, and of the effect."""
        since_start = grid.since_start
        in_effect = since_start >= self.n_placebos
        if self.position is not None:
            in_effect = since_start == self.n_placebos + self.position
        if self.n_placebos:
            is_last_placebo = grid.counted & (since_start == self.n_placebos - 1)
            in_effect &= is_last_placebo.any(axis=1, keepdims=True)
        weight = grid.weight * in_effect

        # A unit weighs in each placebo what it weighs in the effect. Otherwise a change in the mix
        # of units, as the later cohorts run out, would pass for a change in the outcome.
        is_placebo = grid.counted & (since_start < self.n_placebos)
        return np.where(is_placebo, weight.sum(axis=1, keepdims=True), weight)


class Placebos(NamedTuple):
    event_study: EventStudy  # of weighted means
    effect: Totals  # one row, for the event study's last coefficient
    kept: Bools  # (N, T) the cells that count


def estimate_placebos(study: Study, target: Target, *, exact_baseline: bool) -> Placebos:
    """The event study starts with a 0, for the baseline.

    Most baselines average many periods, so that 0 belongs to no one time. With `exact_baseline` it
    is then left out.
    """
    n_placebos = target.n_placebos
    grid = CellGrid.of_refit(study, Moved(earlier=n_placebos), weighted=target.weighted)
    if grid is None:
        raise _nothing_left(study, n_placebos)
    weight = target.weights(grid)
    if not weight.any():
        raise _nothing_left(study, n_placebos)

    split = grid.since_start.clip(0, n_placebos)
    table = grid.table(weight, split, "weighted_mean")
    rows = np.flatnonzero(table.totals.sums.weight)  # a placebo period may be all gaps
    times, timing = _timing(grid, weight, split, n_placebos)
    coefficients = np.append(0.0, table.statistics.effect[rows])
    covariance = np.pad(table.covariance[np.ix_(rows, rows)], (1, 0))
    timing = timing[np.append(0, table.split[rows] + 1)]

    baseline_is_one_period = grid.estimate.choices().half_life == 0
    first = 1 if exact_baseline and not baseline_is_one_period else 0
    event_study = EventStudy(
        coefficients=coefficients[first:],
        covariance=covariance[first:, first:],
        df=float(table.totals.sums.df[rows].min()),
        times=times,
        timing=timing[first:],
    )
    return Placebos(event_study=event_study, effect=table.totals.take(rows[-1:]), kept=weight != 0)


def _timing(grid: CellGrid, weights: Floats, split: Ints, n_placebos: int) -> tuple[Floats, Floats]:
    """Times (H,), and the shares (placebos + 2, H) of the baseline, each placebo and the effect.

    Time is the calendar's, so a period that the whole panel lacks still counts as a step.
    """
    unit, period = np.nonzero(weights)
    row = split[unit, period] + 1
    weight = weights[unit, period]
    n_pre = grid.n_pre[unit]
    is_last = row == n_placebos  # one cell for each unit, with its whole weight
    row = np.append(np.zeros(is_last.sum(), dtype=np.int64), row)
    period = np.append(n_pre[is_last] - 1, period)
    n_pre = np.append(n_pre[is_last], n_pre)
    weight = np.append(weight[is_last], weight)

    # Two periods can share a position, if one is off the usual step. They still come in order.
    positions = np.append(0, np.diff(grid.estimate.contents.spacing.positions).clip(min=1).cumsum())
    time = positions[period] - positions[n_pre + n_placebos - 1]
    times = np.arange(time.min(), time.max() + 1, dtype=np.float64)
    timing = np.zeros((n_placebos + 2, len(times)))
    np.add.at(timing, (row, time - time.min()), weight)
    return times, ratio(timing, timing.sum(axis=1, keepdims=True))


def _nothing_left(study: Study, n_placebos: int) -> PanelError:
    cure = lookup(study.options.estimator).limits.cure(study.estimate.rank)
    return PanelError(
        f"The sensitivity analysis moves adoption {counted(n_placebos, 'period')} earlier. After "
        "that move, no treated unit has enough pre-periods, enough controls, and an outcome in the "
        f"last placebo period. Try fewer `periods`.{cure} If outcomes are missing in the last "
        "placebo period, fit with a larger `anticipation`, so that the effect is measured from an "
        "earlier period.",
        Code.TOO_LITTLE_HISTORY,
    )
