"""Notice periods that count within a cycle, such as weeks of the year, and run past its end.

The thresholds here are judgements. They decide only whether to warn.
"""

import re
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from ..._common.errors import show
from ..values.columns import Columns, Source
from .calendars import GroupCalendar
from .spellings import DAY, SECOND, Moment, steps_between


class _CalendarCycle(NamedTuple):
    name: str
    lengths: tuple[int, ...]
    words: str  # a regex for the words that name it


_CYCLES = (
    _CalendarCycle(name="quarters", lengths=(4,), words=r"quarter|qtr|\bq\b"),
    _CalendarCycle(name="weekdays", lengths=(7,), words=r"day|dow"),
    _CalendarCycle(name="months", lengths=(12,), words=r"month|\bmo?n?\b"),
    _CalendarCycle(name="hours", lengths=(24,), words=r"hour|\bhr?\b"),
    _CalendarCycle(name="days of the month", lengths=(28, 29, 30, 31), words=r"day|dom"),
    _CalendarCycle(name="weeks", lengths=(52, 53, 54), words=r"week|\bwk?\b"),
    _CalendarCycle(name="minutes", lengths=(60,), words=r"min"),
    _CalendarCycle(name="two-digit years", lengths=(100,), words=r"year|\byr?\b|\bfy\b"),
    _CalendarCycle(name="days of the year", lengths=(365, 366), words=r"day|doy"),
)
_LONGEST_CYCLE = 366
_FEWEST_PERIODS = 3  # a hole shows only beside a usual step


def wrapped_cycle(
    columns: Columns,
    labels: pl.Series,
    periods: list[Moment],
    calendars: list[GroupCalendar],
    row_order: list[int],
) -> str | None:
    """The warning, if one is due. `row_order` is the periods of the first rows, and the last."""
    calendars = [calendar for calendar in calendars if len(calendar.periods) >= _FEWEST_PERIODS]
    if periods[0].kind == "time of day":
        return _past_midnight(columns, labels, periods, calendars)
    time = columns.time
    if isinstance(time.dtype, pl.Enum) or not all(map(_could_count_in_a_cycle, periods)):
        return None

    words = re.sub("[^a-z]+", " ", f"{time.name} {labels[0]}".lower())
    named = [cycle for cycle in _CYCLES if re.search(cycle.words, words)]
    unnamed = [cycle for cycle in _CYCLES if cycle not in named]
    for calendar in calendars:
        values = [int(periods[t].value) for t in calendar.periods]
        # The order of the frame's rows says nothing of a group that has only some periods.
        own_row_order = row_order if len(values) == len(periods) else []
        for cycle in named + unnamed:
            first = _true_first(values, cycle, own_row_order, named=cycle in named)
            if first is not None:
                cure = _enum_cure(time, labels, calendar.periods[first])
                warning = _warning(time, cycle.name, labels[calendar.periods], first, cure)
                return (
                    f"{warning} If the periods do not wrap around, cast the column to an Enum in "
                    "rising order to stop this warning."
                )
    return None


def _could_count_in_a_cycle(period: Moment) -> bool:
    return period.kind == "number" and 0 <= period.value <= _LONGEST_CYCLE and period.value % 1 == 0


def _true_first(
    values: list[int], cycle: _CalendarCycle, row_order: list[int], *, named: bool
) -> int | None:
    """The position of the value that comes first in time, if the `values` wrap around `cycle`."""
    for length in cycle.lengths:
        if values[-1] > length or values[-1] - values[0] >= length:
            continue
        first = _first_after_hole(values, length, named=named)
        if first is None:
            first = _first_in_row_order(values, length, row_order)
        if first is not None:
            return first
    return None


def _first_after_hole(values: list[int], length: int, *, named: bool) -> int | None:
    """The position after a hole that closes if the two ends are joined instead."""
    steps = steps_between(values)
    *_, usual, hole = sorted(steps)

    # A short hole in a long run of plain numbers is more likely to be missing data.
    n_absent = hole - usual
    fewest_absent_if_named = 1 if length <= 24 else 2
    long_enough = 7 * n_absent >= length or (named and n_absent >= fewest_absent_if_named)
    stands_out = hole > 2 * usual or usual == 1

    seam = values[0] + length - values[-1]  # the step from the last value round to the first
    widest_seam = hole // 3 if named else hole // 8
    ends_join = seam <= max(usual, widest_seam)
    if long_enough and stands_out and ends_join:
        return steps.index(hole) + 1
    return None


def _first_in_row_order(values: list[int], length: int, row_order: list[int]) -> int | None:
    """A whole cycle has no hole, but its rows may run in order from the middle round to it."""
    if len(values) != length or len(row_order) < 2:
        return None
    *leading, last = row_order
    first = leading[0]
    steps = {(later - earlier) % length for earlier, later in pairwise([last, *leading])}
    # One pass through a short cycle may be in that order by chance.
    beyond_chance = len(leading) > length or length > 7
    if first > 0 and steps == {1} and beyond_chance:
        return first
    return None


def _past_midnight(
    columns: Columns, labels: pl.Series, periods: list[Moment], calendars: list[GroupCalendar]
) -> str | None:
    for calendar in calendars:
        moments = [periods[t] for t in calendar.periods]
        seconds = [int(moment.value // SECOND) for moment in moments]
        first = _first_after_hole(seconds, DAY // SECOND, named=False)
        if first is not None:
            cure = _shift_cure(columns, moments[first])
            return _warning(columns.time, "times of day", labels[calendar.periods], first, cure)
    return None


def _enum_cure(time: Source, labels: pl.Series, first: int) -> str:
    texts = labels.cast(pl.String).to_list()
    in_order = texts[first:] + texts[:first]
    return f"time={time.text}.cast(pl.Enum({in_order}))"


def _shift_cure(columns: Columns, first: Moment) -> str:
    """Code that moves the `first` time of day to midnight."""
    shift = f".cast(pl.Int64).sub({first.value}).mod({DAY}).cast(pl.Time)"
    sources = [source for source in (columns.time, columns.treatment) if source.dtype == pl.Time]
    return ", ".join(f"{source.role}={source.code}{shift}" for source in sources)


def _warning(time: Source, cycle: str, labels: pl.Series, first: int, cure: str) -> str:
    return (
        f"{time} looks like {cycle} that wrap around, from {show(labels[first])} through "
        f"{show(labels[-1])} to {show(labels[first - 1])}, but the periods are ordered by number, "
        f"with {show(labels[0])} first. If the periods do wrap around, add the year or the date to "
        f"the periods and to the adoption dates, or pass {cure}."
    )
