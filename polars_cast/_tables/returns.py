"""The total effect set against what was spent: docs/reference.md, "Findings"."""

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, Problem, counted
from .._common.options import Column, ColumnList, Request
from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats, Ints, ratio, sum_by
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Grouping
from .._fitting.study import Study
from .._panel.values.codes import gather
from .._panel.values.columns import Source, listed
from .effect_table import Statistics, no_effect, tabulate
from .effects import Tabulator
from .logarithms import looks_logged
from .spend import spend_by_cell, total_spend_problems

_UNCOUNTED = -1


def returns(
    study: Study,
    frame: pl.DataFrame,
    tabulator: Tabulator,
    *,
    spend: float | Column,
    value: float,
    by: ColumnList | None,
) -> Findings:
    """`frame` is the one that was fitted."""
    _check_outcome_adds_up(study)
    if listed(by) and not isinstance(spend, str | pl.Expr):
        raise PanelError(
            "A total `spend` cannot be split among the groups of `by`. Pass a column that has "
            "each row's own amount, or leave `by` out."
        )
    splits = tabulator.groups(by)
    cells = splits.cells(study.estimate)
    request = Request(per="overall", scale="total")
    table = tabulate(cells, request, study.options, n_splits=splits.n_labels)
    if table.is_empty:
        raise no_effect()
    has_cells = table.statistics.n_cells > 0
    statistics = Statistics._make(field[has_cells] for field in table.statistics)
    labels = table.split[has_cells]

    label_by_cell = _labels_of_counted_cells(cells, study.panel.grid.shape)
    has_effect = label_by_cell != _UNCOUNTED
    group = labels.searchsorted(label_by_cell[has_effect])  # of each counted cell
    problems = _fit_problems(study)
    if isinstance(spend, str | pl.Expr):
        by_cell = spend_by_cell(
            study, frame, Source.parse("spend", spend, frame.schema), has_effect
        )
        spent = sum_by(group, by_cell.amounts[has_effect], len(labels))
        problems += by_cell.problems
    else:
        spent = np.full(1, float(spend))
        problems += total_spend_problems(study, has_effect)
    if not spent.all():
        message = (
            f"The cost and the return are null in {counted(int((spent == 0).sum()), 'row')} where "
            "nothing was spent on the treated rows."
        )
        problems.append(Problem(Code.SPEND_MISMATCH, message, topic="nothing spent"))

    _, period = np.nonzero(has_effect)
    columns = [
        *(gather(column, labels) for column in splits.table),
        *_first_and_last_periods(study.periods, period, group),
        *_figures(statistics, spent, float(value)),
    ]
    return Findings(table=side_by_side(columns), problems=problems)


def _figures(total: Statistics, spent: Floats, value: float) -> list[pl.Series]:
    """The spend is known, so the ends of the effect's interval give those of both ratios."""
    if_spent = np.where(spent > 0, spent, np.nan)

    def cost(effect: Floats) -> Floats:
        # No sum buys a unit of outcome where there is no gain. A negative cost would look cheap.
        return if_spent * np.where(effect <= 0, np.inf, ratio(np.ones(1), effect, otherwise=np.nan))

    figures = {
        "spend": spent,
        "effect": total.effect,
        "se": total.se,
        "effect_lower": total.lower,
        "effect_upper": total.upper,
        "cost_per_effect": cost(total.effect),
        "cost_per_effect_lower": cost(total.upper),
        "cost_per_effect_upper": cost(total.lower),
        "return_on_spend": value * total.effect / if_spent,
        "return_on_spend_lower": value * total.lower / if_spent,
        "return_on_spend_upper": value * total.upper / if_spent,
    }
    return [pl.Series(name, values, nan_to_null=True) for name, values in figures.items()]


def _first_and_last_periods(periods: pl.Series, period: Ints, group: Ints) -> list[pl.Series]:
    """`period` and `group` have an entry for each counted cell."""
    cells = pl.DataFrame({"group": group, "period": period})
    spans = cells.group_by("group").agg(start=pl.min("period"), end=pl.max("period")).sort("group")
    return [gather(periods, spans[name]).alias(name) for name in ("start", "end")]


def _labels_of_counted_cells(cells: TreatedCells, shape: tuple[int, ...]) -> Ints:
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
