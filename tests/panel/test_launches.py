"""Periods and launches that could be read in two ways get a warning, and others none."""

import datetime as dt

import polars as pl
import pytest

from polars_cast import PanelWarning, infer_partitioned

from ..panels import NAMES, infer, quietly
from .launches import advice, assert_five, complaint, exact, settings

D, T = dt.date, dt.datetime


def every(step, start, count=12):
    steps = pl.format("{}" + step[1], pl.int_range(count) * step[0])
    return pl.select(pl.lit(start).dt.offset_by(steps)).to_series()


MONTHS, HOURS = every((1, "mo"), D(2020, 1, 1)), every((1, "h"), T(2020, 1, 1))
WEEKDAYS = (
    every((1, "d"), D(2024, 1, 1), 19).to_frame("d").filter(pl.col("d").dt.weekday() < 6)["d"]
)
# The launch lies inside the period at position 6.
INSIDE = {
    "months": (MONTHS, D(2020, 7, 2)),
    "months by their ends": (MONTHS.dt.month_end(), D(2020, 7, 2)),
    "months by their middles": (MONTHS.dt.offset_by("14d"), D(2020, 7, 20)),
    "months as text": (MONTHS.dt.strftime("%b %Y"), "2020-07-31"),
    "months as numbers": (MONTHS.dt.strftime("%Y%m%d").cast(pl.Int64), 20200702),
    "a launch in words": (MONTHS, "2 July 2020"),
    "a launch at noon": (MONTHS, T(2020, 7, 1, 12)),
    "quarters": ([f"{2020 + k // 4}Q{k % 4 + 1}" for k in range(12)], D(2021, 8, 1)),
    "quarters by their ends": (every((3, "mo"), D(2020, 3, 1)).dt.month_end(), D(2021, 8, 1)),
    "years": (every((1, "y"), D(2000, 1, 1)), D(2006, 3, 1)),
    "fiscal years": (every((1, "y"), D(2000, 4, 1)), D(2007, 1, 1)),
    "five years": (every((5, "y"), D(1960, 1, 1)), D(1992, 1, 1)),
    "years as numbers": (range(2000, 2012), 2006.5),
    "weeks from Sunday": (every((1, "w"), D(2023, 1, 1)), D(2023, 2, 13)),
    "fortnights": (every((2, "w"), D(2023, 1, 2)), D(2023, 4, 3)),
    "four weeks": (every((4, "w"), D(2023, 1, 2)), D(2023, 7, 1)),
    "half months": ([D(2020, 1 + k // 2, 1 + 15 * (k % 2)) for k in range(12)], D(2020, 4, 9)),
    "days": (every((1, "d"), D(2020, 1, 1)), T(2020, 1, 7, 19)),
    "working days": (WEEKDAYS, T(2024, 1, 9, 9)),
    "hours": (HOURS, T(2020, 1, 1, 6, 30)),
    "times of day": ([dt.time(hour) for hour in range(12)], dt.time(6, 30)),
    "durations": ([dt.timedelta(weeks=k) for k in range(12)], dt.timedelta(43)),
    "hours in another zone": (
        HOURS.dt.replace_time_zone("Europe/Berlin"),
        T(2020, 1, 1, 5, 30, tzinfo=dt.UTC),
    ),
}


@pytest.mark.parametrize("name", INSIDE)
def test_a_launch_inside_a_period_gets_both_readings(run, name):
    message = complaint(exact(*INSIDE[name], 6), run)
    assert "'launch' has 1 value" in message
    for first, cure in zip((6, 7), advice(message), strict=True):
        assert_five(run(exact(*INSIDE[name], first), **settings(**cure)))


@pytest.mark.parametrize("name", ["months", "days", "years as numbers"])
def test_it_still_counts_from_the_next_period(name):
    with quietly():
        assert_five(infer(exact(*INSIDE[name], 7), **settings()))


def test_rounding_spares_a_far_off_code_for_never():
    frame = exact(MONTHS, D(2020, 7, 2), 7, never=D(9999, 12, 31))
    assert_five(infer(frame, **settings(**advice(complaint(frame))[1])))


def test_a_launch_inside_the_last_period_is_noticed():
    frame = exact(MONTHS, D(2020, 12, 31), 11)
    assert_five(infer(frame, **settings(**advice(complaint(frame))[0])))


@pytest.mark.parametrize(
    ("periods", "launch"),
    [
        (MONTHS, D(2020, 7, 1)),
        (MONTHS.dt.month_end(), D(2020, 7, 1)),
        (MONTHS.dt.month_end(), D(2020, 7, 31)),
        (MONTHS.filter(MONTHS.dt.month() != 7), D(2020, 7, 9)),
        (WEEKDAYS[4:], D(2024, 1, 13)),
        (range(1920, 1968, 4), 1942),
        (range(0, 120, 10), 55),
        ([D(2020, 1, 1) + dt.timedelta(k**3) for k in range(12)], D(2020, 7, 1)),
        *((periods, periods[6]) for periods in [range(1, 13), range(24), range(40, 53)]),
        ([1, 2, *range(4, 13)], 8),
        ([*range(1, 20), *range(23, 53)], 7),
        ([*range(1, 9), *range(30, 41)], 7),
        ([0, 1, 2, 3, 6, 9, 12, 18, 24], 12),
    ],
)
def test_no_false_alarm(periods, launch):
    assert_five(infer(exact(periods, launch, 6), **settings()))


@pytest.mark.parametrize("per_year", [12, 52, 365])
@pytest.mark.parametrize("first", range(5, 11))
@pytest.mark.parametrize("narrow", ["when", "launch"])
def test_float32_against_float64(per_year, first, narrow):
    frame = exact([2010 + k / per_year for k in range(12)], 2010 + first / per_year, first)
    narrowed = frame.cast({narrow: pl.Float32})
    assert_five(infer(narrowed, **settings()))
    assert_five(infer(narrowed.cast({narrow: pl.Float64}), **settings()))


CYCLES = {
    "weeks": [*range(47, 53), 1, 2, 3],
    "53 weeks": [*range(48, 54), 1, 2],
    "weeks without the last": [*range(45, 52), 1, 2],
    "months": [8, 9, 10, 11, 12, 1, 2],
    "a whole year of months": [*range(7, 13), *range(1, 7)],
    "quarters": [3, 4, 1],
    "a whole year of quarters": [2, 3, 4, 1],
    "hours": [*range(18, 24), 0, 1, 2],
    "days of the year": [*range(360, 366), 1, 2],
    "days of the month": [*range(25, 31), 1, 2],
    "weekdays": [4, 5, 6, 7, 1, 2],
    "weekdays from 0": [3, 4, 5, 6, 0],
}


@pytest.mark.parametrize("label", [None, "week {}"])
@pytest.mark.parametrize("name", CYCLES)
def test_a_cycle_that_wraps_asks_for_the_year(run, name, label):
    periods = [label.format(k) if label else k for k in CYCLES[name]]
    first = 2 if len(periods) < 7 else 4
    frame = exact(periods, periods[first], first)
    message = complaint(frame, run)
    assert "'when' looks like" in message
    assert "add the year" in message
    assert_five(run(frame, **settings(**advice(message)[0])))


@pytest.mark.parametrize(
    ("periods", "launch"),
    [
        ([dt.time(hour) for hour in CYCLES["hours"]], dt.time(22)),
        ([f"week {week}" for week in CYCLES["weeks"]], 51),
    ],
)
def test_cycles_of_other_types(periods, launch):
    frame = exact(periods, launch, 4)
    assert_five(infer(frame, **settings(**advice(complaint(frame))[0])))


def test_zero_among_the_periods(run):
    frame = exact(range(-4, 5), 2, 6, never=0)
    never, launch = advice(complaint(frame, run))
    assert_five(run(frame, **settings(**never)))
    assert_five(run(exact(range(-4, 5), 0, 4, never=9), **settings(**launch)))
    assert_five(run(exact(range(-4, 5), 0, 4), **settings()))


DOUBTS = {
    "inside a period": exact(MONTHS, D(2020, 7, 2), 7),
    "wrap around": exact(CYCLES["weeks"], 51, 4),
    "never_treated=0": exact(range(-4, 5), 0, 4, never=9),
}


@pytest.mark.parametrize("cause", DOUBTS)
def test_one_warning_with_groups_and_on_disk(run, tmp_path, cause):
    frame = pl.concat(DOUBTS[cause].with_columns(side=side) for side in (1, 2))
    arguments = NAMES | settings(over="side")
    with pytest.warns(PanelWarning, match=cause) as in_memory:
        run(frame, **arguments)
    with pytest.warns(PanelWarning, match=cause) as on_disk:
        infer_partitioned(frame.lazy(), tmp_path / "out", **arguments, memory_budget=20_000)
    assert [str(w.message) for w in in_memory] == [str(w.message) for w in on_disk]
    assert [w.filename for w in on_disk] == [__file__]


def sides(*frames):
    return pl.concat(frame.with_columns(side=side) for side, frame in enumerate(frames))


@pytest.mark.parametrize("on_disk", [False, True])
def test_each_group_is_judged_by_its_own_periods(tmp_path, on_disk):
    def run(frame, **arguments):
        if not on_disk:
            return infer(frame, **arguments)
        return infer_partitioned(frame, tmp_path / "out", **NAMES | arguments).collect()

    days = exact(every((1, "d"), D(2020, 6, 26)), D(2020, 7, 2), 6)
    frame = sides(exact(MONTHS, D(2020, 7, 2), 7), days)
    assert "inside a period" in complaint(frame, run, over="side")
    frame = sides(exact(CYCLES["months"], 12, 4), exact(range(1, 10), 7, 6))
    assert "wrap around" in complaint(frame, run, over="side")
    frame = sides(exact(range(1, 5), 4, 3), exact(range(9, 13), 12, 3))
    assert_five(run(frame, **settings(over="side")))
