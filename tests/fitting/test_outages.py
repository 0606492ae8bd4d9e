"""Outages are found, named and dropped on request, and ordinary lows are left alone."""

import numpy as np
import polars as pl
import pytest
from dirty_designs import daily_sales, outage_before_launch, with_campaign
from polars.testing import assert_frame_equal

from polars_cast import PanelError, PanelWarning, fit_partitioned, infer_partitioned, simulate

from ..panels import NAMES, assert_same_estimates, fit, infer, long, quietly

FRAME = outage_before_launch(np.random.default_rng(0)).frame
OUT = (pl.col("unit") < 2) & pl.col("period").is_between(64, 70)
WITH_GAPS = FRAME.with_columns(outcome=pl.when(~OUT).then("outcome"))


def suspects(outcome, start, **arguments):
    with quietly():
        return fit(long(outcome, start), rank=1, **arguments).outliers()


def test_a_week_of_zeros_is_named_and_listed():
    with pytest.warns(
        PanelWarning, match=r"14 cells \(unit [01] from 64 to 70: 0, .*outliers=\"drop\""
    ):
        table = fit(FRAME, estimator="augmented").outliers()
    assert table.columns == ["unit", "period", "outcome", "expected", "treated"]
    assert_frame_equal(table[:, :3], FRAME.filter(OUT)[:, :3])
    sound = outage_before_launch(np.random.default_rng(0), share=1).frame.filter(OUT)["outcome"]
    np.testing.assert_allclose(table["expected"], sound, rtol=0.2)
    assert not table["treated"].any()


@pytest.mark.parametrize("estimator", ["cast", "augmented", "seasonal"])
@pytest.mark.parametrize("missing", ["fill", "drop"])
def test_dropped_cells_are_gaps(run, estimator, missing):
    arguments = {"estimator": estimator, "missing": missing}
    with quietly():
        dropped = run(FRAME, outliers="drop", **arguments)
        assert_same_estimates(dropped, infer(WITH_GAPS, **arguments))
    assert dropped["outcome"].equals(FRAME["outcome"])


def test_dropping_restores_the_lift_and_keeps_the_list():
    with quietly():
        kept = fit(FRAME, estimator="augmented")
        dropped = fit(FRAME, estimator="augmented", outliers="drop")
        with pytest.raises(PanelError, match=r"14 untreated cells.*outliers="):
            fit(FRAME, outliers="drop", missing="raise")
    assert dropped.effects("overall", scale="lift")["effect"][0] == pytest.approx(0.05, abs=0.02)
    assert_frame_equal(dropped.outliers(), kept.outliers())


def test_a_treated_cell_is_listed_and_never_dropped():
    outcome, start = with_campaign(daily_sales(np.random.default_rng(1), 30), 5, 0.05)
    outcome[3, 75:77] = 0
    with pytest.warns(PanelWarning, match="still counts 2 suspect treated cells"):
        fitted = fit(long(outcome, start), estimator="augmented", outliers="drop")
    assert fitted.outliers()["unit", "period", "treated"].rows() == [(3, 76, True), (3, 77, True)]
    assert fitted.effects("overall")["n_cells"].item() == 70


def test_buckets_and_groups_drop_the_same(tmp_path):
    arguments = NAMES | {"estimator": "augmented", "outliers": "drop"}
    grouped = arguments | {"over": (pl.col("unit") % 2).alias("half")}
    with quietly():
        whole = fit(FRAME, **arguments)
        with fit_partitioned(FRAME, tmp_path / "a", **arguments, memory_budget=500_000) as parts:
            assert_frame_equal(parts.outliers(), whole.outliers())
            assert_frame_equal(parts.effects(), whole.effects())
        result = infer_partitioned(FRAME, tmp_path / "b", **grouped, memory_budget=500_000)
        assert_same_estimates(result.collect().sort("unit", "period"), infer(FRAME, **grouped))


@pytest.mark.parametrize(
    ("n_units", "n_days", "length", "logged"),
    [(40, 84, 1, False), (10, 20, 4, False), (600, 12, 2, False), (20, 84, 3, True)],
)
def test_falls_to_a_tenth_are_found(n_units, n_days, length, logged):
    hits = 0
    for seed in range(30):
        random = np.random.default_rng(seed)
        sales = daily_sales(random, n_units, n_days)
        outcome, start = with_campaign(sales, 3, 0.05, days=n_days // 6)
        unit = random.integers(3, n_units)
        first = random.integers(n_days - length + 1)
        outcome[unit, first : first + length] /= 10
        table = suspects(np.log(outcome) if logged else outcome, start, logged=logged)
        planted = [(unit, first + 1 + day) for day in range(length)]
        hits += table["unit", "period"].rows() == planted
    assert hits >= 27


def test_a_closure_for_most_of_the_history_is_found():
    outcome, start = with_campaign(daily_sales(np.random.default_rng(2), 20), 3, 0)
    outcome[9, 30:] = 0
    assert suspects(outcome, start)["period"].to_list() == list(range(31, 85))


def on_days(days, factor, units=slice(None)):
    def change(sales, random):
        sales[units, days] *= factor
        return sales

    return change


@pytest.mark.parametrize(
    ("change", "lift"),
    [
        pytest.param(lambda sales, random: random.poisson(sales / 1000), 0, id="small counts"),
        pytest.param(lambda sales, random: random.poisson(sales / 200) * 9.99, 0, id="few orders"),
        pytest.param(on_days([20, 77], 0), 0, id="a holiday"),
        pytest.param(on_days([20, 77], 0.05), 0, id="a quiet holiday"),
        pytest.param(on_days(slice(6, None, 7), 0, slice(9)), 0, id="some close on Sundays"),
        pytest.param(lambda sales, random: sales, 9, id="a tenfold effect"),
        pytest.param(lambda sales, random: sales, -0.97, id="an effect that ends sales"),
    ],
)
def test_ordinary_lows_are_not_suspect(change, lift):
    flagged = 0
    for seed in range(20):
        random = np.random.default_rng(seed)
        sales = change(daily_sales(random, 40), random)
        flagged += not suspects(*with_campaign(sales, 6, lift)).is_empty()
    assert flagged <= 1


def test_simulated_panels_are_seldom_suspect():
    with quietly():
        tables = [fit(simulate(seed=seed), rank=2).outliers() for seed in range(60)]
    assert sum(not table.is_empty() for table in tables) <= 3


def test_the_outages_in_geolifts_data(shared):
    frame = pl.read_csv(shared / "studies" / "geolift.csv")
    columns = {"time": "time", "treated_from": None, "treated": "treated"}
    with pytest.warns(PanelWarning):
        fitted = fit(frame, **columns, estimator="augmented", outliers="drop")
    cities = {"honolulu", "las vegas", "los angeles", "saint paul", "san antonio"}
    assert set(fitted.outliers()["unit"]) == cities
    assert fitted.effects("overall", scale="lift")["effect"][0] == pytest.approx(0.076, abs=0.001)


def test_a_larger_panel_needs_a_clearer_fall():
    """One unit's noise is 12%, so a fall to a tenth is some seven standard deviations."""
    listed = {}
    for n_units in 40, 10_000:
        outcome, start = with_campaign(daily_sales(np.random.default_rng(0), n_units), 3, 0)
        outcome[9] *= 1 + 0.065 * (-1) ** np.arange(84)
        outcome[9, 30] /= 10
        listed[n_units] = suspects(outcome, start)["unit", "period"].rows()
    assert listed == {40: [(9, 31)], 10_000: []}


def test_where_dips_are_common_a_deeper_one_is_ordinary():
    outcome, start = with_campaign(daily_sales(np.random.default_rng(0), 40, noise=0.09), 3, 0)
    outcome[9, 30] /= 10
    assert suspects(outcome, start)["unit", "period"].rows() == [(9, 31)]
    outcome[20:, :70][np.random.default_rng(1).random((20, 70)) < 0.06] *= 0.35
    assert suspects(outcome, start).is_empty()
