"""Identify units, and other groups of rows, by the values of one or more columns."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, Offenders, PanelError, show
from ..._core.blocks.arrays import Bools, Ints
from .codes import TEXT, Coded, encode, is_text, renumber
from .columns import Source

_MOST_COMPARED = 10_000  # ids in which to look for one like an unknown id


class Ids(NamedTuple):
    """The id of each row, as table[codes]."""

    table: pl.DataFrame  # the distinct ids, sorted, under the user's column names
    codes: Ints  # one for each row
    well_spelt: bool = False  # known to hold no id in two spellings

    @staticmethod
    def from_sources(data: pl.DataFrame, sources: Sequence[Source]) -> "Ids":
        names = {source.name for source in sources}
        if len(names) < len(sources):
            raise PanelError(
                f"`{sources[-1].role}` repeats a column's name. Remove the repeated column, or "
                "rename it with .alias(...)."
            )
        return Ids.from_columns([data[source.key].alias(source.name) for source in sources])

    @staticmethod
    def from_columns(columns: Iterable[pl.Series]) -> "Ids":
        first, *others = columns
        coded = encode(first)
        ids = Ids(table=coded.values.to_frame(), codes=coded.codes)
        for column in others:
            ids = ids._with_column(encode(column))
        return ids

    def _with_column(self, column: Coded) -> "Ids":
        """Number the pairs of an id and a value that occur."""
        n_values = len(column.values)
        pairs = self.codes.astype(np.int64) * n_values + column.codes
        present, codes = renumber(pairs, self.table.height * n_values)
        id_codes, value_codes = np.divmod(present, n_values)
        table = self.table[id_codes].hstack([column.values[value_codes]])
        return Ids(table=table, codes=codes)

    def take(self, rows: Ints) -> "Ids":
        """These rows, with a table of their ids alone."""
        present, codes = renumber(self.codes[rows], self.table.height)
        table = self.table if len(present) == self.table.height else self.table[present]
        return Ids(table=table, codes=codes, well_spelt=self.well_spelt)

    def among(self, table: pl.DataFrame) -> "Ids":
        """The same rows, numbered by a sorted `table` that holds all these ids and maybe more."""
        if table.height == self.table.height:
            return self
        both = Ids.from_columns(pl.concat([table, self.table]))
        position_in_table = both.codes[table.height :]
        return Ids(table=table, codes=position_in_table[self.codes])

    def blank(self) -> Bools:
        """(columns, ids) where an id is null, NaN or empty text."""
        return np.array([_is_blank(column.alias("id")) for column in self.table])

    def name(self, code: int) -> str:
        return _name(self.table, code)

    def offenders(self, codes: Ints) -> Offenders:
        return name_units(self.table, codes)

    def on_rows(self, chosen: Bools) -> Offenders:
        """The units of the rows where `chosen` is true, for a message."""
        return self.offenders(np.unique(self.codes[chosen]))

    def vetted(self) -> "Ids":
        """One look at the spelling of all the ids spares each group its own."""
        return self._replace(well_spelt=_folded_if_twins(self.table) is None)

    def check_spelling(self, sources: Sequence[Source]) -> None:
        if not self.well_spelt:
            check_spelling(self.table, sources)


def check_spelling(table: pl.DataFrame, sources: Sequence[Source]) -> None:
    """Refuse distinct ids that are probably one id typed in two ways."""
    folded_table = _folded_if_twins(table)
    if folded_table is None:
        return
    codes = twins(table)
    first, *others = codes.tolist()
    shared_id = folded_table.row(first)
    second = next(code for code in others if folded_table.row(code) == shared_id)
    role = sources[0].role
    merged = _on_each_text(sources, '.str.normalize("NFKC").str.strip_chars().str.to_lowercase()')
    apart = _on_each_text(sources, '.rank("dense")')
    raise PanelError(
        f"`{role}` column {show(tuple(table.columns))} has {len(codes):,} ids that differ only by "
        f"case or outer spaces, such as {_name(table, first)} and {_name(table, second)}. "
        f"If they are the same, pass {role}={merged}; if not, pass {role}={apart}.",
        Code.IDS_SPELT_IN_TWO_WAYS,
        name_units(table, codes) if role == "unit" else None,
    )


def twins(table: pl.DataFrame) -> Ints:
    """The ids that differ from another only by case or outer spaces."""
    folded_table = _folded_if_twins(table)
    if folded_table is None:
        return np.arange(0)
    return np.flatnonzero(folded_table.is_duplicated().to_numpy())


def _folded_if_twins(table: pl.DataFrame) -> pl.DataFrame | None:
    """The ids with their text folded, if that makes any two of them equal."""
    if not any(map(is_text, table)):
        return None
    folded_table = table.select(folded(pl.nth(i), dtype) for i, dtype in enumerate(table.dtypes))
    return folded_table if folded_table.n_unique() < folded_table.height else None


def _on_each_text(sources: Sequence[Source], method: str) -> str:
    """Code for the sources, with `method` applied to those that hold text."""
    parts = [source.text + method if source.holds_text else source.code for source in sources]
    return parts[0] if len(parts) == 1 else f"[{', '.join(parts)}]"


def _name(table: pl.DataFrame, code: int) -> str:
    return show(table.row(int(code)))


def name_units(table: pl.DataFrame, codes: Ints, periods: pl.Series | None = None) -> Offenders:
    """`periods` has the first that concerns each of these units."""
    if not len(codes):  # as in most calls, which this spares a step in Polars
        return Offenders("unit", 0, ())
    return Offenders.from_ids(table[codes], periods)


def name_units_from(table: pl.DataFrame, unit: Ints, period: Ints, labels: pl.Series) -> Offenders:
    """The units of the cells (unit[k], period[k]), each with the label of its first period."""
    if not len(unit):
        return name_units(table, unit)
    never = np.iinfo(np.intp).max
    first = np.full(table.height, never)
    np.minimum.at(first, unit, period)
    codes = np.flatnonzero(first < never)
    return name_units(table, codes, labels[first[codes]])


def find_units(table: pl.DataFrame, ids: object) -> list[int]:
    """The row of one id, or of each of several.

    With several unit columns, an id is a tuple in their order, or a dict by their names.
    """
    known = table.rows() if table.width > 1 else table.to_series().to_list()
    row_of = {_hashable(value): row for row, value in enumerate(known)}
    rows = []
    for given in listed_ids(ids, table.width):
        value = _in_column_order(given, table)
        key = _hashable(value)
        if key not in row_of:
            raise _unknown_unit(show(value), known)
        rows.append(row_of[key])
    return list(dict.fromkeys(rows))


def listed_ids(ids: object, n_columns: int) -> list[object]:
    """An argument that takes one id or several, as a list."""
    if isinstance(ids, pl.Series):
        return ids.to_list()
    if isinstance(ids, pl.DataFrame):
        return list(ids.iter_rows(named=True))
    if isinstance(ids, str | bytes | Mapping) or not isinstance(ids, Iterable):
        return [ids]
    if n_columns > 1 and isinstance(ids, tuple):
        holds_several_ids = any(isinstance(part, tuple | Mapping) for part in ids)
        if ids and not holds_several_ids:
            return [ids]
    return list(ids)


def _in_column_order(value: object, table: pl.DataFrame) -> object:
    """A dict of the unit columns, as the value or the tuple that it stands for."""
    if not isinstance(value, Mapping):
        return value
    if set(value) == set(table.columns):
        parts = tuple(value[name] for name in table.columns)
        return parts if table.width > 1 else parts[0]
    if table.width == 1 and isinstance(table.dtypes[0], pl.Struct):
        return value
    raise PanelError(
        f"An id has the fields {show(tuple(value))}, but `unit` is {show(tuple(table.columns))}. "
        "Give the id exactly one field for each `unit` column, with the same name."
    )


def _unknown_unit(name: str, known: Sequence[object]) -> PanelError:
    nearest = get_close_matches(name, map(show, known[:_MOST_COMPARED]), n=3)
    if nearest:
        hint = f"Did you mean {' or '.join(nearest)}?"
    elif known:
        hint = f"One id is {show(known[0])}."
    else:
        hint = "The frame has no rows."
    return PanelError(f"There is no unit {name}. {hint}")


def _hashable(value: object) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_hashable, value))
    if isinstance(value, Mapping):
        return frozenset((name, _hashable(part)) for name, part in value.items())
    if isinstance(value, bool | np.bool_):
        return (bool, bool(value))  # or True would find the unit 1
    return value if isinstance(value, Hashable) else repr(value)


def folded(column: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    """Text without case or outer spaces, and in one Unicode form; anything else as it is."""
    if not isinstance(dtype, TEXT):
        return column
    return column.cast(pl.String).str.normalize("NFKC").str.strip_chars().str.to_lowercase()


def _is_blank(column: pl.Series) -> Bools:
    if is_text(column):
        return (column.cast(pl.String).str.strip_chars() == "").fill_null(True).to_numpy()
    if column.dtype.is_float():
        return column.is_nan().fill_null(True).to_numpy()
    if column.null_count():
        return column.is_null().to_numpy()
    return np.zeros(len(column), dtype=bool)
