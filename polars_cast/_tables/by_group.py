"""One table for all the groups of a frame, gathered as arrays and built once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem
from .._common.options import Options, Request
from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.block import Blocks
from .._fitting.batch import Batch
from .._fitting.groups import Groups
from .._fitting.study import Study
from .._panel.event_time import split_ids
from .._panel.groups import Group, members
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .._panel.values.ids import Ids
from .._panel.values.keys import Keys
from .effect_table import Statistics
from .effects import Tabulation
from .labels import Splits, key_columns, place_on_axis, with_split
from .logarithms import logarithm_problems
from .problems import Audit, audit_table, listed_by_group, problem_table


class GroupRows(NamedTuple):
    """One group's part of a table."""

    fields: dict[str, Floats | Ints]  # all of one length, with NaN for null
    problems: list[Problem]
    audit: Audit | None = None


@dataclass(frozen=True, kw_only=True)
class Grouped:
    data: pl.DataFrame  # the sources, under their keys
    groups: Groups

    @staticmethod
    def from_frame(
        data: pl.DataFrame, columns: Columns, options: Options, batch: Batch
    ) -> "Grouped":
        return Grouped(data=data, groups=Groups.read(data, columns, options, batch))

    def split_by(self, keys: Keys) -> tuple["Grouped", pl.DataFrame]:
        """With a label on each row, and the keys of each label. `data` holds what `by` reads."""
        if not keys.splits:
            return self, pl.DataFrame()
        groups = self.groups
        input_format = groups.input_format
        # Only a `by` that reads event time needs the panels. Their errors come again in the fit.
        parts = list(groups.members) if keys.clocks else groups.members
        laid_out = Batch(strict=False).each(
            lambda rows: Panel.from_rows(rows, input_format, groups.options), parts
        )
        panels = (panel for _, panel in laid_out)
        ids = split_ids(keys, self.data, panels, input_format.calendar.labels)
        labelled = ((group, replace(rows, split=rows.among(ids.codes))) for group, rows in parts)
        return replace(self, groups=replace(groups, members=labelled)), ids.table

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
        batch = self.groups.batch
        options = self.groups.options
        fields_by_group = {}
        audits = {}
        for group, rows in self.groups.fit_each(work).items():
            batch.problems[group] += rows.problems
            fields_by_group[group] = rows.fields
            if rows.audit is not None:
                audits[group] = rows.audit

        groups = batch.groups
        null_row = dict.fromkeys(field_names, np.full(1, np.nan))  # for a group that failed
        parts = [fields_by_group.get(group, null_row) for group in groups]
        fields = {
            name: np.concatenate([part[name] for part in parts], dtype=np.float64)
            for name in field_names
        }
        heights = [len(part[field_names[0]]) for part in parts]
        group_of_row = np.repeat(np.arange(len(parts)), heights)
        keys = group_keys(self.data, self.groups.input_format.columns, groups)
        columns = [*(key[group_of_row] for key in keys), *build(fields)]
        if audit:
            by_group = audit_table(batch, audits, options.estimator)
            df = pl.Series(fields["df"], nan_to_null=True)
            columns += by_group[group_of_row].with_columns(df=df).get_columns()
        if not options.strict:
            failures = map(batch.failures.get, groups)
            messages = [None if problem is None else problem.message for problem in failures]
            columns.append(pl.Series("error", messages, pl.String).gather(group_of_row))
        return side_by_side(columns)


def group_keys(data: pl.DataFrame, columns: Columns, groups: Sequence[Group]) -> list[pl.Series]:
    rows = [group.row for group in groups]
    return [data[source.key].gather(rows).alias(source.name) for source in columns.over]


def problems_by_group(
    data: pl.DataFrame, columns: Columns, options: Options, batch: Batch
) -> pl.DataFrame:
    try:
        readable = Groups.read(data, columns, options, batch)
    except PanelError as error:
        if options.strict or error.code == Code.BAD_ARGUMENT:
            raise
        # No group could be read, so all have the whole frame's error.
        groups = [Group()]
        if columns.over:
            groups = [group for group, _ in members(Ids.from_sources(data, columns.over))]
        batch.failures = dict.fromkeys(groups, error.problem)
    else:
        readable.fit_each(_nothing)
    keys = pl.DataFrame(group_keys(data, columns, batch.groups))
    return problem_table(listed_by_group(batch), columns.time.dtype, keys)


def _nothing(study: Study) -> None:
    """The batch has a fit's problems already."""


def integers(name: str, values: Floats) -> pl.Series:
    return pl.Series(name, values, nan_to_null=True).cast(pl.Int64)


def row_labels(study: Study) -> Callable[[Blocks], Blocks]:
    """Gives this study's blocks any labels that `split_by` gave its rows."""
    split = study.panel.rows.split
    if split is None:
        return Splits.none().attach
    return partial(with_split, study.panel.spread(split))


def effects_by_group(
    grouped: Grouped, keys: Keys, request: Request, *, audit: bool
) -> pl.DataFrame:
    grouped, labels = grouped.split_by(keys)
    groups = grouped.groups
    tabulation = Tabulation.prepare(request, keys, labels)

    def build(fields: dict[str, Floats]) -> list[pl.Series]:
        place = integers("place", fields["place"])
        split = integers("split", fields["split"])
        columns = key_columns(keys, place, split, groups.input_format.calendar.labels, labels)
        columns += Statistics._make(fields[name] for name in Statistics._fields).columns()
        if request.planned is not None:
            columns.append(integers("decided", fields["decided"]).cast(pl.Boolean))
        return [*columns, integers("rank", fields["rank"])]

    outcome = groups.input_format.columns.outcome
    groups.batch.shared += logarithm_problems(outcome, groups.options, request.scale)
    field_names = ["place", "split", "rank", "df", "decided", *Statistics._fields]
    work = partial(_effect_rows, tabulation, audit=audit)
    return grouped.table(work, field_names, build, audit=audit)


def _effect_rows(tabulation: Tabulation, study: Study, *, audit: bool) -> GroupRows:
    options = study.options
    blocks = row_labels(study)(study.estimate.blocks)
    table = tabulation.table(replace(study.estimate.cells, blocks=blocks), options)
    n_rows = len(table.split)
    if not n_rows and not options.strict:
        raise PanelError("No treated cell with an outcome is in this table.", Code.NO_CELL_TO_COUNT)
    fields = {
        "place": place_on_axis(tabulation.request.per, table.position, study.present, options),
        "split": table.split,
        "rank": np.full(n_rows, study.estimate.rank),
        "df": table.totals.sums.df,
        "decided": np.zeros(n_rows) if table.decided is None else table.decided.astype(np.float64),
        **table.statistics._asdict(),
    }
    problems = [*table.problems, *tabulation.pooling_problems(study)]
    return GroupRows(fields, problems, Audit.from_study(study) if audit else None)
