"""Leads and lags from one refit, all measured from the last period before adoption.

    row[e] = Σ_i weight[i] · (ite[i, e] − ite[i, −1])

over the units that are seen at both event times. See docs/method.md, "The event study".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, counted
from .._common.options import Scale
from .._common.schema import side_by_side
from .._core.blocks.arrays import Bools, Floats, Ints, ratio
from .._core.blocks.block import Block
from .._core.inference.contrasts import Sums
from .._core.inference.critical import critical_value
from .._core.inference.totals import Totals
from .._fitting.refit import Moved
from .._fitting.registry import is_difference_in_differences
from .._fitting.study import Study
from .._panel.values.codes import gather
from .._tables.effect_table import MOST_JOINT_ROWS, no_effect, scaled_table
from .._tables.horizons import horizon_problems
from .._tables.labels import Splits
from .._tables.logarithms import logarithm_problems
from .._tables.returns import labels_of_counted_cells
from .cell_grid import CellGrid, with_weights


@dataclass(frozen=True, kw_only=True)
class Window:
    leads: int
    lags: int | None
    balanced: bool


class _Units(NamedTuple):
    """The n treated units that count, at each of E event times."""

    number: Ints  # (n,)
    label: Ints  # (n,) of `by`
    weight: Floats  # (n,)
    period: Ints  # (n, E) held within the panel
    is_seen: Bools  # (n, E)

    def take(self, kept: Bools) -> "_Units":
        return _Units._make(field[kept] for field in self)


def event_study(
    study: Study, splits: Splits, window: Window, scale: Scale, *, simultaneous: bool
) -> Findings:
    options = study.options
    _check_arguments(study, window)
    real = CellGrid.of_fit(study, weighted=scale != "mean")
    if not real.weight.any():
        raise no_effect()
    # Event times are counted from the first period that the fit takes as treated, until the end.
    n_leads = window.leads - options.anticipation
    last = int(real.since_start[real.counted].max())
    if window.lags is not None and (window.balanced or window.lags + options.anticipation < last):
        last = window.lags + options.anticipation
    times = np.arange(-min(n_leads, len(study.present)), min(last, len(study.present)) + 1)

    outcome = _outcomes(study)
    moved = Moved(n_pre=_earlier_adoption(real, outcome, n_leads))
    early = CellGrid.of_refit(study, moved, weighted=False)
    if early is None:
        raise _nothing_left(window)
    units = _units(real, early, outcome, splits, times)
    kept = np.zeros_like(real.counted)
    kept[units.number] = early.counted[units.number]
    cure = "the period before adoption. Fewer `leads` may keep more cells."
    in_window = real.weight * (real.since_start <= last)
    problems = real.loss_problems(in_window, kept, "event study", cure)
    if window.balanced:
        units = units.take(units.is_seen.sum(axis=1) == len(times))
    if not units.is_seen[:, times >= 0].any():
        raise _nothing_left(window)

    # (rows, n) the rows are in order of event time, and then of label.
    in_label = units.label == np.unique(units.label)[:, None]
    is_member = (units.is_seen.T[:, None] & in_label).reshape(-1, len(units.number))
    rows = np.flatnonzero(is_member.any(axis=1))
    time, label = np.divmod(rows, len(in_label))
    totals = _differences(early, units, outcome, is_member[rows], time, times)
    if simultaneous:
        totals = totals.with_simultaneous_band(options.level, seed=0)

    split = np.unique(units.label)[label]
    table = scaled_table(times[time], split, totals, with_weights(scale), options)
    leads = np.flatnonzero(table.position < -1)
    joint = totals.take(leads).joint_p_value if len(leads) else np.nan
    columns = [
        pl.Series("event_time", table.position - options.anticipation),
        *(gather(column, split) for column in splits.table),
        *table.statistics.columns(),
        pl.Series("n_units", totals.sums.n_cells).cast(pl.Int64),
        pl.Series("joint_p_value", np.full(len(rows), joint), nan_to_null=True),
    ]
    problems += table.problems
    problems += logarithm_problems(study.columns.outcome, options, scale)
    problems += horizon_problems(study.estimate, study.columns.time, options)
    return Findings(side_by_side(columns), problems)


def _outcomes(study: Study) -> Floats:
    """(N, T) NaN in a gap."""
    outcome = np.empty(study.panel.grid.shape)

    def copy(block: Block) -> int:
        outcome[block.unit] = block.outcome.T
        return 0

    study.blocks.map_reduce(copy)
    return outcome


def _earlier_adoption(real: CellGrid, outcome: Floats, n_leads: int) -> Ints:
    """(N,) counts of pre-periods. A unit moves only as far as leaves it enough outcomes to fit.

    One that has no effect does not move, since the last to adopt may be the only controls.
    """
    n_pre = real.study.panel.units.n_pre
    n_outcomes = np.cumsum(~np.isnan(outcome), axis=1)
    earliest = (n_outcomes <= real.estimate.n_pre_to_exceed).sum(axis=1) + 1
    moved = np.minimum(np.maximum(n_pre - n_leads, earliest), n_pre)
    return np.where(real.counted.any(axis=1), moved, n_pre)


def _units(real: CellGrid, early: CellGrid, outcome: Floats, splits: Splits, times: Ints) -> _Units:
    number = np.flatnonzero(real.weight.any(axis=1))
    unit = number[:, None]
    wanted = real.n_pre[unit] + times
    period = wanted.clip(0, outcome.shape[1] - 1)
    is_seen = early.counted[unit, period] & (period == wanted)
    is_seen &= (times < 0) | real.counted[unit, period]

    # Just before the refit's first period, the effect is 0 by construction. That is a measurement
    # only if the fit used the period for nothing but a baseline, or the unit could not move at all.
    options = real.study.options
    is_whole_baseline = (wanted == 0) | (options.half_life == 0)
    is_measured = (times == -1) | (is_whole_baseline & is_difference_in_differences(options))
    is_anchor = (wanted == early.n_pre[unit] - 1) & ~np.isnan(outcome[unit, period])
    is_seen |= is_anchor & is_measured

    units = _Units(
        number=number,
        label=_labels(real, splits)[number],
        # One weight at all times, or a change in the weights would pass for one in the outcome.
        weight=real.weight[number].sum(axis=1) / real.counted[number].sum(axis=1),
        period=period,
        is_seen=is_seen,
    )
    has_baseline = is_seen[:, times == -1].ravel()
    return units.take(has_baseline & early.counted[number].any(axis=1))


def _labels(real: CellGrid, splits: Splits) -> Ints:
    """(N,) each treated unit's group."""
    by_cell = labels_of_counted_cells(splits.cells(real.estimate), real.counted.shape)
    labels = by_cell.max(axis=1)
    if ((by_cell >= 0) & (by_cell != labels[:, None])).any():
        raise PanelError(
            "An event study follows each unit from before adoption, so `by` must give a unit one "
            "group in all of its treated periods. Pass a column that does."
        )
    return np.asarray(labels)


def _differences(
    early: CellGrid, units: _Units, outcome: Floats, is_member: Bools, time: Ints, times: Ints
) -> Totals:
    """The rows, each of which has its members (G, n) and its place in `times` (G,).

    A cell can be in only one contrast, but a baseline cell is in every row of its unit. So the
    baseline cells of units that are in the same rows form a contrast, to be taken from each.
    """
    n_rows = len(time)
    is_baseline = times[time] == -1
    patterns, pattern = np.unique(is_member, axis=1, return_inverse=True)
    if n_rows + patterns.shape[1] > MOST_JOINT_ROWS:
        raise PanelError(
            "This event study has too many rows, or its units have too many different patterns of "
            "gaps. Pass fewer `lags`, a coarser `by`, or balanced=True.",
            Code.TOO_LONG_A_TABLE,
        )
    row, member = np.nonzero(is_member)
    cell = units.number[member], units.period[member, time[row]]
    weight = np.zeros(outcome.shape)
    weight[cell] = units.weight[member]
    split = np.zeros(outcome.shape, dtype=np.int64)
    split[cell] = np.where(is_baseline[row], n_rows + pattern.ravel()[member], row)
    parts = early.table(weight, split, "total")

    mixture = np.hstack([np.eye(n_rows), -1.0 * patterns])[:, parts.split] * ~is_baseline[:, None]
    sums = parts.totals.sums
    total = mixture @ sums.total
    if parts.totals.covariance is None:
        covariance = mixture @ np.diag(parts.totals.se**2) @ mixture.T
    else:
        covariance = mixture @ parts.totals.covariance @ mixture.T
    df = ratio(np.abs(mixture) @ sums.magnitude, np.abs(mixture) @ sums.weight_over_df, np.inf)

    def by_row(values: Floats) -> Floats:
        return np.bincount(row, weights=values, minlength=n_rows).astype(np.float64)

    row_weight = by_row(weight[cell])
    observed = by_row(weight[cell] * outcome[cell])
    gross = by_row(np.abs(weight[cell] * outcome[cell]))
    counterfactual = observed - total
    se = np.sqrt(np.diag(covariance).clip(min=0))
    row_sums = Sums(
        n_cells=by_row(np.ones(len(row))),
        weight=row_weight,
        magnitude=row_weight,
        total=total,
        counterfactual=counterfactual,
        # The counterfactuals are taken to cancel as far as the outcomes do.
        gross=np.abs(counterfactual * ratio(gross, observed, otherwise=1.0)),
        own_variance=np.full(n_rows, np.nan),
        weight_over_df=row_weight / df,
    )
    margin = critical_value(early.study.options.level, df) * se
    return Totals(sums=row_sums, se=se, margin=margin, covariance=covariance)


def _check_arguments(study: Study, window: Window) -> None:
    options = study.options
    if options.inference != "robust":
        raise PanelError(
            f'inference="{options.inference}" leaves out the treated cells\' own noise, so its '
            'leads would find an effect far too often. Fit again with inference="robust".'
        )
    if window.leads <= options.anticipation:
        raise PanelError(
            f"With anticipation={options.anticipation}, effects are measured from event time "
            f"{-options.anticipation - 1}. Pass `leads` of at least {options.anticipation + 1}."
        )


def _nothing_left(window: Window) -> PanelError:
    if window.balanced:
        return PanelError(
            "With balanced=True, no unit is seen at every event time of the window. Pass fewer "
            "`leads` or `lags`.",
            Code.NO_CELL_TO_COUNT,
        )
    return PanelError(
        f"The event study moves adoption up to {counted(window.leads, 'period')} earlier. After "
        "that move, no treated unit has enough controls, and an outcome in the period before "
        "adoption. Try fewer `leads`.",
        Code.TOO_LITTLE_HISTORY,
    )
