"""A bad load is named and listed, its cure works, and an effect is not taken for one."""

import dirty_designs as designs
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelWarning

from ..panels import NAMES, fit, long, quietly

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}


def listed(frame, **arguments):
    with quietly():
        return fit(frame, rank=1, **arguments).outliers()


@pytest.mark.parametrize("load", designs.BAD_LOADS)
def test_the_bad_cells_are_listed_and_no_others(load):
    n_spoilt = n_found = n_sound = 0
    for seed in range(8):
        frame = designs.bad_load(designs.BAD_LOADS[load], np.random.default_rng(seed)).frame
        cells = frame.join(listed(frame), on=["unit", "period"], how="semi")["spoilt"]
        n_spoilt += frame["spoilt"].sum()
        n_found += cells.sum()
        n_sound += (~cells).sum()
    assert n_found >= 0.9 * n_spoilt
    assert n_sound <= 1


@pytest.mark.parametrize("load", designs.BAD_LOADS)
def test_the_cure_in_the_warning_restores_the_lift(load):
    frame = designs.bad_load(designs.BAD_LOADS[load], np.random.default_rng(0)).frame
    with pytest.warns(PanelWarning) as caught:
        fit(frame, estimator="seasonal")
    message = str(caught[0].message)
    if "last" in load:
        first = frame.filter("spoilt")["period"].min()
        assert f"Filter out the rows from {first} on" in message
        cured = fit(frame.filter(period < first), estimator="seasonal")
    else:
        assert 'pass outliers="drop"' in message
        with quietly():
            cured = fit(frame, estimator="seasonal", outliers="drop")
    lift = cured.effects("overall", scale="lift").row(0, named=True)
    assert lift["effect"] == pytest.approx(0.05, abs=0.025)
    assert lift["upper"] - lift["lower"] < 0.08


@pytest.mark.parametrize("days", [1, 2, 3, 14])
@pytest.mark.parametrize("n_treated", [1, 8])
@pytest.mark.parametrize("lift", [-0.7, -0.3, 1.0])
def test_an_effect_is_no_partial_load(lift, n_treated, days):
    sales = designs.daily_sales(np.random.default_rng(days), 40)
    assert listed(long(*designs.with_campaign(sales, n_treated, lift, days))).is_empty()


def test_nor_is_the_end_of_one():
    sales = designs.daily_sales(np.random.default_rng(0), 40)
    frame = long(sales, np.zeros(40, int)).with_columns(on=(unit < 2) & period.is_between(50, 83))
    frame = frame.with_columns(outcome * (1 + pl.col("on")))
    assert listed(frame, treated_from=None, treated="on", exits="follow").is_empty()


def test_a_panel_that_ends_on_a_day_when_all_are_always_closed_is_sound():
    sales = designs.daily_sales(np.random.default_rng(0), 40)
    sales[:, 6::7] = 0
    assert listed(long(*designs.with_campaign(sales, 6, 0))).is_empty()


def test_buckets_find_the_same(tmp_path):
    spoil = designs.BAD_LOADS["a last day that is half loaded in five units"]
    frame = designs.bad_load(spoil, np.random.default_rng(0)).frame
    on_disk = polars_cast.fit_partitioned(frame, tmp_path, **NAMES, memory_budget=500_000)
    with pytest.warns(PanelWarning, match="not fully loaded"), on_disk as parts:
        assert_frame_equal(parts.outliers(), listed(frame))


def test_plans_name_trailing_zeros():
    history = long(designs.daily_sales(np.random.default_rng(0), 20), np.zeros(20, int))
    history = history.with_columns(outcome * (period <= 74))
    with pytest.warns(PanelWarning, match="200 cells .* Filter out the rows from 75 on"):
        polars_cast.design(history, **PANEL, periods=14, n_units=3, top=1)
    with pytest.warns(PanelWarning) as caught:
        polars_cast.power(history, **PANEL, periods=14, test=unit < 3, estimator="seasonal")
    assert "Filter out the rows from 75 on" in str(caught[0].message)
