"""The locked estimator: its formulas, and that it works with every option."""

import json

import numpy as np
import polars as pl
import pytest
import size_designs
from market_panels import sales
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelError, PanelWarning
from polars_cast._core.blocks import block
from polars_cast._core.estimators.locked import pool

from ..panels import NAMES, assert_same_estimates, long, matrix, quietly
from ..panels import fit as any_fit
from ..panels import infer as any_infer
from ..reference_locked import LockedReference

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}


def fit(frame, **arguments):
    return any_fit(frame, estimator="locked", **arguments)


def infer(frame, **arguments):
    return any_infer(frame, estimator="locked", **arguments)


def one_cohort(seed=0, n_units=24, n_treated=4, n_periods=70, n_pre=60):
    y = sales(np.random.default_rng(seed), n_units, n_periods)
    return y, np.where(np.arange(n_units) < n_treated, n_pre, n_periods)


def dated(frame, every="d"):
    start = pl.datetime(2024, 1, 1)
    moments = (
        start.dt.offset_by(pl.format("{}" + every, pl.col(name) - 1)).alias(name)
        for name in ("period", "treated_from")
    )
    return frame.with_columns(moments)


@pytest.mark.parametrize(
    ("shape", "seasons", "shift"),
    [
        pytest.param({}, [7], 0, id="a week"),
        pytest.param({}, [], -600, id="signed"),
        pytest.param({"n_periods": 130, "n_pre": 125}, [7, 28], 0, id="two seasons"),
        pytest.param({"n_units": 5}, [7], 0, id="one control"),
        pytest.param(
            {"n_units": 55, "n_treated": 50, "n_periods": 28, "n_pre": 22}, [], 0, id="wide"
        ),
    ],
)
def test_effects_and_standard_errors_equal_the_literal_reference(shape, seasons, shift):
    y, a = one_cohort(**shape)
    treated = a < y.shape[1]
    expected = LockedReference(y + shift, treated, a[0], seasons)
    fitted = fit(long(y + shift, a), season=seasons or 0)
    assert fitted.seasons == seasons
    cells = {name: matrix(fitted.cells(), name)[treated, a[0] :] for name in ("ite", "ite_se")}
    assert_allclose(cells["ite"], expected.ite, rtol=1e-6, atol=1e-6)
    variances = np.outer(np.diag(expected.across_treated), np.diag(expected.across_periods))
    assert_allclose(cells["ite_se"], np.sqrt(variances), rtol=1e-6)

    c = np.random.default_rng(0).normal(size=y.shape)
    frame = long(y + shift, a, c=c)
    table = polars_cast.effects(
        frame,
        "overall",
        **NAMES,
        estimator="locked",
        season=seasons or 0,
        scale="total",
        audit=True,
    )
    assert table["se"].item() == pytest.approx(expected.standard_error(1 + 0 * cells["ite"]))
    assert table["df"].item() == pytest.approx(expected.df)
    contrast = fit(frame, season=seasons or 0).contrast("c")
    assert contrast["se"].item() == pytest.approx(expected.standard_error(c[treated, a[0] :]))


@pytest.fixture(scope="module")
def stores():
    """Staggered over three epochs, with gaps, weights, a price that moves sales, and a trait."""
    random = np.random.default_rng(5)
    y = sales(random, 48, 70)
    n_pre = np.array([30, 30, 33, 44, 44, 49, 62, 62] + [70] * 40)
    price = random.normal(size=y.shape)
    unit = np.indices(y.shape)[0]
    frame = long(y + 30 * price, n_pre, price=price, kind=unit % 2, size=unit % 3 + 1)
    return frame.filter(random.random(frame.height) > 0.04)


EVERYTHING = {"weights": "size", "covariates": ["price", "kind"], "outliers": "drop"}


@pytest.fixture(scope="module")
def staggered(stores):
    with quietly():
        return fit(stores, **EVERYTHING)


@pytest.mark.parametrize("arguments", [{}, EVERYTHING], ids=["gaps", "everything"])
def test_every_route_gives_the_same_numbers(stores, arguments, tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_MOST_UNITS", 20)  # so that the pool is a sample
    with quietly():
        expected = infer(stores, **arguments)
        assert_same_estimates(infer(stores.lazy(), **arguments).collect(), expected)
        two = pl.concat([stores.head(1500).with_columns(g=0), stores.with_columns(g=1)])
        assert_same_estimates(infer(two, **arguments, over="g").filter(g=1), expected)
        stored = polars_cast.infer_partitioned(
            stores.lazy(),
            tmp_path,
            **NAMES,
            **arguments,
            estimator="locked",
            memory_budget=2 * 10**5,
        )
        assert_same_estimates(stored.collect().sort("unit", "period"), expected, 1e-6)
        monkeypatch.setattr(block, "_BLOCK_CELLS", 1)
        monkeypatch.setattr(block, "_FEWEST_BLOCK_UNITS", 5)
        assert_same_estimates(infer(stores, **arguments), expected, 1e-6)


def test_no_treated_outcome_enters_and_the_currency_does_not_matter(stores):
    columns = "counterfactual", "ite_se", "atet_se"
    with quietly():
        expected = infer(stores, **EVERYTHING).select(columns)
        moved = stores.with_columns(outcome - 1e6 * (period >= pl.col("treated_from")))
        assert_frame_equal(infer(moved, **EVERYTHING).select(columns), expected, rel_tol=1e-9)
        in_cents = infer(stores, **EVERYTHING, outcome=outcome * 100).select(columns)
    assert_frame_equal(in_cents / 100, expected, rel_tol=1e-6)


def test_tables_agree_with_each_other(staggered):
    cells = staggered.cells().drop_nulls("ite")
    each_cell = staggered.effects("period", by="unit").sort("unit", "period")
    assert_allclose(each_cell["se"], cells["ite_se"], rtol=1e-7)
    total = staggered.effects("overall", scale="total")["se"].item()
    for per in "unit", "period", "event_time", "cohort":
        covariance = staggered.covariance(per, scale="total")
        assert np.sqrt(covariance.sum()) == pytest.approx(total)
        assert_allclose(np.sqrt(np.diag(covariance)), staggered.effects(per, scale="total")["se"])
    running = staggered.effects(by="kind", scale="total", cumulative=True)
    covariance = staggered.covariance(by="kind", scale="total", cumulative=True)
    assert_allclose(running["se"], np.sqrt(np.diag(covariance)))

    detail = staggered.control_weights(detail=True)
    lent = (detail["weight"] * (detail["outcome"] - detail["adjustment"])).sum()
    assert detail["base"][0] + lent == pytest.approx(cells["counterfactual"].mean())
    history = staggered.fitted().filter(pl.col("treated_from") == 45, period <= 44)
    assert history["residual"].abs().sum() < 0.15 * history["outcome"].sum()
    assert staggered.slopes()["slope"].item() == pytest.approx(30, rel=0.3)


@pytest.mark.slow
def test_it_has_every_check_and_chart(staggered, tmp_path):
    assert "Season: 7 periods" in repr(staggered)
    with quietly():
        checks = staggered.robustness()
        assert staggered.placebo()["joint_p_value"][0] > 0.01
        assert staggered.sensitivity().height == 5
        staggered.report(tmp_path / "page.html")
    assert set(checks["estimator"]) == {"locked", "augmented", "seasonal"}
    assert checks["check"].str.starts_with("without control").any()
    assert checks["error"].null_count() == checks.height
    assert staggered.calibration(draws=2)["draws"].item() == 2
    assert staggered.diagnostics()["fit_error"].head(5).is_not_null().all()
    plot = staggered.plot
    for chart in plot.units([0]), plot.heatmap(), plot.control_weights(), plot.spectrum():
        assert chart.to_dict()["datasets"]


def test_plans_use_it():
    history = long(*one_cohort()).drop("treated_from")
    plan = polars_cast.power(history, **PANEL, test=unit < 4, periods=7, estimator="locked")
    best = polars_cast.design(history, **PANEL, periods=7, n_units=4, top=1, estimator="locked")
    assert 0.02 < best["mde_lift"].item() < 1.5 * plan["mde_lift"].item() < 0.3


@pytest.mark.parametrize(
    ("every", "n_periods", "seasons"),
    [
        ("h", 200, [24, 168]),
        ("d", 70, [7]),
        ("d", 400, [7, 364]),
        ("w", 80, [52]),
        ("mo", 70, [12]),
    ],
)
def test_seasons_come_from_the_calendar_if_the_history_is_longer(every, n_periods, seasons):
    frame = dated(long(*one_cohort(n_periods=n_periods, n_pre=n_periods - 10)), every)
    fitted = fit(frame)
    assert (fitted.season, fitted.seasons) == (seasons[0], seasons)
    table = polars_cast.effects(frame, "overall", **NAMES, estimator="locked", audit=True)
    assert json.loads(table["settings"].item())["seasons"] == seasons


def test_a_file_of_weekdays_keeps_each_units_week():
    frame = dated(long(*one_cohort(n_periods=98, n_pre=84))).filter(period.dt.weekday() <= 5)
    fitted = fit(frame)
    assert fitted.season == 5
    assert_frame_equal(fit(frame, season=5).effects(), fitted.effects())
    errors = [each.cells()["ite"].std() for each in (fitted, fit(frame, season=0))]
    assert errors[0] < 0.7 * errors[1]


def test_a_short_history_says_how_much_is_needed():
    with pytest.warns(PanelWarning, match="has 6 periods before .* at least 20 periods"):
        assert fit(long(*one_cohort(n_periods=10, n_pre=6))).effects()["se"].is_finite().all()
    with pytest.warns(PanelWarning, match="at least 372 periods"):
        assert fit(long(*one_cohort()), season=[7, 364]).seasons == [7]
    with pytest.raises(PanelError, match="2 observed pre-periods or more"):
        fit(long(*one_cohort(n_periods=10, n_pre=1)))


@pytest.mark.parametrize(
    "extra",
    [
        pytest.param(lambda y: np.full(70, 5.0), id="a constant"),
        pytest.param(lambda y: np.where(np.arange(70) < 63, 0, y[9] * 1.3), id="opens in the test"),
        pytest.param(lambda y: np.where(np.arange(70) < 63, np.nan, y[9]), id="appears in it"),
        pytest.param(lambda y: np.where(np.arange(70) == 3, 900, np.nan), id="a stray row"),
        pytest.param(lambda y: y[9], id="a copy"),
    ],
)
def test_a_control_with_no_usable_history_gets_no_weight(extra):
    y, a = one_cohort()
    frame = long(np.vstack([y, extra(y)]), np.append(a, 70)).drop_nans("outcome")
    with pytest.warns(PanelWarning):
        fitted = fit(frame)
    assert_frame_equal(fitted.effects(), fit(long(y, a)).effects(), rel_tol=1e-9)


@pytest.mark.parametrize("scale", [0, 1e-9, 1e12])
def test_a_panel_without_noise_is_fitted_exactly(scale):
    y = scale * np.outer(np.arange(1, 13), 2 + np.sin(np.arange(40)))
    with quietly():
        cells = infer(long(y, np.where(np.arange(12) < 3, 30, 40))).drop_nulls("ite")
    assert cells.height == 30
    assert_allclose(cells["ite"], 0, atol=1e-3 * scale)


def larger_counts(random):
    return size_designs.sparse_counts(random, n_units=300, unlike=2.0)


@pytest.mark.parametrize(
    "design",
    [size_designs.early_pilot, size_designs.late_openers, size_designs.refunds, larger_counts],
    ids=lambda design: design.__name__,
)
def test_its_errors_are_as_large_as_it_says(design):
    with quietly():
        tables = [fit(design(np.random.default_rng(seed))).effects("overall") for seed in range(20)]
    table = pl.concat(tables)
    assert 0.55 < ((table["effect"] / table["se"]) ** 2).mean() ** 0.5 < 1.45


def test_the_others_suggest_it_when_controls_are_few():
    for n_units, is_suggested in (9, True), (10, False):
        with quietly():
            display = repr(any_fit(long(*one_cohort(n_units=n_units)), estimator="seasonal"))
        assert ('estimator="locked"' in display) == is_suggested


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rank": 2}, "has no `rank`"),
        ({"half_life": 2}, "has no `half_life`"),
        ({"trends": "parallel"}, "has no `trends`"),
        ({"cluster": (unit // 2).alias("pair")}, "no use for `cluster`"),
        ({"missing": "drop"}, "never restates"),
        ({"inference": "cast"}, "leave `inference` out"),
        ({"season": []}, "`season` must be"),
        ({"season": [7, 0]}, "`season` must be"),
        ({"season": [7, 14], "estimator": "seasonal"}, 'pass estimator="locked"'),
    ],
)
def test_settings_with_no_meaning_are_refused(panel, arguments, message):
    with pytest.raises(PanelError, match=message):
        any_fit(panel, **{"estimator": "locked"} | arguments)
