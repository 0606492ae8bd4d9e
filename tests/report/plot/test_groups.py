"""Charts with a panel for each group, and those of planned tests."""

import numpy as np
import polars as pl
import pytest

from polars_cast import PanelError, plot_power, simulate

from ...analyses.test_arms import two_arms
from ...panels import fit
from .test_names import WORDS, seen
from .test_plot import HOSTILE, data, drawn

pytestmark = pytest.mark.slow

unit, period = pl.col("unit"), pl.col("period")


def said(chart):
    return " ".join(seen(chart))


@pytest.fixture(scope="module")
def frame():
    """The arms start apart, and are named on their treated rows alone."""
    start = pl.col("treated_from") + (unit > 3) + (unit > 5)
    named = two_arms().with_columns(treated_from=start, size=unit * 10)
    return named.with_columns(arm=pl.when(period >= pl.col("treated_from")).then("arm"))


@pytest.mark.parametrize(
    ("estimator", "per"), [("cast", "period"), ("augmented", "event_time"), ("seasonal", "period")]
)
def test_each_group_has_its_own_effects_and_history(frame, per, estimator):
    fitted = fit(frame, estimator=estimator, weights="size")
    shown = data(fitted.plot.paths(per, by="arm"))
    means = fitted.effects(per, by="arm", scale="weighted_mean")
    totals = fitted.effects(per, by="arm", scale="total", cumulative=True)
    rows = frame.with_columns(event_time=period - pl.col("treated_from"))
    assert set(shown["panel"]) == {0, 1}
    for panel, (arm, units) in enumerate({"radio": range(4, 8), "tv": range(1, 4)}.items()):
        after = shown.filter(panel=panel, treated=True)
        ends = ["effect", "lower", "upper"]
        np.testing.assert_allclose(after[ends], means.filter(arm=arm)[ends])
        running = after["total", "total_lower", "total_upper"]
        np.testing.assert_allclose(running, totals.filter(arm=arm)[ends])

        start = after["x"][0]
        history = rows.filter(unit.is_in(units), pl.col(per) < start)
        mean = pl.col("outcome").dot("size") / pl.col("size").sum()
        expected = history.group_by(per).agg(mean).sort(per)["outcome"]
        before = shown.filter(panel=panel, treated=False)
        np.testing.assert_allclose(before["observed"] - before["shift"], expected)
        assert shown.filter(panel=panel, marked=True)["x"].to_list() == [start]


def test_a_unit_in_several_groups_is_not_passed_over(frame):
    plot = fit(frame, rank=2).plot
    assert "In several groups" not in said(plot.paths(by="arm"))
    assert "while treated: 7 units" in said(plot.paths(by=(period > 18).alias("late")))


def test_a_unit_keeps_its_group_after_an_exit(frame):
    is_on = pl.col("arm").is_not_null() & (period < 19)
    ending = frame.with_columns(on=is_on, arm=pl.when(is_on).then("arm"))
    fitted = fit(ending, treated_from=None, treated="on", exits="follow", rank=2)
    last = data(fitted.plot.paths("period", by="arm")).filter(x=20)
    assert last["units"].to_list() == [4, 3]
    assert last["total"].null_count() == 2


def test_many_groups_are_cut_to_the_largest():
    plot = fit(simulate(30, 12, seed=1), rank=2).plot
    for chart in plot.paths(by="unit"), plot.robustness(by="unit"):
        assert "The 12 largest of 15 groups are shown." in chart.title.subtitle


@pytest.mark.parametrize("name", ["^.*$", "panel"])
def test_groups_names_stay_text(frame, name):
    arm = pl.col("arm").replace({"tv": HOSTILE, "radio": "constructor"})
    plot = fit(frame.with_columns(arm).rename({"arm": name}), rank=2).plot
    for chart in plot.paths(by=name), plot.robustness(by=name):
        text = said(chart)
        assert "constructor" in text
        assert "</script>" in text
        assert f"by {name}" in text
        assert "</script><img" not in chart.to_html()


def designs():
    rows = [
        {
            "design": design,
            "arm": arm,
            "periods": length,
            "units": [f"{word} {design}" for word in WORDS[arm : arm + 2 * design]],
            "share": 0.1,
            "mde_lift": (0.2 + 0.03 * design + 0.02 * arm) / length**0.5,
        }
        for length in (7, 14, 28)
        for design in (1, 2, 3)
        for arm in (1, 2)
    ]
    lift = pl.col("mde_lift")
    return pl.DataFrame(rows).with_columns(
        mde_lift_lower=0.7 * lift, mde_lift_upper=1.5 * lift, mde_total=1e4 * lift, spend=2e4 * lift
    )


def n_bars(chart):
    return drawn(chart).count('aria-roledescription="rule mark"')


def test_power_has_its_range_if_the_table_does():
    stored = pl.DataFrame({"periods": [1, 2], "se": 1.0, "mde": 2.0, "mde_lift": 0.1})
    ranged = stored.with_columns(mde_lift_lower=0.05, mde_lift_upper=pl.Series([0.2, 0.3]))
    assert n_bars(plot_power(stored)) == 0
    assert n_bars(plot_power(ranged)) == 2
    assert n_bars(plot_power(ranged.head(1))) == 1
    assert n_bars(plot_power(ranged.with_columns(mde_lift=None))) == 0
    unbounded = ranged.with_columns(mde_lift_upper=pl.Series([0.2, np.inf]))
    assert n_bars(plot_power(unbounded)) == 1
    stacked = pl.concat(ranged.with_columns(cities=n) for n in (3, 6))
    assert set(data(plot_power(stacked))["panel"]) == {"3", "6"}


def test_the_best_design_left_has_the_range():
    table = designs()
    assert n_bars(plot_power(table)) == 6
    filtered = plot_power(table.filter((pl.col("design") > 1) | (pl.col("periods") == 28)))
    assert data(filtered).filter(best=True, arm=1)["design"].to_list() == [2, 2, 1]
    with pytest.raises(PanelError, match="nothing to draw"):
        plot_power(table.clear())


def test_one_length_has_a_row_for_each_arm():
    chart = plot_power(designs().filter(periods=14))
    assert n_bars(chart) == 6
    assert "Design 1, arm 1: toString 1, toLocaleString 1" in seen(chart)
    assert "Design 3, arm 1: toString 3, toLocaleString 3, valueOf 3 and 3 more" in seen(chart)


def test_a_design_s_units_stay_text():
    table = designs().head(1).with_columns(units=pl.Series([[{"state": "if", "city": HOSTILE}]]))
    chart = plot_power(table)
    assert "Design 1: if / a.b[0]" in said(chart)
    assert "</script><img" not in chart.to_html()


def test_designs_without_a_lift_show_their_total():
    assert "Smallest total effect" in said(plot_power(designs().with_columns(mde_lift=None)))
