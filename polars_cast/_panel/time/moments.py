"""Read the time and adoption columns' distinct values, of any type, as comparable moments."""

import math
from collections.abc import Hashable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from ..._common.errors import Code, PanelError, show
from ..values.codes import is_text
from ..values.columns import Columns, Source
from ..values.numbers import MISSING_WORDS
from .spellings import DAY, Kind, Moment, label_remover, spell, tidy
from .text_periods import ColumnMoments, Entry, read_text

NEVER = Moment(kind="number", value=math.inf)
ZERO = Moment(kind="number", value=0)

_NEVER_WORDS = frozenset(
    {"never", "never treated", "never-treated", "never_treated", "not treated", "untreated"}
    | {"inf", "+inf", "-inf", "infinity"}
)
_NANOSECONDS = {"ms": 10**6, "us": 10**3, "ns": 1}


def read_moments(
    columns: Columns, times: pl.Series, dates: pl.Series, never_treated: object
) -> ColumnMoments:
    """The moments of `times` and of `dates`. The code `never_treated` becomes NEVER."""
    treatment = columns.treatment
    (never_entry,) = _entries(treatment, pl.Series([never_treated]))
    time_entries = _entries(columns.time, times)
    launch_entries = _entries(treatment, dates)
    if never_entry is not None:
        code = _canonical(never_entry)
        launch_entries = [NEVER if _canonical(entry) == code else entry for entry in launch_entries]
    if not isinstance(times.dtype, pl.Enum):
        return read_text(columns, time_entries, launch_entries)

    # An Enum's order is the user's word. What its labels mean counts only where the two agree.
    categories = times.dtype.categories
    levels = {label: Moment(kind="label", value=i) for i, label in enumerate(categories)}
    positions = [levels.get(label) for label in times]
    with suppress(PanelError):
        meanings = read_text(columns, time_entries, launch_entries)
        if _same_order(positions, meanings.times):
            return meanings
    launches = _match_labels(treatment, dates, launch_entries, levels)
    return ColumnMoments(times=positions, launches=launches)


def lookup_keys(values: pl.Series) -> list[Hashable]:
    """The values as exact dictionary keys, with NaN as None."""
    if is_text(values) or values.dtype == pl.Binary:
        values = values.cast(pl.String, strict=False)
    elif values.dtype.is_float():
        values = values.fill_nan(None)
    elif values.dtype.is_temporal():
        values = values.to_physical()
    return values.to_list()


def _entries(source: Source, values: pl.Series) -> list[Entry]:
    """What can be told of each value by itself."""
    dtype = values.dtype
    if is_text(values) or dtype == pl.Binary:
        return [_text_entry(text) for text in lookup_keys(values)]
    if isinstance(dtype, pl.Datetime) and dtype.time_zone is not None:
        return _zoned_entries(values, _NANOSECONDS[dtype.time_unit])
    storage = _storage(source, dtype)
    if dtype == pl.Float32 or dtype.is_decimal():
        # Through text, so that 2014.1 is the same number in every type.
        values = values.cast(pl.String).cast(pl.Float64)
    return [storage.moment(number) for number in lookup_keys(values)]


def _text_entry(value: Hashable) -> Entry:
    text = tidy(str(value or ""))
    if text in MISSING_WORDS:
        return None
    return NEVER if text in _NEVER_WORDS else text


def _zoned_entries(values: pl.Series, tick: int) -> list[Entry]:
    """`tick` is the column's time unit, in nanoseconds."""
    local_times = lookup_keys(values.dt.replace_time_zone(None))
    entries: list[Entry] = []
    for local, utc in zip(local_times, lookup_keys(values), strict=True):
        if isinstance(local, int) and isinstance(utc, int):
            entries.append(Moment(kind="date", value=local * tick, offset=(local - utc) * tick))
        else:
            entries.append(None)
    return entries


class _Storage(NamedTuple):
    """How a Polars type stores a moment as a number."""

    kind: Kind
    tick: int  # what a stored 1 is worth in `Moment.value`

    def moment(self, number: Hashable) -> Moment | None:
        if not isinstance(number, int | float):
            return None
        if math.isinf(number):
            return NEVER
        return Moment(kind=self.kind, value=number * self.tick)


def _storage(source: Source, dtype: pl.DataType) -> _Storage:
    if dtype.is_numeric() or dtype == pl.Null:
        return _Storage(kind="number", tick=1)
    if dtype == pl.Date:
        return _Storage(kind="date", tick=DAY)
    if isinstance(dtype, pl.Datetime):
        return _Storage(kind="date", tick=_NANOSECONDS[dtype.time_unit])
    if isinstance(dtype, pl.Duration):
        return _Storage(kind="duration", tick=_NANOSECONDS[dtype.time_unit])
    if dtype == pl.Time:
        return _Storage(kind="time of day", tick=1)
    hint = " For a true/false column, use `treated`." if source.role == "treated_from" else ""
    raise PanelError(
        f"{source} is {dtype}. Periods must be numbers, dates or text.{hint}",
        Code.UNREADABLE_VALUES,
    )


def _canonical(entry: Entry) -> Entry:
    """An entry as a code matches it: "9999" is 9999, and zones do not count."""
    if isinstance(entry, str):
        meanings = set(spell(entry).meanings.values())
        if len(meanings) == 1:
            entry = meanings.pop()
    return entry._replace(offset=None) if isinstance(entry, Moment) else entry


def _same_order(positions: list[Moment | None], meanings: list[Moment | None]) -> bool:
    """Whether every label of an Enum has a meaning, and those rise with the labels' positions."""
    meaning_at: dict[Moment, Moment] = {}
    for position, meaning in zip(positions, meanings, strict=True):
        if position is None:
            continue
        if meaning is None:
            return False
        meaning_at[position] = meaning
    in_order = [meaning_at[position] for position in sorted(meaning_at)]
    return all(
        earlier.kind == later.kind and earlier.value < later.value
        for earlier, later in pairwise(in_order)
    )


def _match_labels(
    source: Source, dates: pl.Series, entries: list[Entry], levels: dict[str, Moment]
) -> list[Moment | None]:
    """Each launch as one of the `levels` of the time column's Enum."""
    undecorate = label_remover([tidy(label) for label in levels])  # so that 51 finds "week 51"
    # From the loosest match to the closest, which overrides it.
    known: dict[Entry, Moment | None] = {}
    for label, level in levels.items():
        known[_canonical(undecorate(tidy(label)))] = level
    known |= {None: None, NEVER: NEVER, ZERO: NEVER}
    for label, level in levels.items():
        known[_canonical(tidy(label))] = level

    launches = []
    for value, entry in zip(lookup_keys(dates), map(_canonical, entries), strict=True):
        if entry not in known:
            raise PanelError(
                f"{source} has {show(value)}, which is not a category of the time column's Enum. "
                "Correct it, or if it means never treated, pass it as `never_treated`.",
                Code.UNREADABLE_VALUES,
            )
        is_exact_label = entry != NEVER and str(value) in levels
        launches.append(levels[str(value)] if is_exact_label else known[entry])
    return launches
