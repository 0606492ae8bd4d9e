"""The seasonal estimator: its formulas, what it gains, and that it works with every option."""

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelError
from polars_cast._core.blocks import block

from ..panels import NAMES, assert_same_estimates, long, matrix, quietly
from ..panels import fit as any_fit
from ..panels import infer as any_infer
from ..reference_augmented import RobustReference
from ..reference_seasonal import SeasonalReference

# Periods, each unit's count of untreated ones, and the season.
DESIGNS = {
    "one cohort": (50, [42] * 4 + [50] * 20, 7),
    "staggered": (44, [20, 33, 34, 34, 35, 40, 40, 40] + [44] * 18, 7),
    "no season": (30, [24] * 3 + [30] * 15, 0),
    "a long history": (150, [146] * 2 + [150] * 8, 12),
    "more units than periods": (20, [17] * 20 + [20] * 90, 4),
}


def fit(frame, **arguments):
    return any_fit(frame, estimator="seasonal", **arguments)


def infer(frame, **arguments):
    return any_infer(frame, estimator="seasonal", **arguments)


def design(name, seed=0):
    n_periods, n_pre, season = DESIGNS[name]
    random = np.random.default_rng(seed)
    return sales(random, len(n_pre), n_periods, season), random.permutation(n_pre), season


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("shift", [0, -1000])
def test_effects_and_standard_errors_equal_the_literal_reference(name, shift):
    y, a, season = design(name)
    y += shift
    fitted = fit(long(y, a), season=season)
    expected = SeasonalReference(y, a, season)
    divisor = expected.divisor[:, None]
    assert fitted.rank == expected.rank
    assert np.all(divisor == 1) == (shift < 0)
    assert_allclose(matrix(fitted.cells(), "ite"), expected.ite * divisor, rtol=1e-7, atol=1e-7)

    robust = RobustReference(expected)
    assert_allclose(matrix(fitted.cells(), "ite_se"), np.sqrt(robust.variance) * divisor, rtol=1e-7)
    if name != "staggered":
        treated = ~np.isnan(expected.ite)
        se = robust.standard_error(treated * divisor / treated.sum())
        assert fitted.effects("overall")["se"].item() == pytest.approx(se, rel=1e-7)


def test_holes_in_the_calendar_and_traits_equal_the_reference():
    y, a, season = design("one cohort")
    positions = np.delete(np.arange(54), [10, 11, 39, 47])
    y = sales(np.random.default_rng(1), len(a), 54, season)[:, positions]
    kind = np.arange(len(a)) % 2
    frame = long(y, a, kind=kind[:, None] + 0 * y).with_columns(
        pl.col("period", "treated_from").replace_strict(range(1, 52), [*positions + 1, 99])
    )
    expected = SeasonalReference(y, a, season, positions=positions, traits=[kind])
    result = infer(frame, season=season, covariates="kind")
    assert_allclose(matrix(result, "ite"), expected.ite * expected.divisor[:, None], rtol=1e-7)


@pytest.fixture(scope="module")
def stores():
    """Staggered, with gaps, weights, a price that moves sales, a trait and clusters."""
    random = np.random.default_rng(5)
    y = sales(random, 48, 56)
    n_pre = np.array([40, 40, 44, 44, 44, 49, 49, 49] + [56] * 40)
    price = random.normal(size=y.shape)
    unit = np.indices(y.shape)[0]
    frame = long(
        y + 3 * price, n_pre, price=price, kind=unit % 2, town=unit % 16, size=unit % 3 + 1
    )
    return frame.filter(random.random(frame.height) > 0.04)


EVERYTHING = {"weights": "size", "covariates": ["price", "kind"], "cluster": "town"}


@pytest.mark.parametrize("arguments", [{}, EVERYTHING], ids=["gaps", "everything"])
def test_every_route_gives_the_same_numbers(stores, arguments, tmp_path, monkeypatch):
    with quietly():
        expected = infer(stores, **arguments)
        assert_same_estimates(infer(stores.lazy(), **arguments).collect(), expected)
        two = pl.concat([stores.head(1500).with_columns(g=0), stores.with_columns(g=1)])
        assert_same_estimates(infer(two, **arguments, over="g").filter(g=1), expected)
        stored = polars_cast.infer_partitioned(
            stores.lazy(), tmp_path, **NAMES, **arguments, estimator="seasonal", memory_budget=10**5
        )
        assert_same_estimates(stored.collect().sort("unit", "period"), expected, 1e-6)
        monkeypatch.setattr(block, "_BLOCK_CELLS", 1)
        monkeypatch.setattr(block, "_FEWEST_BLOCK_UNITS", 5)
        assert_same_estimates(infer(stores, **arguments), expected, 1e-6)


def test_no_treated_outcome_enters_and_the_currency_does_not_matter(stores):
    treated = pl.col("period") >= pl.col("treated_from")
    columns = "counterfactual", "ite_se", "atet_se"
    with quietly():
        expected = infer(stores, **EVERYTHING).select(columns)
        moved = stores.with_columns(pl.col("outcome") - 1e6 * treated)
        assert_frame_equal(infer(moved, **EVERYTHING).select(columns), expected, rel_tol=1e-9)
        in_cents = infer(stores, **EVERYTHING, outcome=pl.col("outcome") * 100).select(columns)
    assert_frame_equal(in_cents / 100, expected, rel_tol=1e-6)


def test_tables_agree_with_each_other_in_the_users_terms(stores):
    with quietly():
        fitted = fit(stores, **EVERYTHING)
    cells = fitted.cells().drop_nulls("ite")
    overall = fitted.effects("overall")
    assert overall["effect"].item() == pytest.approx(cells["ite"].mean())

    each_cell = fitted.effects("period", by="unit").sort("unit", "period")
    assert_allclose(each_cell["se"], cells["ite_se"], rtol=1e-7)
    by_unit = fitted.effects("unit", scale="total")
    total = fitted.effects("overall", scale="total")["se"].item()
    assert np.sqrt(fitted.covariance("unit", scale="total").sum()) == pytest.approx(total)
    assert by_unit["se"].max() < total
    assert fitted.effects(scale="total", cumulative=True)["se"][-1] == pytest.approx(total)

    detail = fitted.control_weights(detail=True)
    lent = (detail["weight"] * (detail["outcome"] - detail["adjustment"])).sum()
    assert detail["base"][0] + lent == pytest.approx(cells["counterfactual"].mean())

    history = fitted.fitted().filter(pl.col("treated_from") == 41, pl.col("period") <= 40)
    assert history["residual"].abs().sum() < 0.1 * history["outcome"].sum()
    in_table = fitted.diagnostics()["fit_error"][0]
    assert in_table == pytest.approx(np.sqrt((history["residual"] ** 2).mean()))


def test_it_has_every_check_and_chart():
    y, a, _ = design("staggered")
    fitted = fit(long(y, a))
    assert "Season: 7 periods" in repr(fitted)
    assert "Advice" not in repr(fitted)
    checks = fitted.robustness()
    assert set(checks["estimator"]) == {"cast", "augmented", "seasonal"}
    assert "season=0" in checks["check"]
    assert checks["error"].null_count() == checks.height
    assert fitted.placebo()["joint_p_value"][0] > 0.01
    assert fitted.calibration(draws=3)["draws"].item() == 3
    assert fitted.spectrum().filter("chosen")["rank"].item() == fitted.rank
    treated = int(a.argmin())
    for chart in fitted.plot.paths(), fitted.plot.units([treated]), fitted.plot.heatmap():
        assert chart.to_dict()["datasets"]


def test_exits_are_followed():
    y, a, _ = design("one cohort")
    on = pl.col("period").is_between(pl.col("treated_from"), 46)
    frame = long(y, a).with_columns(on=on)
    followed = infer(frame, treated_from=None, treated="on", exits="follow")
    assert_allclose(followed["ite"], infer(frame)["ite"])


@pytest.mark.parametrize("estimator", ["cast", "augmented"])
def test_other_estimators_check_against_it_and_mention_a_clear_cycle(estimator, panel):
    y, a, _ = design("one cohort")
    with quietly():
        cyclic = any_fit(long(y, a), estimator=estimator)
    assert cyclic.season is None
    assert 'repeats every 7 periods. estimator="seasonal"' in repr(cyclic)
    assert "seasonal" in cyclic.robustness()["estimator"]
    assert "seasonal" not in repr(any_fit(panel, estimator=estimator))


@pytest.mark.parametrize("end", [slice(5), slice(-5, None)], ids=["smallest", "largest"])
def test_a_new_shock_that_all_share_is_no_effect_on_units_of_extreme_size(end):
    """A holiday lifts everyone by 30% during the test, and the history has nothing like it."""
    lifts = []
    for seed in range(10):
        y = sales(np.random.default_rng(seed), 50, 70)
        n_pre = np.full(50, 70)
        n_pre[y.mean(axis=1).argsort()[end]] = 56
        y[:, 56:] *= 1.3
        y *= 1 + 0.1 * (np.arange(70) >= n_pre[:, None])
        lifts.append(fit(long(y, n_pre)).effects("overall", scale="lift")["effect"].item())
    assert np.mean(lifts) == pytest.approx(0.1, abs=0.01)


def test_one_refund_does_not_change_the_method():
    y, a, _ = design("one cohort")
    smallest_control = np.where(a == a.max(), y.mean(axis=1), np.inf).argmin()
    refunded = y.copy()
    y[smallest_control, 5] = 0
    refunded[smallest_control, 5] = -0.001
    with quietly():
        assert_same_estimates(infer(long(refunded, a)), infer(long(y, a)), 1e-2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"estimator": "seasonal", "half_life": 3}, "seasonal estimator has no `half_life`"),
        ({"estimator": "seasonal", "trends": "parallel"}, "seasonal estimator has no `trends`"),
        ({"estimator": "seasonal", "inference": "cast"}, "leave `inference` out"),
        ({"estimator": "augmented", "season": 7}, 'no `season`. Pass estimator="seasonal"'),
        *(
            ({"estimator": "seasonal", "season": season}, "`season` must be a cycle's length")
            for season in (1, -7, 7.5, "weekly", True, None, 10**6)
        ),
    ],
)
def test_settings_with_no_meaning_are_refused(panel, arguments, message):
    with pytest.raises(PanelError, match=message):
        any_fit(panel, **arguments)
