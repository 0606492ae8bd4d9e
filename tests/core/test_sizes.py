"""However hard a unit's size is to measure, the seasonal estimator invents no effect."""

from functools import partial

import numpy as np
import polars as pl
import pytest
import size_designs as designs
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelWarning

from ..panels import NAMES, fit, long, quietly

pytestmark = pytest.mark.slow

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}


def seasonal(frame, **arguments):
    with quietly():
        return fit(frame, estimator="seasonal", **arguments)


def lifts(design, draws, per="overall"):
    frames = (design(np.random.default_rng(seed)) for seed in range(draws))
    return pl.concat(seasonal(frame).effects(per, scale="lift").head(1) for frame in frames)


@pytest.mark.parametrize(
    ("design", "most_bias"),
    [
        pytest.param(designs.early_pilot, 0.02, id="an early pilot"),
        pytest.param(partial(designs.early_pilot, pilot=2), 0.03, id="a very early pilot"),
        pytest.param(designs.late_openers, 0.01, id="late openers"),
        pytest.param(designs.refunds, 0.01, id="refunds"),
        pytest.param(designs.sparse_counts, 0.03, id="sparse counts"),
        pytest.param(partial(designs.sparse_counts, unlike=2), 0.03, id="unlike sparse counts"),
    ],
)
def test_the_first_cohort_has_no_lift(design, most_bias):
    table = lifts(design, 20, per="cohort")
    assert abs(table["effect"].mean()) < most_bias
    z = table["effect"] / table["se"]
    assert 0.55 < (z**2).mean() ** 0.5 < 1.45


def test_a_pilots_level_and_its_controls_come_from_before_its_launch():
    frame = designs.early_pilot(np.random.default_rng(0))
    later = frame.with_columns(outcome * (1 + unit / 40 * (period > 30)))
    sizes = [seasonal(each)._study.estimate.blocks.blocks[0].divisor for each in (frame, later)]
    np.testing.assert_array_equal(*sizes)


def test_the_estimate_moves_smoothly_from_an_amount_to_a_signed_outcome():
    frame = designs.refunds(np.random.default_rng(0), share=0)
    shifts = np.linspace(0, 1200, 49)
    fits = [seasonal(frame, outcome=outcome - shift, rank=0, season=0) for shift in shifts]
    effects = np.array([each.effects("overall")["effect"].item() for each in fits])
    assert np.abs(np.diff(effects)).max() < 0.25 * np.ptp(effects)


def test_the_estimate_moves_smoothly_from_large_counts_to_sparse_ones():
    random = np.random.default_rng(0)
    rates = np.outer(random.gamma(2, 0.5, 400), np.ones(40))
    noise = random.normal(size=rates.shape)
    n_pre = np.where(np.arange(400) < 200, 20, 40)

    def z(scale):
        frame = long(np.abs(rates + scale * np.sqrt(rates) * noise), n_pre)
        row = seasonal(frame, rank=0, season=0).effects("overall")
        return row["effect"].item() / row["se"].item()

    assert np.abs(np.diff([z(scale) for scale in np.geomspace(0.05, 2, 25)])).max() < 0.25


@pytest.mark.parametrize("estimator", ["augmented", "seasonal"])
@pytest.mark.parametrize(
    ("design", "idle_unit"),
    [
        pytest.param(designs.stray_rows, 20, id="a stray row"),
        pytest.param(partial(designs.stray_rows, periods=(80,)), 20, id="one in the test"),
        pytest.param(partial(designs.stray_rows, periods=(3, 50, 80)), 20, id="three"),
        pytest.param(designs.control_opens, 9, id="opens in the test"),
    ],
)
def test_a_control_that_tells_nothing_changes_nothing(design, idle_unit, estimator):
    frame = design(np.random.default_rng(0))
    with pytest.warns(PanelWarning) as caught:
        fitted = fit(frame, estimator=estimator)
    assert any(f"1 unit ({idle_unit}) whose" in str(warning.message) for warning in caught)
    without = fit(frame.filter(unit != idle_unit), estimator=estimator)
    assert_frame_equal(fitted.effects(), without.effects(), rel_tol=1e-9)


def test_nor_does_one_that_closed_before_launch():
    frame = designs.stray_rows(np.random.default_rng(0), periods=range(60))
    without = seasonal(frame.filter(unit < 20))
    assert_frame_equal(seasonal(frame).effects(), without.effects(), rel_tol=1e-9)


def test_a_stray_row_changes_no_plan():
    frame = designs.stray_rows(np.random.default_rng(0), periods=(88,))
    power = partial(polars_cast.power, **PANEL, periods=14, test=unit < 3, estimator="seasonal")
    design = partial(polars_cast.design, **PANEL, periods=14, n_units=3, top=1)
    with quietly():
        assert_frame_equal(power(frame), power(frame.filter(unit < 20)), rel_tol=1e-9)
        # The search gives a unit of which nothing is known a ten-thousandth of the usual weight.
        assert_frame_equal(design(frame), design(frame.filter(unit < 20)), rel_tol=1e-4)


def test_controls_with_no_events_yet_stay_among_sparse_counts():
    frame = designs.sparse_counts(np.random.default_rng(0), mean=0.04)
    assert fit(frame, estimator="seasonal").diagnostics()["left_out"].is_null().all()


def test_the_ridge_leaves_degrees_of_freedom():
    for seed in range(25):
        frame = designs.stray_rows(np.random.default_rng(seed), periods=())
        row = seasonal(frame).effects("overall").row(0, named=True)
        assert row["upper"] - row["effect"] < 2.6 * row["se"]


def test_a_randomised_training_did_not_raise_complaints(shared):
    police = pl.read_parquet(shared / "more" / "police.parquet")
    columns = {"unit": "uid", "outcome": "complaints", "treated_from": "first_trained"}
    fitted = seasonal(police, **columns)
    assert fitted.effects("overall")["effect"].item() == pytest.approx(-0.001, abs=0.002)
    assert abs(fitted.effects("overall", scale="lift")["effect"].item()) < 0.1
