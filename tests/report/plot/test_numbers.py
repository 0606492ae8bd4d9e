"""A chart's numbers are the tables', and nothing that matters is hidden."""

import numpy as np
import polars as pl
import pytest

import polars_cast
from polars_cast import PanelError, PanelWarning, simulate

from ...panels import fit, quietly
from .test_plot import Tags, charts, data, drawn

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
CAVEAT = "not a test of an effect"


def words(chart):
    return Tags(drawn(chart)).text


@pytest.fixture(scope="module")
def positive(panel):
    return panel.with_columns(outcome + 50, size=unit * 10, half=unit % 2)


@pytest.mark.parametrize("estimator", ["cast", "augmented"])
@pytest.mark.parametrize("per", ["period", "event_time"])
def test_paths_are_the_weighted_tables(positive, estimator, per):
    fitted = fit(positive, estimator=estimator, weights="size")
    shown = data(fitted.plot.paths(per)).filter("treated")
    means = fitted.effects(per, scale="weighted_mean")
    running = fitted.effects(per, scale="total", cumulative=True)
    np.testing.assert_allclose(shown["x", "effect", "lower"], means[per, "effect", "lower"])
    np.testing.assert_allclose(shown["total", "total_upper"], running["effect", "upper"])
    np.testing.assert_allclose(shown["observed"] - shown["counterfactual"], means["effect"])


def test_paths_before_adoption_are_the_fitted_rows(panel):
    fitted = fit(panel, estimator="augmented")
    rows = fitted.fitted().filter(pl.col("treated_from").is_not_null(), period < 12)
    means = rows.group_by("period").agg(pl.col("outcome", "fitted").mean()).sort("period")
    shown = data(fitted.plot.paths("period")).filter(~pl.col("treated")).drop_nulls("fitted")
    plain = shown.select("x", pl.col("observed", "fitted") - pl.col("shift"))
    np.testing.assert_allclose(plain, means.drop_nulls())


@pytest.mark.parametrize("scale", ["mean", "weighted_mean", "total", "lift"])
def test_a_placebo_is_drawn_by_group_on_every_scale(positive, scale):
    fitted = fit(positive, estimator="augmented", weights="size")
    shown = data(fitted.plot.effects("event_time", by="half", scale=scale, placebo=2))
    before = fitted.placebo(2, by="half", scale=scale)
    after = fitted.effects("event_time", by="half", scale=scale)
    np.testing.assert_allclose(shown["effect"], [*before["effect"], *after["effect"]])


@pytest.mark.parametrize("cumulative", [False, True])
def test_an_event_study_counts_its_units(panel, cumulative):
    fitted = fit(panel)
    shown = data(fitted.plot.effects("event_time", cumulative=cumulative))
    assert shown["count"].to_list() == fitted.effects("event_time")["n_cells"].to_list()


def test_exits_are_drawn(panel):
    on = period.is_between(pl.col("treated_from"), pl.col("treated_from") + 1).fill_null(False)
    fitted = fit(panel, treated_from=None, treated=on, exits="follow")
    lingering = fitted.effects("exit_time")
    np.testing.assert_allclose(data(fitted.plot.effects("exit_time"))["upper"], lingering["upper"])
    total = data(fitted.plot.paths("period"))["total"].drop_nulls()[-1]
    assert total == pytest.approx(fitted.effects("overall", scale="total")["effect"].item())
    states = data(fitted.plot.adoption())["state"]
    assert (states == "no longer treated").sum() == lingering["n_cells"].sum()


def test_checks_are_drawn_from_their_tables(panel):
    fitted = fit(panel, estimator="augmented")
    shown, table = data(fitted.plot.robustness()), fitted.robustness()
    np.testing.assert_allclose(shown["effect", "lower"], table["effect", "lower"])
    weights = dict(fitted.control_weights().rows())
    for label, weight in data(fitted.plot.control_weights()).rows():
        assert weight == pytest.approx(weights[int(label)])


def test_power_is_drawn_by_length_and_group(positive):
    table = positive.filter(period < 12).cast_panel.power(
        unit="unit", time="period", outcome="outcome", test=unit < 7, periods=[1, 2], over="half"
    )
    chart = table.lazy().cast_panel.plot_power()
    np.testing.assert_allclose(data(chart)["mde_lift"], table["mde_lift"])
    assert "Smallest lift" in words(chart)
    with pytest.raises(PanelError, match=r"Call `power"):
        polars_cast.plot_power(positive)


@pytest.mark.parametrize("inference", ["cast", "cast_hc3", "robust"])
def test_the_papers_intervals_say_that_they_are_no_test(panel, inference):
    fitted = fit(panel, inference=inference)
    plot = fitted.plot
    for chart in plot.paths(), plot.units(1), plot.effects(), plot.heatmap(), plot.robustness():
        assert (CAVEAT in str(chart.title.subtitle)) == (inference != "robust")
    assert (CAVEAT in repr(fitted)) == (inference != "robust")


def test_thinning_keeps_a_spike():
    frame = simulate(12, 20_000, n_cohorts=1)
    who = frame.drop_nulls()["unit"][0]
    spiked = frame.with_columns(outcome + 500 * ((unit == who) & (period == 19_123)))
    with quietly():
        plot = fit(spiked, rank=2).plot
    for chart, field in (plot.units(who), "observed"), (plot.paths(), "effect"):
        assert data(chart).sort(field, nulls_last=False)["x"][-1] == 19_123
    assert data(plot.effects()).sort("effect")["x"][-1] == 19_123
    assert "in 19123" in words(plot.heatmap())


def test_one_wild_unit_does_not_set_the_heatmaps_colours(panel):
    who = panel.drop_nulls()["unit"][0]
    wild = ((unit == who) & (period >= pl.col("treated_from"))).fill_null(False)
    with quietly():
        chart = fit(panel.with_columns(outcome + 1000 * wild)).plot.heatmap()
    assert chart.to_dict()["layer"][0]["encoding"]["color"]["scale"]["domain"][1] < 10
    assert f"for unit {who} in" in words(chart)


def test_a_long_history_leaves_room_for_the_treated_periods():
    frame = simulate(20, 400).with_columns(treated_from=pl.when(unit < 3).then(391))
    plot = fit(frame, rank=2).plot
    assert data(plot.paths())["treated"].mean() >= 0.25
    assert data(plot.units(1, history=390)).height == 400


def test_pooled_rows_are_named_by_cohort():
    frame = simulate(1000, 20, n_cohorts=2)
    names = data(fit(frame, rank=2).plot.adoption())["who"].str.split(",").list.first()
    assert set(names) == {*frame["treated_from"].drop_nulls().cast(str), "never treated"}


def test_every_chart_is_drawn_under_the_augmented_estimator(positive):
    fitted = fit(positive, estimator="augmented", weights="size", cluster=unit // 2)
    assert all(words(chart) for chart in charts(fitted, 1))


def test_the_display_leads_with_the_answer(positive, panel):
    fitted = fit(positive, estimator="augmented")
    answer = repr(fitted).splitlines()[1]
    assert f"is {fitted.effects('overall')['effect'].item():.3g} (" in answer
    assert f"lift of {100 * fitted.effects('overall', scale='lift')['effect'].item():.3g}" in answer
    assert "population" not in repr(fitted)
    assert "null" not in repr(fitted)
    assert "population effect" in repr(fit(positive, weights="size"))
    centred = panel.with_columns(outcome - outcome.median())
    assert "lift" not in repr(fit(centred, estimator="augmented"))


@pytest.mark.parametrize(("per", "start"), [("period", 10), ("event_time", 0)])
def test_treatment_starts_where_it_does_though_outcomes_are_missing(panel, per, start):
    frame = panel.filter((unit > 5) | ~period.is_in([10, 11]))
    with pytest.warns(PanelWarning, match="10 treated cells"):
        fitted = fit(frame, treated_from=pl.when(unit <= 5).then(10))
    shown = data(fitted.plot.paths(per))
    assert shown.filter("marked")["x"].to_list() == [start]


def test_every_spell_is_marked(panel):
    on = (unit <= 5) & period.is_in([8, 9, 13, 14])
    plot = fit(panel, treated_from=None, treated=on, exits="follow").plot
    for chart in plot.paths(), plot.units(1):
        assert data(chart).filter("marked")["x"].to_list() == [8, 10, 13, 15]


def test_anticipation_is_said(panel):
    fitted = fit(panel, anticipation=2)
    assert "2 periods of anticipation" in repr(fitted)
    for chart in fitted.plot.paths(), fitted.plot.adoption(), fitted.plot.heatmap():
        assert "2 periods before adoption" in words(chart)


def test_a_check_with_no_result_is_still_drawn(panel):
    fitted = fit(panel, treated_from=pl.when(unit <= 5).then(4), rank=2)
    assert "3 factors: no result" in words(fitted.plot.robustness())


def test_months_as_codes_are_evenly_spaced(panel):
    months = {x: 202200 + pl.col(x) + 88 * (pl.col(x) > 12) for x in ("period", "treated_from")}
    encoding = fit(panel.with_columns(**months)).plot.effects().to_dict()["layer"][1]["encoding"]
    assert encoding["x"]["scale"]["domain"] == ["202212", "202301", "202302", "202303"]


def test_panels_follow_their_keys_order(panel):
    chart = fit(panel).plot.effects(by=(unit % 3 * 5).alias("part"))
    assert chart.to_dict()["facet"]["sort"] == ["0", "5", "10"]


def test_one_power_table_is_one_line():
    table = pl.DataFrame(
        {"periods": [1, 2], "se": 1.0, "mde": 2.0, "mde_lift": None, "cost": [3, 4]}
    )
    assert "Smallest mean effect" in words(chart := polars_cast.plot_power(table))
    assert set(data(chart)["panel"]) == {""}


def test_stacked_power_tables_get_a_panel_each():
    table = pl.DataFrame({"periods": [1, 2] * 2, "se": 1.0, "mde": 2.0, "mde_lift": 0.1})
    with pytest.raises(PanelError, match="tells the designs apart"):
        polars_cast.plot_power(table)
    chart = polars_cast.plot_power(table.with_columns(cities=pl.Series([3, 3, 6, 6])))
    assert set(data(chart)["panel"]) == {"3", "6"}


def test_a_logged_lift_is_drawn_and_named(positive):
    fitted = fit(positive, outcome=outcome.log(), logged=True, estimator="augmented")
    chart = fitted.plot.effects(scale="lift")
    np.testing.assert_allclose(data(chart)["effect"], fitted.effects()["effect"].exp() - 1)
    assert "with the logarithm undone" in words(chart)


@pytest.mark.parametrize("effect", [0.0, 3.0])
def test_planned_looks_show_the_decision(effect):
    fitted = fit(simulate(30, 40, effect=effect, n_cohorts=1), estimator="locked")
    looks = {"cumulative": True, "planned": 12}
    table = fitted.effects(**looks)
    chart = fitted.plot.effects(**looks)
    np.testing.assert_allclose(data(chart)["lower"], table["lower"])
    first = table.filter("decided")["period"].min()
    assert (f"decided at {first}," if effect else "Not decided") in words(chart)


def test_the_event_study_is_its_table_and_the_older_chart_points_to_it(positive):
    fitted = fit(positive, estimator="augmented")
    chart = fitted.plot.event_study(3, by="half", simultaneous=True)
    table = fitted.event_study(3, by="half", simultaneous=True)
    np.testing.assert_allclose(data(chart)["x", "lower"], table["event_time", "lower"])
    assert "lags can differ" in words(chart)
    assert "use the event study chart" in words(fitted.plot.effects("event_time", placebo=2))


def test_lags_that_would_flatten_the_event_study_are_cut_unless_asked_for():
    noise = pl.when(period > 17).then(100 * (unit * period).sin()).otherwise(0)
    with quietly():
        frame = simulate(40, 20, n_cohorts=1).with_columns(outcome + noise)
        fitted = fit(frame, estimator="augmented", rank=0)
    assert "Event times from 3 on are too uncertain" in words(fitted.plot.event_study())
    assert data(fitted.plot.event_study(lags=5))["x"].max() == 5
