"""The keys of a table of effects. `by` may name the panel's own clocks, as if they were columns."""

from typing import NamedTuple

import polars as pl

from ..._common.errors import PanelError
from ..._common.options import Column, ColumnList, Options, Per
from .columns import Columns, Source, listed


class Keys(NamedTuple):
    per: Per
    axis: dict[str, pl.DataType]  # the first key, if `per` gives one
    splits: list[Source]  # the others
    clocks: list[str]  # those that the splits refer to
    late: list[Source]  # the splits that do

    @staticmethod
    def of(
        per: Per, by: ColumnList | None, schema: pl.Schema, columns: Columns, options: Options
    ) -> "Keys":
        known = {"event_time": pl.Int64(), "cohort": columns.time.dtype}
        if options.exits == "follow":
            known["exit_time"] = pl.Int64()
        elif per == "exit_time":
            raise PanelError('per="exit_time" needs treatment that ends: pass exits="follow".')
        # A column of the user's own keeps its name.
        free = {name: dtype for name, dtype in known.items() if name not in schema}
        splits, late = list(columns.unit) if per == "unit" else [], []
        clocks: dict[str, pl.DataType] = {}
        own = {"unit": columns.unit, "period": (columns.time,)}.get(per, ())
        given = {key.name for key in (*own, *columns.over) if key.plain} | ({per} & free.keys())
        for i, column in enumerate(listed(by)):
            used = {name: free[name] for name in _names_in(column) if name in free}
            source = Source.of("by", column, pl.Schema({**schema, **used}), i)
            if not (source.plain and source.name in given):
                splits.append(source)
                clocks |= used
                late += [source] * bool(used)
        repeated = {key.name for key in columns.over if key.plain}
        splits = [key for key in splits if not (key.plain and key.name in repeated)]
        axis: dict[str, pl.DataType] = {per: known[per]} if per in known else {}
        if per == "period":
            axis = {columns.time.name: columns.time.dtype}
        return Keys(per, axis, splits, list(clocks), late)

    @property
    def early(self) -> list[Source]:
        return [source for source in self.splits if source not in self.late]

    @property
    def needed(self) -> list[str]:
        """The input's columns that the `late` splits refer to."""
        names = (name for s in self.late if not s.plain for name in _names_in(s.expr))
        return [name for name in dict.fromkeys(names) if name not in self.clocks]

    @property
    def schema(self) -> list[tuple[str, pl.DataType]]:
        return [*self.axis.items(), *((source.name, source.dtype) for source in self.splits)]


def _names_in(column: Column) -> list[str]:
    if isinstance(column, pl.Expr):
        return column.meta.root_names()
    return [column] if isinstance(column, str) else []
