"""Put the periods in order, and place each adoption date among them."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError, Problem, show
from ..._core.blocks.arrays import Ints
from ..._core.blocks.block import Spacing
from ..values.codes import Coded, recode
from ..values.columns import Columns, Source
from .calendars import Usage
from .conversions import as_text, check_comparable
from .cycles import wrapped_cycle
from .moments import NEVER, lookup_keys, read_moments
from .partial_periods import Launch, partly_treated
from .spacing import measure_spacing
from .spellings import Kind, Moment
from .timeline import Timeline
from .zero_launch import resolve_zero, zero_among_periods

MOST_PERIODS = 100_000
NO_VALUE = -1
_STEP_SLACK = 1.15  # the next step may be longer than the last: 31 days are 1.11 × 28


@dataclass(frozen=True)
class Lookup:
    """A number for each distinct value of a column, settled once for the whole column."""

    numbers: dict[Hashable, int]

    @staticmethod
    def from_values(values: pl.Series, numbers: list[int]) -> "Lookup":
        return Lookup(dict(zip(lookup_keys(values), numbers, strict=True)))

    def __call__(self, column: Coded) -> Ints:
        """The number of each row."""
        table = np.array([self.numbers[key] for key in lookup_keys(column.values)], dtype=np.intp)
        unchanged = np.array_equal(table, np.arange(len(table)))
        return column.codes if unchanged else recode(table, column.codes)


@dataclass(frozen=True)
class Calendar:
    """The T periods of a whole frame, and where its adoption dates fall among them."""

    labels: pl.Series  # (T,) the periods in order, as the user wrote them
    period: Lookup  # time → 0 … T − 1, or NO_VALUE
    date: Lookup  # treated_from → position among the distinct adoption dates, or NO_VALUE
    first_period: Ints  # by that position; T for never
    kind: Kind
    timestamps: list[float]  # (T,) the periods on one scale
    date_timestamps: dict[str, float]  # the adoption dates on it, as messages show them
    dates: pl.Series  # the distinct values of treated_from
    problems: list[Problem]  # where the columns could be read in another way

    @staticmethod
    def infer(
        columns: Columns, times: pl.Series, dates: pl.Series, never_treated: object, usage: Usage
    ) -> "Calendar":
        """`times` and `dates` are the distinct values of the time and adoption columns."""
        if times.len() > MOST_PERIODS:
            raise too_fine(columns.time, f"has over {MOST_PERIODS:,} periods, which is the limit")
        moments = read_moments(columns, times, dates, never_treated)
        periods = _order_periods(columns.time, times, moments.times)

        never_is_named = never_treated is not None
        launches = resolve_zero(
            columns, periods.moments, moments.launches, never_is_named=never_is_named
        )
        check_comparable(columns, periods.moments, dates, launches)
        timeline = Timeline(periods.moments, has_float32=pl.Float32 in (times.dtype, dates.dtype))
        launches = [None if launch is None else timeline.snap(launch) for launch in launches]
        placed = _place_launches(dates, launches, timeline, len(periods.moments))

        doubts: dict[Code, str | None] = {}
        if not never_is_named:
            doubts[Code.ZERO_LAUNCH] = zero_among_periods(
                columns, periods.moments, moments.launches
            )
        if periods.moments[0].kind != "label":
            given = _given_launches(dates, launches)
            doubts |= _calendar_doubts(columns, periods, given, usage, never_is_named)

        return Calendar(
            labels=periods.labels,
            period=periods.lookup,
            date=placed.lookup,
            first_period=placed.first_period,
            kind=periods.moments[0].kind,
            timestamps=[float(moment.value) for moment in periods.moments],
            date_timestamps={
                show(date): float(launch.value)
                for date, launch in zip(dates, launches, strict=True)
                if launch is not None
            },
            dates=dates,
            problems=[Problem(code, message) for code, message in doubts.items() if message],
        )

    def labels_of(self, present: Ints) -> pl.Series:
        return self.labels if len(present) == len(self.labels) else self.labels[present]

    def spacing(self, present: Ints) -> Spacing:
        """Of the periods that a panel has. Under `over`, most groups have them all."""
        if len(present) == len(self.timestamps):
            return self._whole_spacing
        return measure_spacing(np.array(self.timestamps)[present], self.kind)

    @cached_property
    def _whole_spacing(self) -> Spacing:
        return measure_spacing(np.array(self.timestamps), self.kind)

    def spellings(self, positions: Ints) -> pl.Series:
        """The values of treated_from that have those positions among the adoption dates."""
        position_of_date = [self.date.numbers[key] for key in lookup_keys(self.dates)]
        return self.dates.filter(np.isin(position_of_date, positions))

    def dates_soon_after(self, present: Ints, steps: int) -> list[str]:
        """Adoption dates within about `steps` periods after the last of those `present`."""
        last = self.timestamps[present[-1]]
        last_step = last - self.timestamps[present[-2]]
        reach = last + _STEP_SLACK * steps * last_step
        return [
            label for label, timestamp in self.date_timestamps.items() if last < timestamp <= reach
        ]


def too_fine(time: Source, problem: str) -> PanelError:
    """The error for a time column that seems to hold timestamps rather than shared periods."""
    example = ""
    if not time.dtype.is_numeric():
        timestamps = f"{time.text}.str.to_datetime()" if time.holds_text else time.code
        example = f', such as with {timestamps}.dt.truncate("1d")'
    return PanelError(
        f"{time} {problem}. If it holds timestamps, truncate them to shared periods{example}, and "
        "aggregate to one row per unit and period.",
        Code.TOO_SPARSE_A_PANEL,
    )


class _Periods(NamedTuple):
    labels: pl.Series  # (T,)
    moments: list[Moment]  # (T,)
    lookup: Lookup  # as `Calendar.period`


def _order_periods(time: Source, times: pl.Series, moments: list[Moment | None]) -> _Periods:
    """`moments` are those of `times`, several of which may spell one period."""
    if NEVER in moments:
        raise PanelError(
            f"{time} has an infinite period. Remove or correct its rows.", Code.UNUSABLE_VALUES
        )
    given = {row: moment for row, moment in enumerate(moments) if moment is not None}
    if not given:
        raise PanelError(f"There are no rows with a value in {time}.", Code.NO_ROWS)
    _check_one_kind(time, times, given)

    # The last spelling of each instant stands for it.
    row_of_instant = {moment.instant: row for row, moment in given.items()}
    instants = sorted(row_of_instant)
    rows = [row_of_instant[instant] for instant in instants]
    position = {instant: t for t, instant in enumerate(instants)}
    numbers = [NO_VALUE if moment is None else position[moment.instant] for moment in moments]
    return _Periods(
        labels=times[np.array(rows)].alias(time.name),
        moments=[given[row] for row in rows],
        lookup=Lookup.from_values(times, numbers),
    )


def _check_one_kind(time: Source, times: pl.Series, given: dict[int, Moment]) -> None:
    """Dates with a time zone and dates without one are two kinds."""
    row_of_kind = {(moment.kind, moment.offset is None): row for row, moment in given.items()}
    if len(row_of_kind) > 1:
        first, second, *_ = row_of_kind.values()
        raise PanelError(
            f"{time} mixes kinds of period, as in {show(times[first])} and {show(times[second])}. "
            "Write them all one way.",
            Code.UNREADABLE_VALUES,
        )


class _PlacedLaunches(NamedTuple):
    lookup: Lookup  # as `Calendar.date`
    first_period: Ints


def _place_launches(
    dates: pl.Series, launches: list[Moment | None], timeline: Timeline, n_periods: int
) -> _PlacedLaunches:
    """Number the distinct launches. All those after the last period are one: never."""
    position: dict[Moment, int] = {}
    numbers = []
    for launch in launches:
        if launch is None:
            numbers.append(NO_VALUE)
            continue
        if timeline.first_period_from(launch) == n_periods:
            launch = NEVER
        if launch not in position:
            position[launch] = len(position)
        numbers.append(position[launch])
    first_period = [timeline.first_period_from(launch) for launch in position]
    return _PlacedLaunches(
        lookup=Lookup.from_values(dates, numbers),
        first_period=np.array(first_period, dtype=np.intp),
    )


def _given_launches(dates: pl.Series, launches: list[Moment | None]) -> dict[Hashable, Launch]:
    """Those that are neither missing nor never, by their lookup keys."""
    return {
        key: Launch(text=text, moment=launch)
        for key, text, launch in zip(lookup_keys(dates), as_text(dates), launches, strict=True)
        if launch is not None and launch != NEVER
    }


def _calendar_doubts(
    columns: Columns,
    periods: _Periods,
    launches: dict[Hashable, Launch],
    usage: Usage,
    never_is_named: bool,
) -> dict[Code, str | None]:
    """The warnings that depend on which periods and launches occur together."""
    period_numbers = {key: t for key, t in periods.lookup.numbers.items() if t != NO_VALUE}
    launch_numbers = {key: i for i, key in enumerate(launches)}
    calendars = usage.calendars(period_numbers, launch_numbers)
    row_times = lookup_keys(usage.row_order)
    row_order = [period_numbers[key] for key in row_times if key in period_numbers]
    wrapped = wrapped_cycle(columns, periods.labels, periods.moments, calendars, row_order)
    partial = partly_treated(
        columns,
        periods.labels,
        periods.moments,
        list(launches.values()),
        calendars,
        never_is_named=never_is_named,
    )
    return {Code.WRAPPED_PERIODS: wrapped, Code.PARTLY_TREATED_PERIOD: partial}
