"""The treated units' mean outcome, with and without treatment, along the calendar or event time."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import PanelError
from .._common.options import Per, Request
from .._core.blocks.arrays import Floats, Ints, ratio, sum_by
from .._core.blocks.block import Block
from .._core.estimate import Estimate
from .._core.inference.cells import Cells
from .._core.inference.contrasts import Contrasts, Grouping
from .._fitting.study import Study
from .._tables.effect_table import EffectTable, no_effect, tabulate
from .._tables.labels import Splits, rows_of_split
from .composition import UntreatedPaths
from .fitted import fitted_outcomes

_OVERALL = Grouping("overall", weighted=True)


class PathGroup(NamedTuple):
    """One group of `by`. Without `by`, all the treated cells are one group."""

    label: int  # among the splits
    units: Ints  # those with a treated cell in it, whose untreated cells make its history


class _HistorySums(NamedTuple):
    """(T,) each, over a group's units' untreated cells."""

    n_cells: Floats
    weight: Floats
    outcome: Floats  # weighted, as is the next
    fit: Floats


def group_sizes(study: Study, splits: Splits) -> dict[int, float]:
    """By label, the count of cells in each group that has an effect."""
    cells = splits.cells(study.estimate)
    contrasts = Contrasts.from_cells(cells, replace(_OVERALL, n_splits=splits.n_labels))
    has_effect = contrasts.sums.weight > 0
    if not has_effect.any():
        raise no_effect()
    labels = contrasts.split[has_effect].tolist()
    return dict(zip(labels, contrasts.sums.n_cells[has_effect].tolist(), strict=True))


def path_groups(study: Study, splits: Splits, labels: list[int]) -> list[PathGroup]:
    """`by` is read on treated cells alone, so it may be null before them, or change over time."""
    estimate = study.estimate
    if not splits.table.width:
        predictor = estimate.predictor
        cohorts_with_effects = predictor.cohort_n_pre[predictor.estimable.any(axis=1)]
        units = estimate.blocks.map_reduce(partial(_units_in_cohorts, cohorts_with_effects))
        return [PathGroup(label=0, units=np.array(units))]
    cells = splits.cells(estimate).kept()
    return [
        PathGroup(label=label, units=np.array(cells.map_reduce(partial(_units_in_split, label))))
        for label in labels
    ]


def _units_in_cohorts(cohort_n_pre: Ints, block: Block) -> list[int]:
    units: list[int] = block.unit[np.isin(block.n_pre, cohort_n_pre)].tolist()
    return units


def _units_in_split(label: int, block_cells: list[Cells]) -> list[int]:
    units: list[int] = []
    for cells in block_cells:
        block = cells.block
        assert block.split is not None
        counted = _OVERALL.counted(block, cells.periods, cells.estimable)
        in_split = counted & (block.split[cells.periods] == label)
        units += block.unit[in_split.any(axis=0)].tolist()
    return units


def mean_paths(
    study: Study, per: Per, splits: Splits, groups: list[PathGroup]
) -> list[pl.DataFrame]:
    """For each group, a row for each `position`: a period's index, or periods since adoption.

    Until treatment starts, `expected` is the fit, and then the counterfactual. The paths go on
    after an exit, but the running total is that of `effects`. All use any weights. Where
    the units differ along the axis, both paths are moved by `shift`, which leaves their gap alone.
    """
    cells = splits.cells(study.estimate)
    with_exited = replace(cells, blocks=cells.blocks.transform(_as_if_still_on)).kept()
    tabulate_groups = partial(tabulate, options=study.options, n_splits=splits.n_labels)
    means = tabulate_groups(with_exited, Request(per=per, scale="weighted_mean"))
    try:
        totals = tabulate_groups(cells, Request(per=per, scale="total", cumulative=True))
        cumulative = True
    except PanelError:  # too many periods for their covariance, which only the bounds need
        totals = tabulate_groups(cells, Request(per=per, scale="total"))
        cumulative = False

    untreated = UntreatedPaths.from_cells(
        with_exited, n_periods=len(study.present), n_units=len(study.panel.units.n_pre)
    )
    tables = []
    for group in groups:
        # Treatment starts where it does, even if its first outcomes are missing.
        first = int(study.panel.units.n_pre[group.units].min()) if per == "period" else 0
        before = _before_adoption(study, per, group, first).with_columns(treated=False)
        after = _after_adoption(rows_of_split(means, group.label), first).with_columns(treated=True)
        table = pl.concat([before, after], how="diagonal_relaxed").fill_nan(None)
        shift = _composition_shift(study, per, group, untreated, table)
        table = table.with_columns(pl.col("observed", "expected") + shift, shift=shift)
        running = _running_totals(rows_of_split(totals, group.label), cumulative=cumulative)
        tables.append(_joined(table, running).fill_nan(None).cast({"units": pl.Int64}))
    return tables


def _composition_shift(
    study: Study, per: Per, group: PathGroup, untreated: UntreatedPaths, table: pl.DataFrame
) -> pl.Series:
    """What takes changes of units out of each row. It is 0 in the fullest row nearest adoption."""
    units = group.units[untreated.weight[group.units] > 0]
    counts = table["units"].fill_null(0).to_numpy()
    if np.isin(counts, [0, len(units)]).all():
        return pl.Series(np.zeros(table.height))

    origin = study.panel.units.n_pre[units] if per == "event_time" else np.zeros_like(units)
    level = untreated.levels(units, origin, table["position"].to_numpy())
    treated = table["treated"].to_numpy()
    plain_mean = np.where(treated, table["expected"].to_numpy(), table["observed"].to_numpy())
    shift = level - plain_mean
    fullest = np.flatnonzero(counts == counts.max())
    anchor = fullest[np.abs(fullest - treated.argmax()).argmin()]
    return pl.Series(shift - shift[anchor])


def _as_if_still_on(block: Block) -> Block:
    """The cells after an exit count too, in the group that their unit was last treated in."""
    if block.split is None or block.since_exit is None:
        return replace(block, since_exit=None)
    period = np.arange(len(block.outcome))[:, None]
    is_on = ~block.untreated() & ~block.off() & ~np.isnan(block.outcome)
    last_on = np.maximum.accumulate(np.where(is_on, period, -1), axis=0)  # (T, n), −1 if none yet
    read_at = np.where(last_on >= 0, last_on, period)
    return replace(block, since_exit=None, split=np.take_along_axis(block.split, read_at, axis=0))


def _after_adoption(means: EffectTable, first: int) -> pl.DataFrame:
    sums = means.totals.sums
    statistics = means.statistics
    expected = ratio(sums.counterfactual, sums.weight, np.nan)
    estimated = {
        "position": means.position,
        "units": statistics.n_cells,
        "observed": expected + statistics.effect,
        "expected": expected,
        "effect": statistics.effect,
        "lower": statistics.lower,
        "upper": statistics.upper,
    }
    every_position = pl.DataFrame({"position": np.arange(first, means.position[-1] + 1)})
    return _joined(every_position, pl.DataFrame(estimated))


def _before_adoption(study: Study, per: Per, group: PathGroup, first: int) -> pl.DataFrame:
    estimate = study.estimate
    sums = estimate.blocks.map_reduce(partial(_history_sums, estimate, per, group.units))
    position = np.arange(len(study.present))
    if per == "event_time":
        position -= len(study.present)
    table = {
        "position": position,
        "units": sums.n_cells,
        "observed": ratio(sums.outcome, sums.weight, np.nan),
        "expected": ratio(sums.fit, sums.weight, np.nan),
        "effect": ratio(sums.outcome - sums.fit, sums.weight, np.nan),
    }
    has_begun = np.maximum.accumulate(sums.weight > 0)
    return pl.DataFrame(table).filter(has_begun & (position < first))


def _joined(left: pl.DataFrame, right: pl.DataFrame) -> pl.DataFrame:
    return left.join(right, "position", "left", maintain_order="left")


def _running_totals(totals: EffectTable, *, cumulative: bool) -> pl.DataFrame:
    """Unless the `totals` are `cumulative` already, they are added up here, and have no bounds."""
    running = totals.statistics
    if not cumulative:
        unknown = np.full(len(totals.position), np.nan)
        total = np.nancumsum(running.effect)
        running = running._replace(effect=total, lower=unknown, upper=unknown)
    return pl.DataFrame(
        {
            "position": totals.position,
            "total": running.effect,
            "total_lower": running.lower,
            "total_upper": running.upper,
        }
    )


def _history_sums(estimate: Estimate, per: Per, units: Ints, block: Block) -> _HistorySums:
    n_periods = len(block.outcome)
    fit = fitted_outcomes(estimate, block)
    outcome = block.as_given(block.outcome)
    weight = np.ones_like(fit) if block.weight is None else block.weight
    in_group = np.isin(block.unit, units)
    t, i = np.nonzero(block.observed() & in_group & ~np.isnan(fit) & (weight > 0))
    place = t + n_periods - block.n_pre[i] if per == "event_time" else t
    return _HistorySums(
        n_cells=sum_by(place, np.ones(len(t)), n_periods),
        weight=sum_by(place, weight[t, i], n_periods),
        outcome=sum_by(place, weight[t, i] * outcome[t, i], n_periods),
        fit=sum_by(place, weight[t, i] * fit[t, i], n_periods),
    )
