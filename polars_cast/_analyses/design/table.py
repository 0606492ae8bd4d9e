"""The table of `design`: for each length, the best designs, with a row for each arm."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError, Problem, counted
from ..._common.options import Brief, Options
from ..._common.progress import progress_steps
from ..._core.blocks.arrays import Floats, Ints
from ..._core.blocks.threads import serial_blas
from ..._core.search.curve import Curve
from ..._core.search.errors import ErrorCovariance
from ..._core.search.rules import Rules
from ..._core.search.sets import Design, Search
from ..._fitting.batch import Batch
from ..._fitting.problems.data import data_problems
from ..._fitting.reading import read_groups
from ..._panel.panel import Panel
from ..._panel.values.columns import Columns
from .backtests import backtest_search, schedule_for
from .constraints import budget_binds, make_rules, rule_problems, share_binds
from .history import History

_LEAST_LENGTHS = 3  # of history: one to choose by, and two to judge the choice


@serial_blas()
def design_table(
    data: pl.DataFrame,
    columns: Columns,
    options: Options,
    batch: Batch,
    *,
    brief: Brief,
    schema: dict[str, pl.DataType],
) -> pl.DataFrame:
    reading = read_groups(data, columns, options, batch)
    input_format = reading.input_format
    ((_, given),) = reading.members
    panel = Panel.from_rows(given, input_format, options)
    history = History.from_panel(panel, input_format, options)
    schedule = schedule_for(history.n_periods, max(brief.lengths))
    model = ErrorCovariance.fit(history.outcome, history.phase, schedule.horizon)
    rules = make_rules(history, brief, model.level)
    screened = history.screened
    # These come first, since they may name the cause of an error below.
    batch.shared += data_problems(
        screened.findings, screened.screening, columns, panel.periods, options
    )
    batch.shared += rule_problems(history, brief, rules)

    search = Search(model, brief.seed)
    n_steps = 1 + len(schedule.starts) + len(brief.lengths)
    with progress_steps(n_steps, "Searching", brief.progress) as progress:
        at_any_cost = search.alternatives(rules, brief.top)
        if not at_any_cost:
            raise share_binds(rules, model.level, nearest=search.best(rules))
        progress()

        # The backtests have no budget, so that a larger one cannot look worse by their luck.
        trials = backtest_search(history, rules, schedule, brief.seed, progress)
        lengths = np.array(brief.lengths)
        curve = Curve.fit(trials, lengths, level=options.level, power=brief.power)

        by_length = {}
        for length in brief.lengths:
            by_length[length] = _within_budget(search, rules, brief, curve, length, at_any_cost)
            progress()

    refusals = [each.refusal for each in by_length.values() if each.refusal is not None]
    if len(refusals) == len(by_length):
        raise PanelError(
            " ".join([*refusals, "A smaller `n_units` or a lower `power` would cost less."]),
            Code.NO_DESIGN,
        )
    batch.shared += _problems(history, brief, refusals)

    rows = [
        row
        for length, each in by_length.items()
        for row in _rows(each.designs, length, curve, brief, model.level)
    ]
    return _frame(rows, history.ids, schema)


class _Affordable(NamedTuple):
    designs: list[Design]
    refusal: str | None = None  # why there are none


def _within_budget(
    search: Search, rules: Rules, brief: Brief, curve: Curve, length: int, at_any_cost: list[Design]
) -> _Affordable:
    if brief.budget is None or brief.cost is None:
        return _Affordable(at_any_cost)
    spend_per_deviation = brief.cost * curve.at(length).effect * length
    most_deviation = brief.budget / spend_per_deviation
    if all(design.deviations.sum() <= most_deviation for design in at_any_cost):
        return _Affordable(at_any_cost)
    rules = replace(rules, most_deviation=most_deviation)
    designs = search.alternatives(rules, brief.top)
    if designs:
        return _Affordable(designs)
    least_spend = spend_per_deviation * search.best(rules).deviations.sum()
    return _Affordable([], refusal=budget_binds(brief.budget, least_spend, length))


def _problems(history: History, brief: Brief, refusals: list[str]) -> Iterator[Problem]:
    if refusals:
        yield Problem(
            Code.NO_DESIGN,
            " ".join(
                [
                    *refusals,
                    "The table has no rows for a test length that cannot meet the budget.",
                ]
            ),
            topic="budget",
        )
    too_long = [length for length in brief.lengths if _LEAST_LENGTHS * length > history.n_periods]
    if too_long:
        yield Problem(
            Code.SHORT_HISTORY,
            f"The history is too short to backtest periods={', '.join(map(str, too_long))} well: "
            f"{history.screened.columns.time} has {counted(history.n_periods, 'period')}. The "
            "values of `mde_lift` are therefore rough, and may be too small. Give "
            f"{_LEAST_LENGTHS * max(too_long)} periods, or plan a shorter test.",
        )


class _Row(NamedTuple):
    units: Ints
    figures: dict[str, float]


def _rows(
    designs: list[Design], length: int, curve: Curve, brief: Brief, level: Floats
) -> Iterator[_Row]:
    for rank, design in enumerate(designs, start=1):
        largest_first = np.argsort(-design.volumes, kind="stable")
        for number, arm in enumerate(largest_first, start=1):
            smallest = curve.at(length).times(design.scores[arm])
            total = smallest.effect * design.volumes[arm] * length
            figures = {
                "design": rank,
                "arm": number,
                "periods": length,
                "share": design.volumes[arm] / level.sum(),
                "mde_lift": smallest.effect,
                "mde_lift_lower": smallest.lower,
                "mde_lift_upper": smallest.upper,
                "mde_total": total,
            }
            if brief.cost is not None:
                figures["spend"] = brief.cost * total
            yield _Row(units=design.arms[arm], figures=figures)


def _frame(rows: list[_Row], ids: pl.DataFrame, schema: dict[str, pl.DataType]) -> pl.DataFrame:
    one_column = ids.to_series() if ids.width == 1 else ids.to_struct()
    units = pl.concat([one_column[row.units].implode() for row in rows])
    figures = pl.DataFrame([row.figures for row in rows])
    return figures.with_columns(units=units).select(*schema)
