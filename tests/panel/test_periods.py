"""Periods and adoption dates in every type and spelling."""

import datetime as dt
import re

import polars as pl
import pytest

from polars_cast import PanelError, PanelWarning

from ..panels import assert_same_estimates, infer

period, adoption = pl.col("period"), pl.col("treated_from")


def after(step, start=dt.date(2013, 9, 30)):
    return lambda p: pl.lit(start).dt.offset_by(pl.format(step, p))


day, month, week = (
    after("{}d", dt.date(2013, 12, 24)),
    after("{}mo"),
    after("{}w", dt.date(2013, 11, 4)),
)


def quarter(template):
    labels = [template.format(y=2010 + p // 4, q=p % 4 + 1) for p in range(1, 16)]
    return lambda p: p.replace_strict(range(1, 16), labels)


def written(dates, layout):
    return lambda p: dates(p).cast(pl.Datetime).dt.strftime(layout)


LABELS = [*"zyxwvutsrqponml"]
SPELLINGS = {
    "uneven": lambda p: p**3,
    "negative": lambda p: p - 13,
    "float": lambda p: p / 12 + 2000,
    "float32": lambda p: (p / 10).cast(pl.Float32),
    "decimal": lambda p: p.cast(pl.Decimal(9, 1)),
    "int128": lambda p: p.cast(pl.Int128),
    "date": day,
    "nanoseconds": lambda p: (p + 1_700_000_000 * 10**9).cast(pl.Datetime("ns")),
    "clocks going back": lambda p: (
        pl.lit(dt.datetime(2021, 10, 30, 21, 45, tzinfo=dt.UTC)) + pl.duration(minutes=15 * p)
    ).dt.convert_time_zone("Europe/Berlin"),
    "duration": lambda p: pl.duration(hours=p),
    "time of day": lambda p: pl.time(p),
    "enum": lambda p: p.replace_strict(range(1, 16), LABELS, return_dtype=pl.Enum(LABELS)),
    "enum against its meaning": lambda p: (
        (16 - p).cast(pl.String).cast(pl.Enum([str(i) for i in range(15, 0, -1)]))
    ),
    "digits": lambda p: p.cast(pl.String),
    "categorical": lambda p: p.cast(pl.String).cast(pl.Categorical),
    "unpivoted": lambda p: pl.format("sales_{}", p),
    "unpivoted months": written(month, "sales %Y-%m"),
    "counter with a dash": lambda p: pl.format("Week-{}", p),
    "signed counter": lambda p: pl.format("t{}", p - 5),
    "school years": lambda p: pl.format("{}/{}", p + 2009, p + 10),
    "world bank": lambda p: pl.format("{} [YR{}]", p + 2000, p + 2000),
    **{t: quarter(t) for t in ["{y}Q{q}", "{y}-q{q}", "Q{q} {y}", "{q}Q{y}", "{y} qtr {q}"]},
    "halves": lambda p: pl.format("{}h{}", 2000 + p // 2, p % 2 + 1),
    **{
        layout: written(month, layout)
        for layout in [
            *("%Y-%m", "%Y/%-m", "%Ym%-m", "%YM%m", "%m/%Y", "%m.%Y", "%b %Y", "%B %Y", "%b-%y"),
            *("%Y %b", "%Y_%m", "%b. '%y"),
        ]
    },
    **{
        layout: written(day, layout)
        for layout in [
            *(" %F ", "%Y/%m/%d", "%-m/%-d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y"),
            *("%d-%b-%y", "%B %-d, %Y", "%A, %-d %B %Y", "%Y%m%d", "%FT%T%.3fZ", "%F %T+01:00"),
            "%-m/%-d/%Y %-I:%M %p",
        ]
    },
    **{layout: written(week, layout) for layout in ["%G-W%V", "%GW%V", "%Gw%-V", "week %-V, %G"]},
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_ordered_by_meaning(run, panel, name):
    spell, frame = SPELLINGS[name], panel.reverse()
    result = run(frame, time=spell(period), treated_from=spell(adoption))
    assert_same_estimates(result, infer(frame))


BERLIN = "Europe/Berlin"


@pytest.mark.parametrize(
    ("time", "treated_from"),
    [
        (period, adoption.cast(pl.Float64)),
        (period, adoption - 0.5),
        (period.cast(pl.String), adoption),
        (period, adoption.cast(pl.Float64).cast(pl.String).str.pad_start(7)),
        (period / 10, (adoption / 10).cast(pl.Float32)),
        (period / 10, adoption * 0.1),
        (day(period), day(adoption).cast(pl.Datetime("ms"))),
        (day(period).cast(pl.Datetime).dt.replace_time_zone(BERLIN), day(adoption)),
        (day(period), day(adoption).cast(pl.Datetime).dt.replace_time_zone("America/Lima")),
        (
            day(period).cast(pl.Datetime).dt.replace_time_zone(BERLIN),
            day(adoption)
            .cast(pl.Datetime)
            .dt.replace_time_zone(BERLIN)
            .dt.convert_time_zone("Asia/Tokyo"),
        ),
        (month(period), written(month, "%b %Y")(adoption)),
        (written(month, "%Ym%-m")(period), month(adoption).dt.month_start()),
        (pl.format("y{}", period), adoption),
        (period.cast(pl.String).cast(pl.Enum(map(str, range(16)))), adoption.fill_null(99)),
        (SPELLINGS["enum"](period), SPELLINGS["enum"](adoption).cast(pl.String).fill_null("never")),
    ],
    ids=lambda _: "",
)
def test_near_types_are_converted(run, panel, time, treated_from):
    assert_same_estimates(run(panel, time=time, treated_from=treated_from), infer(panel))


@pytest.mark.parametrize("code", [float("nan"), float("inf"), 16, 9999, 0, "", "NA", "Never", "0"])
def test_codes_for_never(run, panel, code):
    coded = adoption.cast(pl.String if isinstance(code, str) else type(code)).fill_null(code)
    assert_same_estimates(run(panel, treated_from=coded), infer(panel))


@pytest.mark.parametrize(
    ("time", "treated_from", "never"),
    [
        (period, adoption.fill_null(-1), -1),
        (period, adoption.fill_null(7), 7.0),
        (period, adoption.fill_null(-9).cast(pl.String), -9),
        (period, adoption.cast(pl.String).fill_null("TBD"), "tbd"),
        (period - 1, (adoption - 1).fill_null(0), 0),
        (day(period), day(adoption).fill_null(dt.date(1900, 1, 1)), dt.date(1900, 1, 1)),
        (day(period), day(adoption).fill_null(dt.date(1900, 1, 1)), "1900-01-01"),
        (day(period), day(adoption).fill_null(dt.date(9999, 12, 31)), None),
        (day(period), day(adoption).cast(pl.String).fill_null("0"), None),
    ],
    ids=lambda _: "",
)
def test_a_further_code_for_never(run, panel, time, treated_from, never):
    result = run(panel, time=time, treated_from=treated_from, never_treated=never)
    assert_same_estimates(result, infer(panel))


def test_zero_as_the_first_period_is_settled_by_any_code(run, panel):
    first = pl.when(pl.col("unit") == 1).then(0).otherwise(adoption - 1)
    with pytest.warns(PanelWarning, match="Always-treated"):
        run(panel, time=period - 1, treated_from=first, never_treated=-1)


FIRSTS = after("{}mo", dt.date(2013, 1, 1))


@pytest.mark.parametrize(
    ("time", "treated_from", "message"),
    [
        (period - 1, (adoption - 1).fill_null(0), "never_treated=0"),
        (period + 2000, pl.date(adoption + 2000, 1, 1), "(your expression).dt.year()"),
        (pl.date(period + 2000, 1, 1), adoption + 2000, "pl.date((your expression), 1, 1)"),
        (pl.duration(days=period), adoption, "Convert one"),
        (written(FIRSTS, "%m/%d/%Y")(period), FIRSTS(adoption), "ambiguous as to day and month"),
        (day(period), written(day, "%d/%m/%Y")(adoption), "ambiguous as to day and month"),
        (
            written(month, "%d/%m/%Y")(period),
            written(month, "%m/%d/%Y")(adoption),
            "different orders",
        ),
        (written(day, "%b-%d")(period), day(adoption), "a year or a day"),
        (written(after("{}y", dt.date(1960, 1, 31)), "%d/%m/%y")(period), pl.lit(None), "century"),
        (
            SPELLINGS["enum"](period).cast(pl.String),
            adoption,
            "15 values ('l', 'm', 'n', 'o', 'p', …)",
        ),
        (pl.format("{} days before", period), adoption, "cannot be read"),
        (pl.format("lag_{}", period), adoption, "cannot be read"),
        (period.cast(pl.String).replace("3", "2014-02-30"), adoption, "'2014-02-30'"),
        (period.cast(pl.String).replace("3", "Mar 2014"), adoption, "mixes kinds"),
        (period, adoption.cast(pl.String).fill_null("soon"), "pass it as `never_treated`"),
        (SPELLINGS["enum"](period), pl.lit("a"), "'a', which is not a category"),
        (period / (period < 15), adoption, "infinite period"),
        (pl.concat_list(period), adoption, "Periods must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_refused(run, panel, time, treated_from, message):
    with pytest.raises(PanelError, match=re.escape(message)):
        run(panel, time=time, treated_from=treated_from)


def respelled(panel, labels):
    """Period t as labels[t − 1], in both columns."""
    spelling = dict(enumerate(labels, 1))
    return panel.with_columns(pl.col("period", "treated_from").replace_strict(spelling))


def series(layout, every, first=(2013, 1, 25)):
    dates = pl.select(pl.date(*first).dt.offset_by(pl.format("{}" + every, pl.int_range(15))))
    return dates.to_series().dt.strftime(layout)


@pytest.mark.parametrize(
    "labels",
    [
        series("FY%y", "y", (1993, 1, 1)),
        series("%y", "y", (1993, 1, 1)),
        series("%y/%m/%d", "mo"),
        series("%y.%m.%d", "d"),
        series("%y-%b-%d", "d"),
        series("%m%Y", "mo"),
        series("%d%m%Y", "mo"),
        series("%Y.%-m", "mo"),
        [f"t-{t}" for t in range(15, 0, -1)],
    ],
    ids=lambda labels: labels[0],
)
def test_a_doubtful_order_is_refused(panel, labels):
    with pytest.raises(PanelError, match=r"ambiguous|cannot be read"):
        infer(respelled(panel, labels))


@pytest.mark.parametrize(
    "labels",
    [
        series("%d/%m/%y", "mo"),
        series("%d.%m.%y", "d"),
        series("%d-%b-%y", "w"),
        series("%Y%m", "mo"),
        series("%Y-W%W", "w", (2019, 11, 6)),
        [f"2014-W{week}" for week in range(45, 54)] + [f"2015-W{week}" for week in range(1, 7)],
        [f"{t:02}" for t in range(60, 75)],
    ],
    ids=lambda labels: labels[0],
)
def test_a_sure_order_is_not(panel, labels):
    assert_same_estimates(infer(respelled(panel, labels)), infer(panel))
