"""One table for all the groups of a frame, gathered as arrays and built once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem
from .._common.options import Options, Request
from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.threads import serial_blas
from .._fitting.batch import Batch
from .._fitting.reading import read_groups
from .._fitting.study import Study
from .._panel.event_time import split_ids
from .._panel.groups import Group, members
from .._panel.input_format import InputFormat
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .._panel.values.ids import Ids
from .._panel.values.keys import Keys
from .effect_table import Statistics, tabulate
from .horizons import horizon_problems
from .labels import Splits, key_columns, place_on_axis
from .logarithms import logarithm_problems
from .problems import Audit, audit_table, listed_by_group, problem_table
from .versus import Comparison, tabulate_differences


class GroupRows(NamedTuple):
    """One group's part of a table."""

    fields: dict[str, Floats | Ints]  # all of one length, with NaN for null
    problems: list[Problem]
    audit: Audit | None = None


@dataclass(frozen=True, kw_only=True)
class Grouped:
    data: pl.DataFrame  # the sources, under their keys
    input_format: InputFormat
    options: Options
    batch: Batch
    panels: dict[Group, Panel]  # of the groups that have not failed

    @staticmethod
    def from_frame(
        data: pl.DataFrame, columns: Columns, options: Options, batch: Batch
    ) -> "Grouped":
        input_format, parts = read_groups(data, columns, options, batch)
        panels = batch.each(lambda rows: Panel.from_rows(rows, input_format, options), parts)
        return Grouped(
            data=data, input_format=input_format, options=options, batch=batch, panels=dict(panels)
        )

    def studies(self) -> Iterator[tuple[Group, Study]]:
        return self.batch.studies(self.panels.items(), self.input_format, self.options)

    def table(
        self,
        work: Callable[[Study], GroupRows],
        field_names: Sequence[str],
        build: Callable[[dict[str, Floats]], Sequence[pl.Series]],
        *,
        audit: bool = False,
    ) -> pl.DataFrame:
        """The groups' keys, the columns that `build` makes of their fields, and any errors.

        An `audit` needs the field "df".
        """
        fields_by_group = {}
        audits = {}
        for group, rows in self.batch.each(work, self.studies()):
            self.batch.problems[group] += rows.problems
            fields_by_group[group] = rows.fields
            if rows.audit is not None:
                audits[group] = rows.audit

        groups = self.batch.groups
        null_row = dict.fromkeys(field_names, np.full(1, np.nan))  # for a group that failed
        parts = [fields_by_group.get(group, null_row) for group in groups]
        fields = {
            name: np.concatenate([part[name] for part in parts], dtype=np.float64)
            for name in field_names
        }
        heights = [len(part[field_names[0]]) for part in parts]
        group_of_row = np.repeat(np.arange(len(parts)), heights)
        keys = group_keys(self.data, self.input_format.columns, groups)
        columns = [*(key[group_of_row] for key in keys), *build(fields)]
        if audit:
            by_group = audit_table(self.batch, audits, self.options.estimator)
            df = pl.Series(fields["df"], nan_to_null=True)
            columns += by_group[group_of_row].with_columns(df=df).get_columns()
        if not self.options.strict:
            failures = map(self.batch.failures.get, groups)
            messages = [None if problem is None else problem.message for problem in failures]
            columns.append(pl.Series("error", messages, pl.String).gather(group_of_row))
        return side_by_side(columns)


def group_keys(data: pl.DataFrame, columns: Columns, groups: Sequence[Group]) -> list[pl.Series]:
    rows = [group.row for group in groups]
    return [data[source.key].gather(rows).alias(source.name) for source in columns.over]


@serial_blas()
def problems_by_group(
    data: pl.DataFrame, columns: Columns, options: Options, batch: Batch
) -> pl.DataFrame:
    try:
        for _ in Grouped.from_frame(data, columns, options, batch).studies():
            pass
    except PanelError as error:
        if options.strict or error.code == Code.BAD_ARGUMENT:
            raise
        # No group could be read, so all have the whole frame's error.
        groups = [Group()]
        if columns.over:
            groups = [group for group, _ in members(Ids.from_sources(data, columns.over))]
        batch.failures = dict.fromkeys(groups, error.problem)
    keys = pl.DataFrame(group_keys(data, columns, batch.groups))
    return problem_table(listed_by_group(batch), columns.time.dtype, keys)


def integers(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, nan_to_null=True).cast(pl.Int64)


@serial_blas()
def effects_by_group(
    grouped: Grouped, keys: Keys, request: Request, *, audit: bool
) -> pl.DataFrame:
    """`grouped.data` also holds the columns that `by` reads."""
    options = grouped.options
    calendar = grouped.input_format.calendar.labels
    ids = None
    if keys.splits:
        ids = split_ids(keys, grouped.data, grouped.panels.values(), calendar)
    comparison = None
    if ids is not None and request.versus is not None:
        comparison = Comparison.from_labels(ids.table, request.versus)

    def work(study: Study) -> GroupRows:
        estimate = study.estimate
        splits = Splits.none() if ids is None else Splits.in_memory(ids, study.panel)
        cells = replace(estimate.cells, blocks=splits.attach(estimate.blocks))
        if comparison is None:
            table = tabulate(cells, request, options, n_splits=splits.n_labels)
        else:
            table = tabulate_differences(cells, request, options, comparison)
        if not len(table.split) and not options.strict:
            raise PanelError(
                "No treated cell with an outcome is in this table.", Code.NO_CELL_TO_COUNT
            )
        fields = {
            "place": place_on_axis(keys, table.position, study.present, options),
            "split": table.split,
            "rank": np.full(len(table.split), estimate.rank),
            "df": table.totals.sums.df,
            **table.statistics._asdict(),
        }
        problems = list(table.problems)
        if keys.pools_cohorts:
            problems += horizon_problems(estimate, study.columns.time, options)
        return GroupRows(fields, problems, Audit.from_study(study) if audit else None)

    def build(fields: dict[str, Floats]) -> list[pl.Series]:
        place = integers("place", fields["place"])
        split = integers("split", fields["split"])
        labels = pl.DataFrame() if ids is None else ids.table
        statistics = Statistics._make(fields[name] for name in Statistics._fields)
        return [
            *key_columns(keys, place, split, calendar, labels),
            *statistics.columns(),
            integers("rank", fields["rank"]),
        ]

    outcome = grouped.input_format.columns.outcome
    grouped.batch.shared += logarithm_problems(outcome, options, request.scale)
    field_names = ["place", "split", "rank", "df", *Statistics._fields]
    return grouped.table(work, field_names, build, audit=audit)
