"""The total effect set against what was spent: docs/reference/results.md."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, Problem, counted
from .._common.options import ColumnList, Outlay, Request
from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats, Ints, ratio, sum_by
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Grouping
from .._core.inference.fieller import Estimated, ratio_interval
from .._fitting.study import Study
from .._panel.values.codes import gather
from .._panel.values.columns import Source, listed
from .cooldown import cooldown_problems, with_cooldown
from .effect_table import Statistics, no_effect, tabulate
from .effects import Tabulator
from .extra_spend import ExtraSpend, estimate_extra_spend
from .logarithms import looks_logged
from .spend import extra_spend_by_cell, total_spend_problems, whole_spend_by_cell

_UNCOUNTED = -1


def returns(
    study: Study,
    frame: pl.DataFrame,
    tabulator: Tabulator,
    outlay: Outlay,
    *,
    by: ColumnList | None,
    cooldown: int,
) -> Findings:
    """`frame` is the one that was fitted."""
    _check_outcome_adds_up(study)
    _check_outlay(study, outlay, by)
    problems = [*_fit_problems(study), *cooldown_problems(study, cooldown)]
    study, tabulator = with_cooldown(study, tabulator, cooldown)
    splits = tabulator.groups(by)
    cells = splits.cells(study.estimate)
    request = Request(per="overall", scale="total")
    table = tabulate(cells, request, study.options, n_splits=splits.n_labels)
    if table.is_empty:
        raise no_effect()
    has_cells = table.statistics.n_cells > 0
    total = Statistics._make(field[has_cells] for field in table.statistics)
    labels = table.split[has_cells]

    label_by_cell = labels_of_counted_cells(cells, study.panel.grid.shape)
    has_effect = label_by_cell != _UNCOUNTED
    group = np.where(has_effect, labels.searchsorted(label_by_cell), _UNCOUNTED)
    extra, spend_problems = _extra_spend(study, frame, outlay, group)
    problems += [*spend_problems, *_ratio_problems(total, extra.amount)]

    _, period = np.nonzero(has_effect)
    columns = [
        *(gather(column, labels) for column in splits.table),
        *_first_and_last_periods(study.periods, period, group[has_effect]),
        *_figures(total, extra, outlay),
    ]
    return Findings(table=side_by_side(columns), problems=problems)


def _extra_spend(
    study: Study, frame: pl.DataFrame, outlay: Outlay, group: Ints
) -> tuple[ExtraSpend, list[Problem]]:
    """`group` (N, T) numbers the cells that count."""
    has_effect = group != _UNCOUNTED
    if not isinstance(outlay.spend, str | pl.Expr):
        total = np.full(1, float(outlay.spend))
        return ExtraSpend.known(total), total_spend_problems(study, has_effect)
    source = Source.parse("spend", outlay.spend, frame.schema)
    if outlay.spend_is == "total":
        whole = whole_spend_by_cell(study, frame, source)
        return estimate_extra_spend(study, source, whole, group), []
    by_cell = extra_spend_by_cell(study, frame, source, has_effect)
    sums = sum_by(group[has_effect], by_cell.amounts[has_effect], group.max() + 1)
    return ExtraSpend.known(sums), by_cell.problems


def _figures(total: Statistics, extra: ExtraSpend, outlay: Outlay) -> list[pl.Series]:
    spend = extra.amount
    effect = Estimated(value=total.effect, margin=total.upper - total.effect)
    gain = ratio_interval(effect, spend, extra.correlation)  # for each unit of spend

    def cost(gain: Floats) -> Floats:
        # No sum buys a unit of outcome where there is no gain. A negative cost would look cheap.
        return np.where(gain <= 0, np.inf, ratio(np.ones(1), gain, otherwise=np.nan))

    figures = {"spend": spend.value}
    if outlay.spend_is == "total":
        figures["spend_lower"] = spend.value - spend.margin
        figures["spend_upper"] = spend.value + spend.margin
    value = float(outlay.value)
    figures |= {
        "effect": total.effect,
        "se": total.se,
        "effect_lower": total.lower,
        "effect_upper": total.upper,
        "cost_per_effect": cost(gain.value),
        "cost_per_effect_lower": cost(gain.upper),
        "cost_per_effect_upper": cost(gain.lower),
        "return_on_spend": value * gain.value,
        "return_on_spend_lower": value * gain.lower,
        "return_on_spend_upper": value * gain.upper,
    }
    return [pl.Series(name, values, nan_to_null=True) for name, values in figures.items()]


def _ratio_problems(total: Statistics, spend: Estimated) -> Iterator[Problem]:
    may_be_zero = np.abs(spend.value) <= spend.margin
    if n_rows := int((may_be_zero & (spend.margin == 0)).sum()):
        message = (
            f"The cost and the return are null in {counted(n_rows, 'row')} where nothing was spent "
            "on the treated rows."
        )
        yield Problem(Code.SPEND_MISMATCH, message, topic="nothing spent")
    if n_rows := int((may_be_zero & (spend.margin > 0)).sum()):
        message = (
            f"The return is unbounded in {counted(n_rows, 'row')} where the spend did not clearly "
            'change. If you know the extra spend, pass it with spend_is="extra".'
        )
        yield Problem(Code.UNCLEAR_SPEND, message)
    if ((spend.value > 0) & (spend.margin == 0) & (total.upper < 0)).any():
        message = (
            "The outcome clearly fell, and the spend is positive, so the return is negative. If "
            "the test cut spend, pass the amount saved as a negative `spend`."
        )
        yield Problem(Code.SPEND_AND_A_FALL, message)


def _check_outlay(study: Study, outlay: Outlay, by: ColumnList | None) -> None:
    is_column = isinstance(outlay.spend, str | pl.Expr)
    if listed(by) and not is_column:
        raise PanelError(
            "A total `spend` cannot be split among the groups of `by`. Pass a column that has "
            "each row's own amount, or leave `by` out."
        )
    if outlay.spend_is == "total" and not is_column:
        raise PanelError(
            'spend_is="total" needs a column with each unit\'s whole spend in every period. For '
            "one number, pass the extra spend, and leave `spend_is` out."
        )
    if outlay.spend_is == "total" and study.options.inference != "robust":
        raise PanelError(
            'spend_is="total" needs intervals that test an effect. Fit with estimator="locked", or '
            'with inference="robust".'
        )


def _first_and_last_periods(periods: pl.Series, period: Ints, group: Ints) -> list[pl.Series]:
    """`period` and `group` have an entry for each counted cell."""
    cells = pl.DataFrame({"group": group, "period": period})
    spans = cells.group_by("group").agg(start=pl.min("period"), end=pl.max("period")).sort("group")
    return [gather(periods, spans[name]).alias(name) for name in ("start", "end")]


def labels_of_counted_cells(cells: TreatedCells, shape: tuple[int, ...]) -> Ints:
    """(N, T) each cell's label if it counts in a total, and otherwise _UNCOUNTED."""
    labels = np.full(shape, _UNCOUNTED, dtype=np.int32)
    grouping = Grouping(axis="overall", weighted=True)
    for part in cells.map_reduce(list):
        block = part.block
        is_counted = grouping.coefficients(block, part.periods, part.estimable) != 0
        split = grouping.parts(block, part.periods)
        part_labels = np.where(is_counted, 0 if split is None else split, _UNCOUNTED)
        labels[np.ix_(block.unit, part.periods)] = part_labels.T
    return labels


def _check_outcome_adds_up(study: Study) -> None:
    outcome = study.columns.outcome
    reason = "and a total of logarithms is not an amount that can be compared with the spend"
    cure = (
        "Fit the original outcome instead, without the logarithm. If the units differ greatly in "
        'size, use estimator="locked".'
    )
    if study.options.logged:
        raise PanelError(
            f"logged=True says that {outcome} is a logarithm, {reason}. {cure}", Code.LOGARITHM
        )
    if looks_logged(outcome):
        raise PanelError(
            f"{outcome} looks like a logarithm, {reason}. {cure} If the outcome is not a "
            "logarithm, store it in a column with another name.",
            Code.LOGARITHM,
        )


def _fit_problems(study: Study) -> list[Problem]:
    problems = []
    if study.options.inference != "robust":
        message = (
            'This fit has the paper\'s intervals (inference="cast" or "cast_hc3"), which are not a '
            "test of an effect, so the cost and the return look more certain than they are. Fit "
            'with estimator="locked", or with inference="robust".'
        )
        problems.append(Problem(Code.DOUBTFUL_RETURNS, message, topic="returns without a test"))
    if study.columns.weighted:
        message = (
            f"The effect is the total of {study.columns.weights} × each cell's effect. That total "
            "is a real amount only if the outcome is a rate for each unit of weight, such as sales "
            "per head. If the outcome is already a count or a sum of money, fit without `weights`."
        )
        problems.append(Problem(Code.DOUBTFUL_RETURNS, message, topic="weighted returns"))
    return problems
