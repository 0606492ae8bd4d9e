"""Read the time and adoption columns' distinct values, of any type, as comparable moments."""

import math
from collections.abc import Hashable
from contextlib import suppress
from itertools import pairwise

import polars as pl

from ..._common.errors import PanelError, show
from ..values.codes import is_text
from ..values.columns import Columns, Source
from ..values.numbers import MISSING_WORDS
from .spellings import DAY, Kind, Moment, label_remover, spell, tidy
from .text_periods import Entry, read_text

NEVER = Moment("number", math.inf)
ZERO = Moment("number", 0)

_NEVER_WORDS = frozenset(
    {"never", "never treated", "never-treated", "never_treated", "not treated", "untreated"}
    | {"inf", "+inf", "-inf", "infinity"}
)
_NANOSECONDS = {"ms": 10**6, "us": 10**3, "ns": 1}


def read_moments(
    columns: Columns, times: pl.Series, dates: pl.Series, never_treated: object
) -> list[list[Moment | None]]:
    """The moments of `times` and of `dates`; None for a missing value."""
    time, adoption = columns.time, columns.treatment
    never = {_plainly(x) for x in _entries(adoption, pl.Series([never_treated]))} - {None}
    found = {time: _entries(time, times), adoption: _entries(adoption, dates)}
    if never:
        found[adoption] = [NEVER if _plainly(x) in never else x for x in found[adoption]]
    if not isinstance(times.dtype, pl.Enum):
        return read_text(found)

    # An Enum's order is the user's word. What its labels mean counts only where the two agree.
    levels = {label: Moment("label", i) for i, label in enumerate(times.dtype.categories)}
    positions = [levels.get(label) for label in times]
    with suppress(PanelError):
        meanings = read_text(found)
        if _agree(positions, meanings[0]):
            return meanings
    return [positions, _match_labels(adoption, dates, found[adoption], levels)]


def keys(values: pl.Series) -> list[Hashable]:
    """The values as exact dictionary keys, with NaN as None."""
    if is_text(values) or values.dtype == pl.Binary:
        return values.cast(pl.String, strict=False).to_list()
    if values.dtype.is_float():
        values = values.fill_nan(None)
    return (values.to_physical() if values.dtype.is_temporal() else values).to_list()


def _entries(source: Source, values: pl.Series) -> list[Entry]:
    dtype, raw = values.dtype, keys(values)
    if is_text(values) or dtype == pl.Binary:
        texts = (tidy(str(text or "")) for text in raw)
        return [None if t in MISSING_WORDS else NEVER if t in _NEVER_WORDS else t for t in texts]
    if dtype == pl.Float32 or dtype.is_decimal():
        # Through text, so that 2014.1 is the same number in every type.
        raw = keys(values.cast(pl.String).cast(pl.Float64))
    if isinstance(dtype, pl.Datetime) and dtype.time_zone is not None:
        unit, local = _NANOSECONDS[dtype.time_unit], keys(values.dt.replace_time_zone(None))
        return [
            Moment("date", wall * unit, (wall - utc) * unit)
            if isinstance(wall, int) and isinstance(utc, int)
            else None
            for wall, utc in zip(local, raw, strict=True)
        ]
    kind, unit = _kind(source, dtype)
    return [
        (NEVER if math.isinf(x) else Moment(kind, x * unit)) if isinstance(x, int | float) else None
        for x in raw
    ]


def _kind(source: Source, dtype: pl.DataType) -> tuple[Kind, int]:
    if dtype.is_numeric() or dtype == pl.Null:
        return "number", 1
    if dtype == pl.Date:
        return "date", DAY
    if isinstance(dtype, pl.Datetime):
        return "date", _NANOSECONDS[dtype.time_unit]
    if isinstance(dtype, pl.Duration):
        return "duration", _NANOSECONDS[dtype.time_unit]
    if dtype == pl.Time:
        return "time of day", 1
    flag = " For a true/false column, use `treated`." if source.role == "treated_from" else ""
    raise PanelError(f"{source} is {dtype}. Periods must be numbers, dates or text.{flag}")


def _plainly(entry: Entry) -> Entry:
    """An entry as a code matches it: "9999" is 9999, and zones do not count."""
    if isinstance(entry, str):
        meanings = set(spell(entry).meanings.values())
        entry = meanings.pop() if len(meanings) == 1 else entry
    return entry._replace(offset=None) if isinstance(entry, Moment) else entry


def _agree(positions: list[Moment | None], meanings: list[Moment | None]) -> bool:
    pairs = sorted((p, m) for p, m in zip(positions, meanings, strict=True) if p and m)
    return len(pairs) == len(list(filter(None, positions))) and all(
        first.kind == second.kind and first.value < second.value
        for (_, first), (_, second) in pairwise(pairs)
    )


def _match_labels(
    source: Source, dates: pl.Series, entries: list[Entry], levels: dict[str, Moment]
) -> list[Moment | None]:
    bare = label_remover([tidy(label) for label in levels])  # so that 51 finds "week 51"
    known: dict[Entry, Moment | None] = {_plainly(bare(tidy(x))): at for x, at in levels.items()}
    known |= {None: None, NEVER: NEVER, ZERO: NEVER}
    known |= {_plainly(tidy(label)): level for label, level in levels.items()}
    matched = []
    for label, entry in zip(keys(dates), map(_plainly, entries), strict=True):
        if entry not in known:
            raise PanelError(
                f"{source} has {show(label)}, which is not a category of the time column's Enum. "
                "Correct it, or if it means never treated, pass it as `never_treated`."
            )
        matched.append(known[entry] if entry == NEVER else levels.get(str(label), known[entry]))
    return matched
