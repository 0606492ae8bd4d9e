"""Small, seeded versions of the studies in benchmarks/. Bounds are the studies' own targets."""

from functools import partial

import coverage_study
import numpy as np
import polars as pl
import pytest
from harness import seeded

from ..panels import infer, long, quietly

pytestmark = pytest.mark.slow


def mean_of(draw, draws):
    return pl.DataFrame([seeded(draw, seed) for seed in range(draws)]).mean().row(0, named=True)


def cell_coverage(scenario, draws):
    def draw(random):
        panel = coverage_study.panel(random, **coverage_study.SCENARIOS[scenario])
        cells = panel.cast_panel.infer(**coverage_study.NAMES, rank=2, inference="robust")
        covered = pl.col("true_effect").is_between("ite_lower", "ite_upper")
        return cells.select(covered.mean()).row(0, named=True)

    return mean_of(draw, draws)["true_effect"]


# One treated unit needs many more draws, which it gets in benchmarks/test_simulations.py.
@pytest.mark.parametrize(
    "scenario", [x for x in coverage_study.SCENARIOS if x != "one treated unit"]
)
def test_robust_cells_cover_a_planted_effect(scenario):
    assert 0.93 <= cell_coverage(scenario, draws=40) <= 0.97


@pytest.mark.parametrize("design", [(50, 20, 1), (50, 20, 3), (100, 30, 5), (30, 200, 3)])
def test_auto_finds_a_planted_rank(design):
    assert mean_of(partial(coverage_study.finds_rank, *design), 40)["found"] >= 0.95


@pytest.mark.parametrize(("controls", "periods"), [(3, 40), (5, 100), (16, 200)])
def test_a_few_controls_with_a_long_history_are_never_fitted_exactly(controls, periods):
    def draw(random):
        factors = random.normal(size=(2, periods)).cumsum(1) * 3 / periods**0.5
        outcome = random.normal(size=(controls + 1, 2)) @ factors
        outcome += random.normal(size=outcome.shape)
        start = np.append(periods * 4 // 5, np.full(controls, periods))
        cells = infer(long(outcome, start), estimator="augmented").drop_nulls("ite")
        assert cells["ite_se"].fill_null(0).mean() > 0.3  # the noise alone is 1
        return {"covered": (cells["ite_lower"] * cells["ite_upper"] < 0).mean()}

    with quietly():
        assert mean_of(draw, 60)["covered"] >= 0.93
