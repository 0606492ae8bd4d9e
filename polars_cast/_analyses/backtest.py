"""The whole test again, in the same units and of the same length, at earlier dates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, Problem, counted
from .._common.options import Request, Scale
from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats
from .._core.blocks.block import Block, Blocks
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.critical import bonferroni_p_value
from .._fitting.refit import Moved, check_pretended_weights, options_for_checks, try_refit
from .._fitting.study import Fitted, Study
from .._panel.values.codes import gather
from .._panel.values.keys import Keys
from .._tables.by_group import Grouped, GroupRows, integers, row_labels
from .._tables.effect_table import EffectTable, Statistics, no_effect, tabulate
from .._tables.labels import Splits
from .._tables.logarithms import logarithm_problems

JUST_BEFORE = "just before"
ONE_LENGTH_EARLIER = "one length earlier"
A_YEAR_BEFORE = "a year before"
# In the joint test. A drift or a yearly pattern seldom shows at the middle date alone.
_WEIGHTS = {JUST_BEFORE: 2.0, ONE_LENGTH_EARLIER: 1.0, A_YEAR_BEFORE: 2.0}
_OCCASIONS = list(_WEIGHTS)
_FIELDS = "split", "start", "end", "when", *Statistics._fields, "joint_p_value"

_LEAST_HISTORY = 3  # periods before a backtest, or half its length if that is more; a judgement
_YEARLY_SEASONS = 364, 52, 12  # if the periods are only numbered
_DAYS_IN_52_WEEKS = 364  # so that the weekdays match
_DAYS_IN_YEAR = 365.2425


class Span(NamedTuple):
    """The periods from the first effect to the last, as a range."""

    start: int
    stop: int

    @staticmethod
    def of_test(fitted: Fitted) -> "Span":
        grouping = Grouping("period", weighted=False)
        periods = Contrasts.from_cells(fitted.estimate.cells, grouping).position
        if not len(periods):
            raise no_effect()
        return Span(start=int(periods[0]), stop=int(periods[-1]) + 1)

    @property
    def length(self) -> int:
        return self.stop - self.start


class _Plan(NamedTuple):
    n_splits: int
    scale: Scale


def backtest(fitted: Fitted, splits: Splits, scale: Scale) -> Findings:
    rows = _rows(fitted, splits.attach, _Plan(n_splits=splits.n_labels, scale=scale))
    fields = {name: values.astype(np.float64) for name, values in rows.fields.items()}
    columns = _columns(splits.table, fitted.input_format.calendar.labels, fields)
    problems = logarithm_problems(fitted.columns.outcome, fitted.options, scale)
    return Findings(side_by_side(columns), [*rows.problems, *problems])


def backtest_by_group(grouped: Grouped, keys: Keys, scale: Scale) -> pl.DataFrame:
    grouped, labels = grouped.split_by(keys)
    groups = grouped.groups
    input_format = groups.input_format
    groups.batch.shared += logarithm_problems(input_format.columns.outcome, groups.options, scale)
    work = partial(_rows_of_group, _Plan(n_splits=max(labels.height, 1), scale=scale))
    return grouped.table(work, _FIELDS, partial(_columns, labels, input_format.calendar.labels))


def _rows_of_group(plan: _Plan, study: Study) -> GroupRows:
    return _rows(study, row_labels(study), plan)


def _rows(fitted: Fitted, attach: Callable[[Blocks], Blocks], plan: _Plan) -> GroupRows:
    span = Span.of_test(fitted)
    labelled = replace(fitted, blocks=attach(fitted.blocks))
    parts = []
    p_values = {}
    problems: list[Problem] = []
    for earlier, occasion in _schedule(fitted, span).items():
        table = _repeated(labelled, span, earlier, plan)
        if table is None:
            continue
        n_rows = len(table.split)
        part = {
            "split": table.split,
            "start": np.full(n_rows, fitted.present[span.start - earlier]),
            "end": np.full(n_rows, fitted.present[span.stop - earlier - 1]),
            "when": np.full(n_rows, _OCCASIONS.index(occasion)),
        }
        parts.append(part | table.statistics._asdict())
        p_values[occasion] = table.totals.joint_p_value
        problems += table.problems
    if not parts:
        raise _too_little_history(span)

    fields = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort([fields["start"], fields["split"]])
    fields = {name: values[order] for name, values in fields.items()}
    weights = np.array([_WEIGHTS[occasion] for occasion in p_values])
    joint = bonferroni_p_value(np.array([*p_values.values()]), weights)
    fields["joint_p_value"] = np.full(len(order), joint)
    return GroupRows(fields=fields, problems=problems)


def _schedule(fitted: Fitted, span: Span) -> dict[int, str]:
    """How many periods earlier each backtest runs. None of them overlaps the real test."""
    occasions = {span.length: JUST_BEFORE, 2 * span.length: ONE_LENGTH_EARLIER}
    furthest = span.start - _least_history(span)
    year = _periods_in_last_year(fitted, span.start)
    if span.length < year <= furthest:
        occasions[year] = A_YEAR_BEFORE
    return {earlier: name for earlier, name in occasions.items() if earlier <= furthest}


def _least_history(span: Span) -> int:
    return max(_LEAST_HISTORY, span.length // 2)


def _periods_in_last_year(fitted: Fitted, period: int) -> int:
    """How many of the panel's periods lie in the year before this one; 0 if it has no years."""
    spacing = fitted.contents.spacing
    if spacing.days:
        days = _DAYS_IN_52_WEEKS if spacing.days < 8 else _DAYS_IN_YEAR
        n_steps = round(days / spacing.days)
    else:
        choices = fitted.estimate.choices()
        seasons = choices.seasons or (choices.season,)
        n_steps = next((season for season in _YEARLY_SEASONS if season in seasons), 0)
    return period - int(spacing.on_calendar.searchsorted(spacing.on_calendar[period] - n_steps))


def _repeated(fitted: Fitted, span: Span, earlier: int, plan: _Plan) -> EffectTable | None:
    """None if nothing can be estimated at that date."""
    # The paper's intervals would find an effect far too often.
    options = replace(options_for_checks(fitted), inference="robust")
    estimate = try_refit(fitted, partial(_with_test_earlier, span, earlier), options)
    if estimate is None:
        return None
    if plan.scale != "mean":
        check_pretended_weights(fitted, estimate)
    request = Request(per="overall", scale=plan.scale)
    joint = plan.n_splits > 1
    table = tabulate(estimate.cells, request, options, n_splits=plan.n_splits, joint=joint)
    return None if table.is_empty else table


def _with_test_earlier(span: Span, earlier: int, block: Block) -> Block:
    """Launches, exits and groups all move together: `by` may well be null before a launch."""
    if block.since_exit is not None:
        block = replace(block, since_exit=np.roll(block.since_exit, -earlier, axis=0))
    if block.split is not None:
        block = replace(block, split=np.roll(block.split, -earlier, axis=0))
    return Moved(earlier=earlier, n_periods=span.stop - earlier, hides_treated=True)(block)


def _columns(
    labels: pl.DataFrame, calendar: pl.Series, fields: dict[str, Floats]
) -> list[pl.Series]:
    split = integers("split", fields["split"])
    return [
        *(gather(column, split) for column in labels),
        *(gather(calendar, integers(end, fields[end])).alias(end) for end in ("start", "end")),
        gather(pl.Series("when", _OCCASIONS), integers("when", fields["when"])),
        *Statistics._make(fields[name] for name in Statistics._fields).columns(),
        pl.Series("joint_p_value", fields["joint_p_value"], nan_to_null=True),
    ]


def _too_little_history(span: Span) -> PanelError:
    needed = span.length + _least_history(span)
    return PanelError(
        f"A backtest repeats the test's {counted(span.length, 'period')} before its first launch, "
        f"and needs outcomes in at least {needed:,} periods there; the panel has {span.start:,} "
        "such periods. Give more history, or filter out the test's later periods. For a check that "
        "needs less, use `placebo`.",
        Code.TOO_LITTLE_HISTORY,
    )
