"""Put the periods in order, and place each adoption date among them."""

from bisect import bisect_left
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import polars as pl

from .._core.arrays import Ints
from .._errors import PanelError, show
from .codes import Coded, recode
from .columns import Columns, Source
from .moments import NEVER, ZERO, keys, read_moments
from .spellings import Moment

MOST_PERIODS = 100_000
NO_VALUE = -1


@dataclass(frozen=True)
class Lookup:
    """A number for each distinct value of a column, settled once for the whole column."""

    numbers: dict[Hashable, int]

    def __call__(self, column: Coded) -> Ints:
        table = np.array([self.numbers[key] for key in keys(column.values)], dtype=np.intp)
        unchanged = np.array_equal(table, np.arange(len(table)))
        return column.codes if unchanged else recode(table, column.codes)


@dataclass(frozen=True)
class Calendar:
    labels: pl.Series  # (T,) the periods in order, as the user wrote them
    period: Lookup  # time → 0 … T − 1, or NO_VALUE
    date: Lookup  # treated_from → position among the distinct adoption dates, or NO_VALUE
    first_period: Ints  # by that position; T for never
    clocks: list[float]  # (T,) the periods on one scale
    date_clocks: dict[str, float]  # the adoption dates on it, as messages show them

    @staticmethod
    def of(columns: Columns, times: pl.Series, dates: pl.Series, never: object) -> "Calendar":
        """`times` and `dates` are the distinct values of the time and adoption columns."""
        if times.len() > MOST_PERIODS:
            raise too_fine(columns.time, f"has over {MOST_PERIODS:,} periods, the limit")
        moments, adoptions = read_moments(columns, times, dates, never)
        if NEVER in moments:
            raise PanelError(f"{columns.time} has an infinite period. Remove or correct its rows.")
        _check_one_kind(columns.time, times, moments)
        # The last spelling of each moment stands for it.
        rows = {_instant(moment): row for row, moment in enumerate(moments) if moment is not None}
        ordered = [rows[instant] for instant in sorted(rows)]
        periods = [moment for row in ordered if (moment := moments[row]) is not None]
        if not periods:
            raise PanelError(f"There are no rows with a value in {columns.time}.")

        zero = _meaning_of_zero(columns, periods, never) if ZERO in adoptions else ZERO
        adoptions = [zero if moment == ZERO else moment for moment in adoptions]
        _check_comparable(columns, periods[0], dates, adoptions)
        place = _Placer(periods)
        shown = zip(map(show, dates), adoptions, strict=True)
        date_clocks = {label: float(moment.value) for label, moment in shown if moment is not None}
        adoptions = [NEVER if m is not None and place(m) == len(periods) else m for m in adoptions]
        distinct = {m: i for i, m in enumerate(dict.fromkeys(filter(None, adoptions)))}
        index = {instant: i for i, instant in enumerate(sorted(rows))}
        return Calendar(
            times[np.array(ordered)].alias(columns.time.name),
            _lookup(times, [NO_VALUE if m is None else index[_instant(m)] for m in moments]),
            _lookup(dates, [NO_VALUE if m is None else distinct[m] for m in adoptions]),
            np.array([place(moment) for moment in distinct], dtype=np.intp),
            [float(moment.value) for moment in periods],
            date_clocks,
        )

    def dates_soon_after(self, present: Ints, steps: int) -> list[str]:
        """Adoption dates within about `steps` periods after the last of those `present`."""
        before, last = (self.clocks[t] for t in present[-2:])
        reach = last + 1.15 * steps * (last - before)  # months differ in length
        return [label for label, clock in self.date_clocks.items() if last < clock <= reach]


def too_fine(time: Source, problem: str) -> PanelError:
    return PanelError(
        f"{time} {problem}. If it holds timestamps, truncate them to shared periods, such as with "
        f'{time.code}.dt.truncate("1d"), and aggregate to one row per unit and period.'
    )


class _Placer:
    """The first period at or after a moment."""

    def __init__(self, periods: list[Moment]) -> None:
        self._zoned = periods[0].offset is not None
        self._instants = [_instant(moment) for moment in periods]
        # Clocks go back in autumn, and a search needs them not to.
        self._clocks = list(accumulate((moment.value for moment in periods), max))
        gaps = (later - earlier for earlier, later in pairwise(self._instants))
        # 0.1 + 0.2 must not fall after the period 0.3.
        self._slack = 1e-6 * min(gaps, default=0)

    def __call__(self, moment: Moment) -> int:
        if self._zoned and moment.offset is not None:
            return bisect_left(self._instants, _instant(moment))
        inexact = isinstance(moment.value, float) or isinstance(self._clocks[0], float)
        return bisect_left(self._clocks, moment.value - (self._slack if inexact else 0))


def _instant(moment: Moment) -> int | float:
    return moment.value - (moment.offset or 0)


def _lookup(values: pl.Series, numbers: list[int]) -> Lookup:
    return Lookup(dict(zip(keys(values), numbers, strict=True)))


def _meaning_of_zero(columns: Columns, periods: list[Moment], never: object) -> Moment:
    first = periods[0]
    if first == ZERO and never is None:
        raise PanelError(
            f"{columns.treatment} has 0, which is also the first period, so it could mean never "
            "treated or always treated. For never, pass never_treated=0; for always, name the code "
            "that does mean never, such as never_treated=-1."
        )
    return NEVER if first.kind != "number" or first.value > 0 else ZERO


def _check_one_kind(source: Source, values: pl.Series, moments: list[Moment | None]) -> None:
    rows = {(m.kind, m.offset is None): row for row, m in enumerate(moments) if m is not None}
    if len(rows) > 1:
        first, second = (show(values[row]) for row in list(rows.values())[:2])
        raise PanelError(
            f"{source} mixes kinds of period, as in {first} and {second}. Write them all one way."
        )


def _check_comparable(
    columns: Columns, period: Moment, dates: pl.Series, adoptions: list[Moment | None]
) -> None:
    time, adoption = columns.time, columns.treatment
    for row, moment in enumerate(adoptions):
        if moment is None or moment == NEVER or moment.kind == period.kind:
            continue
        to_date = "" if dates.dtype.is_temporal() else ".str.to_date()"
        cure = {
            ("number", "date"): f"For years, pass treated_from={adoption.code}{to_date}.dt.year().",
            ("date", "number"): f"For years, pass treated_from=pl.date({adoption.code}, 1, 1); "
            "for a code that means never treated, pass it as `never_treated`.",
        }.get((period.kind, moment.kind), "Convert one to the other's type.")
        number, source = (moment, adoption) if moment.kind == "number" else (period, time)
        if number.kind == "number" and 19000101 <= number.value <= 21001231:
            cure = f'Pass {source.role}={source.code}.cast(pl.String).str.to_date("%Y%m%d").'
        raise PanelError(
            f"{adoption} has a {moment.kind}, {show(dates[row])}, but each period in {time} is a "
            f"{period.kind}. {cure}"
        )
