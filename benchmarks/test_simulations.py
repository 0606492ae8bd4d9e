"""Assertions whose simulations are too long for the tests. Run them after a change to inference.

python -m pytest -n 2 benchmarks/test_simulations.py
"""

from functools import partial

import coverage_study
import false_findings
import numpy as np
import paper_study
import placebo
import polars as pl
import pytest
from designs import NO_EFFECT
from harness import ESTIMATORS, covers, data, read_matrix, seeded
from market_panels import sales
from scipy import stats

from polars_cast import power, simulate
from polars_cast._core.sensitivity.smoothness import Smoothness
from tests.analyses.test_design import design, markets, outcome, period, unit
from tests.analyses.test_power import PLAN, history
from tests.core.test_clusters import both, states
from tests.core.test_coverage import cell_coverage, mean_of
from tests.core.test_sensitivity import pooled
from tests.panels import fit, infer, long, quietly


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_placebo_test_rejects_drift_and_little_else(estimator):
    assert (
        mean_of(partial(coverage_study.placebo_rejects, estimator, {}, 0), 100)["rejects"] <= 0.11
    )
    assert (
        mean_of(partial(coverage_study.placebo_rejects, estimator, {}, 0.2), 20)["rejects"] >= 0.8
    )


@pytest.mark.parametrize("name", ["cigar", "guns", "penn"])
def test_robust_finds_little_on_real_panels_where_nothing_happened(name):
    outcome = read_matrix(next(data("placebo").glob(f"{name}*.csv")))
    rates = mean_of(partial(placebo.false_positives, outcome, 0, "cast"), 40)
    assert 3 <= rates["cells"] <= 7
    assert rates["cast cells"] > 25
    rates = mean_of(partial(placebo.false_positives, outcome, 0, "augmented"), 40)
    assert 3 <= rates["cells"] <= 7


@pytest.mark.parametrize("misleading", NO_EFFECT)
def test_augmented_finds_little_in_designs_that_mislead(misleading):
    draws = 100
    rates = mean_of(partial(false_findings.on_design, misleading), draws)
    assert rates["augmented"] <= 5 + 300 * np.sqrt(0.95 * 0.05 / draws)
    if misleading.__name__ in ("level_gap", "base_rates"):
        assert rates["cast warns"] >= 90


def test_design_keeps_its_promise_and_its_choice_beats_chance():
    rows = []
    for seed in range(50):
        frame = markets(seed, n_periods=49)
        with quietly():
            plan = design(frame.filter(period <= 42), top=1).row(0, named=True)
            for units in plan["units"], [0, 1, 2]:
                on = unit.is_in(units) & (period > 42)
                lifted = frame.with_columns(outcome * (1 + plan["mde_lift"] * on), on=on)
                test = fit(lifted, treated_from=None, treated="on", estimator="seasonal")
                lift = test.effects("overall", scale="lift").row(0, named=True)
                rows.append((lift["lower"] > 0, (lift["effect"] - plan["mde_lift"]) ** 2))
    found, chosen_squares = np.mean(rows[::2], axis=0)
    assert 0.66 < found < 0.94  # two and a half standard errors
    assert chosen_squares < 0.75**2 * np.mean(rows[1::2], axis=0)[1]


def test_the_promised_effect_is_found_about_as_often_as_promised():
    found = []
    for seed in range(100):
        frame = history(seed, 36, autocorrelation=0.5)
        mde = power(frame.filter(period <= 32), **PLAN, periods=4)["mde"].item()
        on = PLAN["test"] & (period > 32)
        test = fit(
            frame, outcome=outcome + mde * on, treated_from=None, treated=on, estimator="augmented"
        )
        found.append(test.effects("overall")["lower"].item() > 0)
    assert 0.7 < np.mean(found) < 0.9  # two and a half standard errors


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_robust_aggregates_and_bands_cover_under_autocorrelation(estimator):
    draws = 80
    rates = mean_of(partial(coverage_study.coverage, estimator, {"autocorrelation": 0.6}), draws)
    # A band holds or fails as a whole, so each draw is one trial: allow three standard errors.
    assert min(rates.values()) >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    # Intervals that are too wide would hold in every draw.
    assert np.mean(list(rates.values())) <= 0.98


@both
@pytest.mark.parametrize("n_treated", [8, 1])
def test_intervals_hold_where_those_by_unit_do_not(method, n_treated):
    with quietly():
        held = [
            [
                covers(fit(states(s, n_treated), cluster=c, **method).effects("overall"), 0)
                for c in ("state", None)
            ]
            for s in range(60)
        ]
    clustered, plain = np.mean(held, axis=0)
    assert clustered >= 0.87
    assert plain <= 0.8


def test_robust_cells_cover_the_effect_on_one_treated_unit():
    assert 0.93 <= cell_coverage("one treated unit", draws=400) <= 0.97


def test_hc3_covers_the_mean_of_a_small_panel_and_cast_does_not():
    random = np.random.default_rng(0)
    rates = random.normal(1, 0.3, (50, 3)) @ random.normal(1, 0.3, (3, 14))
    model = paper_study.factor_model(rates + random.normal(0, 0.05, rates.shape), 3)

    def scores(inference):
        draw = partial(
            paper_study.one_draw, partial(paper_study.cast, inference), model, (50, 20, 3)
        )
        return paper_study.scores(pl.DataFrame([seeded(draw, seed) for seed in range(150)]))

    hc3 = scores("cast_hc3")
    assert 93 <= hc3["ITE coverage"] <= 97
    assert 93 <= hc3["ATET coverage"] <= 97
    assert scores("cast")["ITE coverage"] < 92


def test_the_papers_estimator_does_not_warn_of_sound_panels():
    assert mean_of(partial(false_findings.on_simulated, {}), 40)["cast warns"] <= 5


@pytest.mark.parametrize("gaps", [0, 0.1])
def test_seasonal_beats_augmented_on_cycles_and_its_intervals_hold(gaps):
    rows = []
    for seed in range(60):
        random = np.random.default_rng(seed)
        frame = long(sales(random, 48, 60), np.array([50, 50, 54] + [60] * 45))
        frame = frame.filter(random.random(frame.height) >= gaps)
        with quietly():
            ours = infer(frame, estimator="seasonal").drop_nulls("ite")
            other = infer(frame, estimator="augmented").drop_nulls("ite")
        covered = ((ours["ite_lower"] <= 0) & (ours["ite_upper"] >= 0)).mean()
        squares = [((x["ite"] / x["outcome"]) ** 2).mean() for x in (ours, other)]
        rows.append((covered, *squares))
    covered, our_squares, other_squares = np.mean(rows, axis=0)
    assert 0.92 < covered < 0.98
    assert our_squares < 0.8**2 * other_squares


def test_a_few_factors_are_seldom_taken_for_a_cycle():
    seasons = [fit(simulate(40, 60, seed=seed), estimator="seasonal").season for seed in range(40)]
    assert np.count_nonzero(seasons) <= 2


def test_smoothness_does_not_exploit_a_covariance_from_few_controls():
    """There are more placebos than degrees of freedom, so some contrast seems to have no noise."""
    coverage = []
    for seed in range(60):
        errors = np.random.default_rng(seed).normal(size=(9, 6))
        study = pooled(np.zeros(9), errors @ errors.T / 6, [1], df=6)
        weights = Smoothness.from_study(study._replace(coefficients=np.eye(9)), 0.95).estimate
        smoothness = Smoothness.from_study(study, 0.95)
        true_se = np.linalg.norm(weights[smoothness.se.argmin()])
        coverage.append(2 * stats.norm.cdf(smoothness.interval(0).upper / true_se) - 1)
    assert 0.9 <= np.mean(coverage) <= 0.98
