"""The event study: the effect and its placebos, from one fit with adoption moved earlier."""

from typing import NamedTuple

import numpy as np

from ..._common.errors import Code, PanelError, Problem, counted
from ..._common.options import Request
from ..._core.blocks.arrays import Floats, Ints, ratio
from ..._core.inference.totals import Totals
from ..._core.sensitivity.event_study import EventStudy
from ..._fitting.refit import Moved, options_for_checks, try_refit
from ..._fitting.registry import lookup
from ..._fitting.study import Study
from ..._panel.values.ids import name_units
from ..._tables.effect_table import tabulate
from ..placebo_losses import whole_cohorts
from .cells import Target, WeightedCells


class Placebos(NamedTuple):
    event_study: EventStudy  # of weighted means
    effect: Totals  # one row, for the event study's last coefficient
    cells: WeightedCells


def estimate_placebos(study: Study, target: Target, *, exact_baseline: bool) -> Placebos:
    """The event study starts with a 0, for the baseline.

    Most baselines average many periods, so that 0 belongs to no one time. With `exact_baseline` it
    is then left out.
    """
    n_placebos = target.n_placebos
    estimate = try_refit(study, Moved(earlier=n_placebos), options_for_checks(study))
    if estimate is None:
        raise _nothing_left(study, n_placebos)
    treated_cells = target.cells(estimate)
    cells = WeightedCells.gather(treated_cells)
    if not len(cells.weight):
        raise _nothing_left(study, n_placebos)

    request = Request(per="overall", scale="weighted_mean")
    table = tabulate(treated_cells, request, study.options, n_splits=n_placebos + 1, joint=True)
    rows = np.flatnonzero(table.totals.sums.weight)  # a placebo period may be all gaps
    times, timing = _timing(cells, estimate.contents.spacing.positions, n_placebos)
    coefficients = np.append(0.0, table.statistics.effect[rows])
    covariance = np.pad(table.covariance[np.ix_(rows, rows)], (1, 0))
    timing = timing[np.append(0, table.split[rows] + 1)]

    baseline_is_one_period = estimate.choices().half_life == 0
    first = 1 if exact_baseline and not baseline_is_one_period else 0
    event_study = EventStudy(
        coefficients=coefficients[first:],
        covariance=covariance[first:, first:],
        df=float(table.totals.sums.df[rows].min()),
        times=times,
        timing=timing[first:],
    )
    return Placebos(event_study=event_study, effect=table.totals.take(rows[-1:]), cells=cells)


def _timing(cells: WeightedCells, positions: Ints, n_placebos: int) -> tuple[Floats, Floats]:
    """Times (H,), and the shares (placebos + 2, H) of the baseline, each placebo and the effect.

    Time is the calendar's, so a period that the whole panel lacks still counts as a step.
    """
    is_last = cells.split == n_placebos - 1  # one cell for each unit, with its whole weight
    row = np.append(np.zeros(is_last.sum(), dtype=np.int64), cells.split + 1)
    period = np.append(cells.n_pre[is_last] - 1, cells.period)
    n_pre = np.append(cells.n_pre[is_last], cells.n_pre)
    weight = np.append(cells.weight[is_last], cells.weight)

    # Two periods can share a position, if one is off the usual step. They still come in order.
    positions = np.append(0, np.diff(positions).clip(min=1).cumsum())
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


def loss_problems(study: Study, wanted: WeightedCells, kept: WeightedCells) -> list[Problem]:
    """Which of the effect's cells the event study leaves out."""
    n_periods = len(study.present)
    lost = ~np.isin(wanted.unit * n_periods + wanted.period, kept.unit * n_periods + kept.period)
    if not lost.any():
        return []
    unit_is_kept = np.isin(wanted.unit, kept.unit)
    cohort_is_kept = np.isin(wanted.n_pre, wanted.n_pre[unit_is_kept])

    names = whole_cohorts(study, wanted.n_pre[~cohort_is_kept])
    lost_units = np.unique(wanted.unit[cohort_is_kept & ~unit_is_kept])
    if len(lost_units):
        names.append(str(name_units(study.panel.units.ids, lost_units)))
    if (lost & unit_is_kept).any():
        names.append("some periods of the units that are kept")
    share = wanted.weight[lost].sum() / wanted.weight.sum()
    message = (
        f"The sensitivity analysis leaves out {lost.sum():,} of the effect's "
        f"{counted(len(lost), 'cell')} ({100 * share:.3g}% of its weight): {', and '.join(names)}. "
        "Once adoption is moved earlier, those cells have too few pre-periods or controls, or no "
        "outcome in the last placebo period. The intervals are for the other cells alone. Fewer "
        "`periods` may keep more cells."
    )
    return [Problem(Code.UNTESTED_UNITS, message)]
