"""`event_study`: leads and lags from one refit, measured from event time −1."""

import warnings

import numpy as np
import polars as pl
import pyfixest
import pytest
from event_study import DID, last_cohort_as_controls, peers_event_study, rollout, spending_draw
from numpy.testing import assert_allclose

from polars_cast import PanelError, PanelWarning, simulate

from ..panels import fit, long, quietly

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
since = period - pl.col("treated_from")
ESTIMATORS = [
    {"inference": "robust", "rank": 2},
    *({"estimator": name} for name in ("augmented", "seasonal", "locked")),
]


@pytest.fixture(scope="module")
def staggered():
    frame = simulate(60, 20, n_cohorts=3, seed=4)
    return frame.with_columns(outcome + 30, size=unit % 5 + 1, state=unit % 15, arm=unit % 2)


@pytest.mark.parametrize("leads", [3, 20])
def test_it_is_the_usual_regression(leads):
    frame = simulate(40, 12, n_cohorts=1, seed=2).with_columns(since=since.fill_null(-1))
    with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
        model = pyfixest.feols("outcome ~ i(since, ref=-1) | unit + period", frame.to_pandas())
    table = fit(frame, **DID).event_study(leads)
    assert table["event_time"][0] == max(-leads, frame["since"].min())
    assert table.filter(event_time=-1)["effect", "se", "p_value"].row(0) == (0, 0, None)
    others = table.filter(pl.col("event_time") != -1)
    assert_allclose(others["effect"], model.coef().to_numpy()[-others.height :], atol=1e-8)


@pytest.mark.parametrize("name", ["mpdta", "hospital"])
def test_it_is_the_peers_with_never_treated_controls(shared, name):
    frame = rollout(name)
    with warnings.catch_warnings(action="ignore"):
        table = fit(frame, **DID).event_study()
        theirs = peers_event_study(last_cohort_as_controls(frame), "never_treated")
    assert_allclose(table["event_time", "effect"], theirs["event_time", "effect"], atol=1e-8)


@pytest.mark.slow
def test_the_standard_errors_on_heavy_tailed_spending(shared):
    with quietly():
        cohorts = fit(rollout("hospital"), **DID).effects("cohort")
        design = "people drawn from all cohorts"
        draws = pl.DataFrame(spending_draw(design, np.random.default_rng(n)) for n in range(200))
    assert cohorts["se"][-1] == pytest.approx(1410, rel=0.03)
    assert 0.85 < draws["se"].median() / draws["effect"].std() < 1.15


@pytest.mark.parametrize(
    "options", [*ESTIMATORS, {"estimator": "augmented", "cluster": "state"}], ids=str
)
def test_each_row_is_a_contrast_of_a_fit_moved_by_hand(staggered, options):
    frame = staggered.filter(((unit * 7 + period) % 23 > 0) | since.is_in([-1]).fill_null(False))
    moved = {"treated_from": pl.col("treated_from") - 3, "weights": "size"}
    with quietly():
        table = fit(frame, **options, weights="size").event_study(3, by="arm", scale="total")
        early = fit(frame, **options | moved)
    for event_time, arm in (-3, 0), (-2, 1), (0, 0), (3, 1):
        is_member = (since == event_time).any().over("unit") & (pl.col("arm") == arm)
        sign = ((since == event_time).cast(int) - (since == -1).cast(int)).fill_null(0)
        expected = early.contrast(pl.col("size") * sign * is_member)
        row = table.filter(event_time=event_time, arm=arm)
        assert_allclose(row["effect", "se"], expected["effect", "se"], rtol=1e-6)
        assert row["n_units"].item() * 2 == expected["n_cells"].item()


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_a_short_history_keeps_its_lags_and_the_leads_that_it_has(staggered, options):
    adoption = pl.when(unit < 7).then(6).otherwise("treated_from")
    with quietly():
        fitted = fit(staggered.with_columns(treated_from=adoption), **options)
    table = fitted.event_study(8)
    assert table.filter(pl.col("event_time") >= 0)["n_cells"].equals(
        fitted.effects("event_time")["n_cells"]
    )
    n_units = dict(table["event_time", "n_units"].rows())
    assert n_units[-8] + 6 == n_units[-5] + 6 == n_units[-2] == n_units[0]


@pytest.mark.parametrize("options", ESTIMATORS, ids=str)
def test_a_lead_does_not_fit_its_own_unit(staggered, options):
    bumped = staggered.with_columns(outcome + 5 * (since == -3).fill_null(False))
    with quietly():
        before, after = (fit(frame, **options).event_study(4) for frame in (staggered, bumped))
    assert_allclose(
        after["effect"] - before["effect"], 5 * (before["event_time"].to_numpy() == -3), atol=1e-8
    )


def test_a_balanced_window_keeps_its_units(staggered):
    fitted = fit(staggered, estimator="augmented")
    table = fitted.event_study(2, 3, balanced=True)
    assert table["event_time"].to_list() == [-2, -1, 0, 1, 2, 3]
    assert set(table["n_units"]) == {staggered.filter(since == 3).height}
    with pytest.raises(PanelError, match="fewer `leads` or `lags`"):
        fitted.event_study(2, 9, balanced=True)


def test_a_lift_is_of_the_counterfactual_that_the_row_implies(staggered):
    fitted = fit(staggered, estimator="augmented")
    total, lift = (fitted.event_study(scale=scale)["effect"][-2] for scale in ("total", "lift"))
    observed = staggered.filter(since == staggered.select(since.max() - 1).item())["outcome"].sum()
    assert lift == pytest.approx(total / (observed - total))


def test_exits_and_anticipation(staggered):
    on = since.is_between(0, 1 + unit % 2).fill_null(False)
    options = {"treated_from": None, "treated": on, "exits": "follow", "anticipation": 1}
    fitted = fit(staggered, estimator="augmented", **options)
    table = fitted.event_study(3)
    assert table.filter(se=0)["event_time"].to_list() == [-2]
    assert table[2:]["event_time", "n_cells"].equals(fitted.effects("event_time")[:, :2])
    with pytest.raises(PanelError, match="at least 2"):
        fitted.event_study(1)


def test_a_unit_without_a_baseline_is_named(staggered):
    first = staggered.filter(since == -1)["unit"].min()
    with quietly():
        fitted = fit(staggered.filter((unit != first) | (since != -1)), estimator="augmented")
    with pytest.warns(PanelWarning, match=rf"event study leaves out .* 1 unit \({first}\)"):
        fitted.event_study()


@pytest.mark.slow
def test_the_joint_test_and_the_band_hold_where_nothing_happened():
    def draw(seed):
        random = np.random.default_rng(seed)
        y = random.normal(size=(40, 12)).cumsum(axis=1) + random.normal(size=(40, 12))
        frame = long(y, random.choice([7, 9, 12, 12], 40))
        with quietly():
            table = fit(frame, **DID).event_study(4, simultaneous=True)
        return table["joint_p_value"][0] < 0.05, not (table["lower"] * table["upper"] <= 0).all()

    rejects, misses = np.mean([draw(seed) for seed in range(150)], axis=0)
    assert 0.01 < rejects < 0.1
    assert 0.01 < misses < 0.1


def test_what_has_no_meaning_is_refused(staggered):
    with pytest.raises(PanelError, match='inference="robust"'):
        fit(staggered).event_study()
    with pytest.raises(PanelError, match="one group in all of its treated periods"):
        fit(staggered, **DID).event_study(by=period % 2)
