"""`backtest`: the whole test again, at earlier dates."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelError

from ..panels import long, quietly

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
PANEL = {"unit": "unit", "time": "period", "outcome": "outcome", "treated": "on"}
LOCKED = PANEL | {"estimator": "locked"}
FIGURES = ["n_cells", "effect", "se", "lower", "upper", "p_value"]


def history(n_periods=100, seed=0):
    y = sales(np.random.default_rng(seed), 24, n_periods)
    return long(y, np.zeros(24, int)).drop("treated_from").with_columns(size=unit + 1)


def with_test(frame, first, last):
    """Two arms, of which one starts three periods later and ends two earlier."""
    late = unit % 2
    on = (unit < 6) & period.is_between(first + 3 * late, last - 2 * late)
    return frame.with_columns(on=on, arm=pl.when(on).then(late))


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "locked"},
        {"estimator": "augmented", "weights": "size", "anticipation": 1},
        {"estimator": "cast", "rank": 2},
    ],
    ids=str,
)
@pytest.mark.parametrize("by", [None, "arm"])
def test_each_row_is_the_same_test_run_by_hand(options, by):
    options = PANEL | options | {"exits": "follow"}
    spoilt = outcome * (1 + 9 * ((unit < 6) & (period >= 81)))
    with quietly():
        fitted = polars_cast.fit(with_test(history().with_columns(spoilt), 81, 92), **options)
        table = fitted.backtest(by, "lift")
        length = 12 + options.get("anticipation", 0)
        for when, earlier in ("just before", length), ("one length earlier", 2 * length):
            past = with_test(history().filter(period <= 92 - earlier), 81 - earlier, 92 - earlier)
            by_hand = polars_cast.fit(past, **options, inference="robust")
            rows = table.filter(when=when)
            expected = by_hand.effects("overall", by=by, scale="lift")
            assert_frame_equal(rows[FIGURES], expected[FIGURES])
            assert rows["start", "end"].row(0) == (93 - earlier - length, 92 - earlier)


@pytest.mark.parametrize(
    ("every", "n_periods", "launch", "year_before"),
    [
        ("d", 420, date(2021, 2, 15), date(2020, 2, 17)),
        ("w", 90, date(2021, 7, 14), date(2020, 7, 15)),
        ("mo", 50, date(2023, 11, 1), date(2022, 11, 1)),
    ],
)
def test_a_year_before_has_the_same_dates_or_weekdays(every, n_periods, launch, year_before):
    moment = pl.date(2020, 1, 1).dt.offset_by(pl.format("{}" + every, period - 1))
    frame = history(n_periods).with_columns(period=moment)
    frame = frame.with_columns(on=(unit < 6) & (period >= launch))
    holed = frame.filter(period != year_before + timedelta(70))
    for each in frame, holed:
        table = polars_cast.backtest(each, **LOCKED)
        assert table["when"].to_list() == ["a year before", "one length earlier", "just before"]
        assert table["start"][0] == year_before


def test_an_earlier_test_fails_it_until_its_periods_are_left_out():
    earlier = (unit < 6) & period.is_between(65, 82)
    frame = history().with_columns(outcome * (1 + 0.3 * earlier), on=(unit < 6) & (period > 86))
    assert polars_cast.backtest(frame, **LOCKED)["joint_p_value"][0] < 0.01
    with quietly():
        cured = polars_cast.backtest(frame, **LOCKED | {"outcome": pl.when(~earlier).then(outcome)})
    assert cured["joint_p_value"][0] > 0.05


@pytest.mark.slow
def test_the_backtests_are_even_where_nothing_happened():
    frames = [history(60, seed).with_columns(draw=seed) for seed in range(60)]
    frame = pl.concat(frames).with_columns(on=(unit < 6) & (period > 53))
    with quietly():
        table = polars_cast.backtest(frame, **LOCKED, over="draw")
    assert 0.42 < table["p_value"].mean() < 0.58
    weighted = pl.col("p_value") * pl.when(when="just before").then(1.5).otherwise(3)
    assert_allclose(
        table["joint_p_value"], table.select(weighted.min().over("draw").clip(0, 1))[:, 0]
    )


def test_every_way_of_calling_it_agrees(pool, tmp_path):
    frame = with_test(history(), 89, 102).with_columns(k=0)
    expected = polars_cast.fit(frame, **LOCKED).backtest("arm")
    both = pl.concat([frame, frame.filter(period > 80).with_columns(k=1)]).lazy()
    query = both.cast_panel.backtest(**LOCKED, by="arm", over="k", strict=False, executor=pool)
    with quietly():
        found = query.collect()
    assert found.schema == query.collect_schema()
    assert_frame_equal(found.filter(k=0).drop("k", "error"), expected)
    assert "needs outcomes in at least 18 periods" in found.filter(k=1)["error"].item()
    with polars_cast.fit_partitioned(frame, tmp_path, **LOCKED, memory_budget=500_000) as parted:
        assert_frame_equal(parted.backtest("arm"), expected)


def test_too_short_a_history_is_refused():
    frame = history(40).with_columns(on=(unit < 6) & (period > 22))
    with pytest.raises(PanelError, match="use `placebo`") as caught:
        polars_cast.fit(frame, **LOCKED).backtest()
    assert caught.value.code == "too_little_history"


@pytest.mark.parametrize("by", [None, "arm"])
def test_the_chart_has_the_backtests_and_the_real_effect(by):
    from ..report.plot.test_plot import data, drawn

    fitted = polars_cast.fit(with_test(history(), 89, 102), **LOCKED)
    chart = fitted.plot.backtest(by)
    tables = fitted.backtest(by), fitted.effects("overall", by=by)
    expected = pl.concat(table["effect"] for table in tables)
    assert_allclose(data(chart)["effect"].sort(), expected.sort())
    assert "Just before: 77 to 88" in drawn(chart)
