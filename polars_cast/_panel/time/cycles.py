"""Notice periods that count within a cycle, such as weeks of the year, and run past its end."""

import re
from itertools import pairwise

import polars as pl

from ..._common.errors import show
from ..values.columns import Columns, Source
from .spellings import DAY, SECOND, Moment

# Each cycle's lengths, and the words that name it.
_CYCLES = {
    "quarters": ((4,), r"quarter|qtr|\bq\b"),
    "weekdays": ((7,), r"day|dow"),
    "months": ((12,), r"month|\bmo?n?\b"),
    "hours": ((24,), r"hour|\bhr?\b"),
    "days of the month": ((28, 29, 30, 31), r"day|dom"),
    "weeks": ((52, 53, 54), r"week|\bwk?\b"),
    "minutes": ((60,), r"min"),
    "two-digit years": ((100,), r"year|\byr?\b|\bfy\b"),
    "days of the year": ((365, 366), r"day|doy"),
}
_LONGEST = 366


def wrapped_cycle(
    columns: Columns,
    labels: pl.Series,
    periods: list[Moment],
    calendars: list[list[int]],
    row_order: list[int],
) -> str | None:
    """The warning, if one is due. `row_order` is the periods of the first rows, and the last."""
    time = columns.time
    if periods[0].kind == "time of day":
        return _past_midnight(columns, labels, periods, calendars)
    if isinstance(time.dtype, pl.Enum) or periods[0].value < 0 or periods[-1].value > _LONGEST:
        return None
    if not all(period.kind == "number" and period.value % 1 == 0 for period in periods):
        return None
    words = re.sub("[^a-z]+", " ", f"{time.name} {labels[0]}".lower())
    named = {cycle: bool(re.search(names, words)) for cycle, (_, names) in _CYCLES.items()}
    # A cycle that the column names comes first.
    cycles = [(c, n) for c in sorted(named, key=lambda c: not named[c]) for n in _CYCLES[c][0]]
    for own in (own for own in calendars if len(own) >= 3):
        values, order = [int(periods[t].value) for t in own], row_order * (len(own) == len(periods))
        for cycle, length in cycles:
            if values[-1] > length or values[-1] - values[0] >= length:
                continue
            first = _after_hole(values, length, named[cycle]) or _listed_first(
                values, length, order
            )
            if first:
                texts, start = labels.cast(pl.String).to_list(), own[first]
                cure = f"time={time.text}.cast(pl.Enum({texts[start:] + texts[:start]}))"
                warning = _warning(time, cycle, labels[own], first, cure)
                return f"{warning} If it does not, an Enum in rising order says so."
    return None


def _past_midnight(
    columns: Columns, labels: pl.Series, periods: list[Moment], calendars: list[list[int]]
) -> str | None:
    for own in (own for own in calendars if len(own) >= 3):
        seconds = [int(periods[t].value // SECOND) for t in own]
        if first := _after_hole(seconds, DAY // SECOND, named=False):
            shift = f".cast(pl.Int64).sub({periods[own[first]].value}).mod({DAY}).cast(pl.Time)"
            clocks = (s for s in (columns.time, columns.treatment) if s.dtype == pl.Time)
            cure = ", ".join(f"{source.role}={source.code}{shift}" for source in clocks)
            return _warning(columns.time, "times of day", labels[own], first, cure)
    return None


def _after_hole(values: list[int], length: int, named: bool) -> int:
    """The period after a hole that closes if the two ends are joined instead; 0 if none does."""
    gaps = [later - earlier for earlier, later in pairwise(values)]
    *_, usual, hole = sorted(gaps)
    seam = values[0] + length - values[-1]
    # A short hole in a long run of plain numbers is more likely to be missing data.
    absent = hole - usual
    long_enough = 7 * absent >= length or (named and absent >= (1 if length <= 24 else 2))
    stands_out = hole > 2 * usual or usual == 1
    joins = seam <= max(usual, hole // (3 if named else 8))
    return gaps.index(hole) + 1 if long_enough and stands_out and joins else 0


def _listed_first(values: list[int], length: int, row_order: list[int]) -> int:
    """A whole cycle has no hole, but its rows may run in order from the middle round to it."""
    if len(values) != length or len(row_order) < 2:
        return 0
    *leading, last = row_order
    steps = {(later - earlier) % length for earlier, later in pairwise([last, *leading])}
    return leading[0] if steps == {1} and (len(leading) > length or length > 7) else 0


def _warning(time: Source, cycle: str, labels: pl.Series, first: int, cure: str) -> str:
    return (
        f"{time} looks like {cycle} that wrap around, from {show(labels[first])} through "
        f"{show(labels[-1])} to {show(labels[first - 1])}, but is ordered by number, with "
        f"{show(labels[0])} first. If it wraps, add the year or the date to the periods and "
        f"launches, or pass {cure}."
    )
