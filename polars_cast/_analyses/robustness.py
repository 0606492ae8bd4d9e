"""The overall effect again, under other choices and without the units that matter most."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, show
from .._common.options import Options, Request, Scale
from .._common.progress import progress_bar
from .._common.schema import STATISTICS, check_distinct, side_by_side
from .._core.blocks.arrays import Ints, ratio
from .._core.blocks.block import Block
from .._core.blocks.threads import thread_map
from .._core.estimate import Estimate
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.influence import Influence, control_influence, treated_influence
from .._fitting.refit import refit
from .._fitting.registry import lookup
from .._fitting.study import Study
from .._panel.values.codes import gather
from .._tables.effect_table import EffectTable, lift_problems, no_effect, tabulate
from .._tables.labels import Splits, rows_of_split
from .._tables.logarithms import logarithm_problems

Item = TypeVar("Item")

# Influence only guesses what a refit will show, since a refit chooses its settings and its standard
# error anew. So each end of a ranking gets as many refits as hold this many cells in all.
_CELLS_TO_REFIT = 500_000
_MOST_REFITS = 30  # both ends together then take in every state of a country
# Where that is few, these many at each end are still tried, if they stand out. Among many units
# that are much alike, one refit shows about what the next would. Both numbers are judgements.
_RUNNERS_UP = 3
_NOTABLE_SHARE = 0.05  # of the sum of the ranking's squared shifts
_MOST_GROUPS = 100  # of `by`: room for every state, but not for a refit without each of many stores
COLUMNS = {
    "check": pl.String(),
    "estimator": pl.String(),
    "inference": pl.String(),
    "rank": pl.Int64(),
    **dict.fromkeys(STATISTICS, pl.Float64()),
    "error": pl.String(),
}


class _Refit(NamedTuple):
    options: Options
    rank: int | None = None
    table: EffectTable | None = None  # each group's overall effect; None if nothing was estimated
    error: str | None = None


class _Check(NamedTuple):
    """What a refit shows for one group."""

    name: str
    group: int  # its label among the splits
    options: Options
    rank: int | None = None
    table: EffectTable | None = None  # the group's row; None if it could not be estimated
    error: str | None = None

    @staticmethod
    def from_refit(name: str, group: int, refitted: _Refit) -> "_Check":
        check = _Check(name=name, group=group, options=refitted.options)
        if refitted.table is None:
            return check._replace(error=refitted.error)
        table = rows_of_split(refitted.table, group)
        if table.is_empty:
            return check._replace(error="No treated cell with an outcome and a weight is left.")
        return check._replace(rank=refitted.rank, table=table)

    def row(self) -> dict[str, object]:
        row: dict[str, object] = {
            "check": self.name,
            "estimator": self.options.estimator,
            "inference": self.options.inference,
            "rank": self.rank,
            "error": self.error,
        }
        if self.table is not None:
            row |= {name: values.item() for name, values in self.table.statistics._asdict().items()}
        return row


def robustness(study: Study, scale: Scale, splits: Splits, progress: bool | None) -> Findings:
    """The keys of `splits` and then the `COLUMNS`, with each group's checks together."""
    options = study.options
    check_distinct([*splits.table.columns, *COLUMNS])
    fitted = _overall_effects(study.estimate, splits, scale, options)
    groups = _groups_with_effects(fitted)

    refits = {"as fitted": _Refit(options=options, rank=study.estimate.rank, table=fitted)}
    variants = dict(lookup(options.estimator).variants(options, study.estimate.rank))
    run = partial(_run, study, splits, scale)
    other_settings = _run_each(study, run, [*variants.values()], "Trying other settings", progress)
    refits |= zip(variants, other_settings, strict=True)

    candidates = _candidates_by_group(study, splits, scale, groups)
    # The groups share these refits.
    lists = [units for by_role in candidates.values() for units in by_role.values()]
    left_out = np.unique(np.concatenate(lists)).tolist()
    removed = _run_each(study, partial(run, options), left_out, "Leaving units out", progress)
    refit_without = dict(zip(left_out, removed, strict=True))

    checks = []
    for group in groups:
        checks += [_Check.from_refit(name, group, refitted) for name, refitted in refits.items()]
        for role, units in candidates[group].items():
            removals = []
            for unit in units.tolist():
                name = f"without {role} {show(study.panel.units.ids.row(unit))}"
                removals.append(_Check.from_refit(name, group, refit_without[unit]))
            checks += _telling(removals, rows_of_split(fitted, group))

    problems = logarithm_problems(study.columns.outcome, options, scale)
    for check in checks:
        if check.table is not None and scale == "lift":
            problems += lift_problems(check.table.totals, logged=options.logged)
    return Findings(_frame(checks, splits), problems)


def _frame(checks: list[_Check], splits: Splits) -> pl.DataFrame:
    rows = [check.row() for check in checks]
    table = pl.DataFrame(rows, COLUMNS).fill_nan(None).cast({"n_cells": pl.Int64})
    groups = np.array([check.group for check in checks])
    keys = [gather(column, groups) for column in splits.table]
    return side_by_side([*keys, *table])


def _overall_effects(
    estimate: Estimate, splits: Splits, scale: Scale, options: Options
) -> EffectTable:
    cells = splits.cells(estimate)
    return tabulate(cells, Request(per="overall", scale=scale), options, n_splits=splits.n_labels)


def _groups_with_effects(fitted: EffectTable) -> list[int]:
    if fitted.is_empty:
        raise no_effect()
    groups: list[int] = fitted.split[fitted.totals.sums.weight > 0].tolist()
    if len(groups) > _MOST_GROUPS:
        raise PanelError(
            f"`by` makes {len(groups):,} groups, and `robustness` needs further refits for each "
            f"group. Use a coarser `by`, with at most {_MOST_GROUPS} groups.",
            Code.TOO_LONG_A_TABLE,
        )
    return groups


def _run_each(
    study: Study,
    run: Callable[[Item], _Refit],
    items: list[Item],
    label: str,
    progress: bool | None,
) -> list[_Refit]:
    """Side by side, unless the panel has several blocks, which then fill the cores themselves."""
    is_one_block = len(study.panel.blocks.blocks) == 1
    refits = thread_map(run, items, study.panel.grid.size) if is_one_block else map(run, items)
    return list(progress_bar(refits, len(items), label, progress))


def _run(
    study: Study, splits: Splits, scale: Scale, options: Options, without: int | None = None
) -> _Refit:
    n_pre = study.panel.units.n_pre
    treated = np.flatnonzero((n_pre > 0) & (n_pre < len(study.present)))
    if treated.tolist() == [without]:
        return _Refit(options=options, error="It is the only treated unit.")
    try:
        estimate = refit(study, partial(_leave_out, without), options)
    except PanelError as error:
        return _Refit(options=options, error=str(error))
    table = _overall_effects(estimate, splits, scale, options)
    return _Refit(options=options, rank=estimate.rank, table=table)


def _candidates_by_group(
    study: Study, splits: Splits, scale: Scale, groups: list[int]
) -> dict[int, dict[str, Ints]]:
    # The paper's modes of inference keep the size of a control's error, but not its sign.
    robust_cells = study.estimate.modes()["robust"].cells
    return {
        group: _candidates(study, _cells_of_group(robust_cells, splits, group), scale)
        for group in groups
    }


def _cells_of_group(cells: TreatedCells, splits: Splits, group: int) -> TreatedCells:
    """With no outcome in the other groups' treated cells, so that those count in no contrast."""

    def erase_others(block: Block) -> Block:
        if block.split is None:
            return block
        kept = block.untreated() | (block.split == group)
        return replace(block, outcome=np.where(kept, block.outcome, np.nan), split=None)

    return replace(cells, blocks=splits.attach(cells.blocks).transform(erase_others))


def _candidates(study: Study, cells: TreatedCells, scale: Scale) -> dict[str, Ints]:
    """By their role for these cells, the units to refit without: on a small panel, all of them."""
    count = int(np.clip(_CELLS_TO_REFIT // study.panel.grid.size, 1, _MOST_REFITS))
    overall = Contrasts.from_cells(cells, Grouping("overall", weighted=scale != "mean"))
    treated = treated_influence(cells, overall)
    controls = control_influence(cells, overall)
    also_treated = np.isin(controls.unit, treated.unit)
    only_controls = Influence(
        unit=controls.unit[~also_treated], shift=controls.shift[~also_treated]
    )
    # A unit that adopts late may matter most as a control of the earlier ones.
    not_yet_treated = np.intersect1d(_ends(controls, count), treated.unit)
    return {
        "treated unit": np.union1d(_ends(treated, count), not_yet_treated),
        "control": _ends(only_controls, count),
    }


def _ends(ranking: Influence, count: int) -> Ints:
    """The `count` units at each end, and any runners-up that stand out."""
    squares = ranking.shift**2
    notable = ranking.unit[squares >= _NOTABLE_SHARE * squares.sum()]
    runners_up = np.intersect1d(ranking.extremes(_RUNNERS_UP), notable)
    return np.union1d(ranking.extremes(count), runners_up)


def _telling(removals: list[_Check], fitted: EffectTable) -> list[_Check]:
    """The removal that most weakens the finding, and any that halves its variance.

    A wild unit can hide an effect. The finding is stronger without it, so the first would miss it.
    """
    direction = 1.0 if fitted.totals.sums.total.item() >= 0 else -1.0

    def strength(check: _Check) -> float:
        """The t statistic, in the direction of the fitted effect."""
        if check.table is None:
            return -np.inf
        return direction * float(ratio(check.table.totals.sums.total, check.table.totals.se).item())

    if not removals:
        return []
    weakest = min(removals, key=strength)
    most_precise = min(removals, key=lambda check: _variance_of_mean(check.table))
    halves_variance = _variance_of_mean(most_precise.table) < _variance_of_mean(fitted) / 2
    if halves_variance and most_precise is not weakest:
        return [weakest, most_precise]
    return [weakest]


def _variance_of_mean(table: EffectTable | None) -> float:
    if table is None:
        return np.inf
    return float((table.totals.se / table.totals.sums.weight).item() ** 2)


def _leave_out(unit: int | None, block: Block) -> Block:
    return block.with_n_pre(np.where(block.unit == unit, 0, block.n_pre))
