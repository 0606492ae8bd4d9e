"""Traits, covariates that vary, and weights in the fit."""

import warnings

import numpy as np
import polars as pl
import pytest
from designs import price_cut
from harness import ESTIMATORS, covers

import polars_cast
from polars_cast import PanelError, PanelWarning, simulate

from ..panels import design, fit, infer, long, matrix, quietly
from ..reference_augmented import AugmentedReference

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
DID = {"estimator": "augmented", "rank": 0, "half_life": 0, "trends": "parallel"}
both = pytest.mark.parametrize("method", ESTIMATORS.values(), ids=ESTIMATORS)


@pytest.fixture(scope="module")
def frame():
    """The outcome has a slope of 2 on `x`, and drifts with `size`."""
    panel = simulate(120, 12, seed=5).with_columns(
        x=np.random.default_rng(0).normal(size=1440),
        size=(unit * 7).sin(),
        kind=pl.format("k{}", unit % 3),
    )
    return panel.with_columns(outcome + 2 * pl.col("x") + 0.2 * period * pl.col("size"))


def test_with_a_trait_it_is_callaway_and_santannas_outcome_regression(frame):
    from diff_diff import CallawaySantAnna

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = CallawaySantAnna(control_group="not_yet_treated", estimation_method="reg")
        table = frame.fill_null(0).to_pandas()
        theirs = peer.fit(table, "outcome", "unit", "period", "treated_from", covariates=["size"])
    ours = fit(frame, covariates="size", **DID).effects("period", by="treated_from")
    expected = [theirs.group_time_effects[g, t]["effect"] for t, g in ours[:, :2].rows()]
    np.testing.assert_allclose(ours["effect"], expected, rtol=0, atol=1e-8)


def test_traits_equal_the_literal_reference():
    y, a = design("many more units than periods")
    size, kind = np.sin(np.arange(len(y))), np.arange(len(y)) % 3
    y = y + np.outer(size + kind, np.arange(7))
    traits = [unit.sin().alias("size"), (unit % 3).cast(pl.String).add("k").alias("kind")]
    found = infer(long(y, a), estimator="augmented", covariates=traits)
    expected = AugmentedReference(y, a, traits=[size, kind == 1, kind == 2])
    np.testing.assert_allclose(matrix(found, "ite"), expected.ite, atol=1e-8)


@both
def test_a_slope_is_found_whatever_the_covariates_scale(frame, method):
    plain = fit(frame, covariates="x", **method)
    assert covers(plain.slopes(), 2) == covers(plain.effects("overall"), 1) == 1
    scaled = fit(frame, covariates=pl.col("x") * 1e-6, **method)
    assert scaled.slopes()["slope"].item() == pytest.approx(1e6 * plain.slopes()["slope"].item())
    np.testing.assert_allclose(scaled.cells()["ite_se"], plain.cells()["ite_se"], rtol=1e-6)
    rows = plain.cells().drop_nulls("ite")
    np.testing.assert_allclose(rows["outcome"] - rows["counterfactual"], rows["ite"])
    assert "Slopes: x 2.0" in repr(plain) or "Slopes: x 1.9" in repr(plain)


@both
def test_gsynths_simulated_data(shared, method):
    columns = {"unit": "id", "time": "time", "outcome": "Y", "treated": "D"}
    data = pl.read_csv(shared / "studies" / "gsynth_simdata.csv")
    found = polars_cast.fit(data, **columns, covariates=["X1", "X2"], **method)
    np.testing.assert_allclose(found.slopes()["slope"], [1, 3], atol=0.06)
    assert covers(found.effects("overall"), data.filter(D=1)["eff"].mean()) == 1


@both
def test_a_price_cut_is_not_taken_for_an_effect(method):
    held = []
    for seed in range(40):
        sales, start, price = price_cut(np.random.default_rng(seed))
        with quietly():
            found = fit(long(sales, start, price=price), covariates="price", **method)
        held.append(covers(found.effects("overall"), 0))
    assert np.mean(held) >= 0.85


def drifting_with_weight(seed):
    random = np.random.default_rng(seed)
    weight = np.exp(1.2 * random.normal(size=(600, 1))).repeat(8, axis=1)
    y = 50 + 3 * random.normal(size=(600, 1)) + random.normal(size=(600, 8))
    y[:, 5:] -= 0.5 * np.log(weight[:, 5:])
    return long(y, np.repeat([5, 8], 300), weight=weight)


def test_weights_alone_remove_the_bias_of_heavy_units_drifting():
    fits = [fit(drifting_with_weight(s), weights="weight", **DID) for s in range(40)]
    tables = pl.concat(found.effects("overall", scale="weighted_mean") for found in fits)
    assert abs(tables["effect"].mean()) < 0.08  # the drift alone would give −0.7
    assert covers(tables, 0) >= 0.85


def test_the_papers_estimator_keeps_its_numbers_and_warns_of_that_bias():
    data = drifting_with_weight(0)
    with pytest.warns(PanelWarning, match='ignores weights.*estimator="augmented"'):
        weighted = infer(data, weights="weight")
    assert weighted["ite"].equals(infer(data)["ite"])


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        (pl.when(unit + period > 2).then("x"), r"'x' is null on 1 row \(1 in 1\)"),
        (pl.col("x") / (unit - 1), "'x' is infinite"),
        ("unit", "'unit' is also `unit`"),
        ("outcome", "'outcome' is also `outcome`"),
        (pl.format("id {}", unit).alias("id"), "'id' has 120 categories among 120 units"),
        (pl.date(2020, 1, 1 + unit % 9).alias("day"), "'day' is Date"),
        ("y", "'y' is not in the frame"),
    ],
)
def test_bad_covariates_are_named(frame, covariates, message):
    with pytest.raises(PanelError, match=message):
        infer(frame, estimator="augmented", covariates=covariates)


def test_the_papers_estimator_refuses_a_trait(frame):
    with pytest.raises(PanelError, match=r"'size' is constant within each unit.*augmented"):
        infer(frame, covariates=["x", "size"])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (pl.lit(3).alias("three"), "'three' has only one value"),
        ((2 * pl.col("x") + 1).alias("twice"), "'twice' gets no slope"),
        ((period**2).alias("trend"), "'trend' gets no slope"),
    ],
)
@both
def test_a_covariate_that_adds_nothing_is_named_and_changes_nothing(frame, extra, message, method):
    with pytest.warns(PanelWarning, match=message):
        found = infer(frame, covariates=["x", extra], **method)
    expected = infer(frame, covariates="x", **method)
    np.testing.assert_allclose(found["ite"], expected["ite"], atol=1e-8)


def test_collinear_traits_count_once(frame):
    twice = (2 * pl.col("size")).alias("twice")
    found, expected = (infer(frame, covariates=c, **DID) for c in (["size", twice], "size"))
    np.testing.assert_allclose(found["ite_se"], expected["ite_se"], atol=1e-8)


def test_a_category_that_no_control_has_leaves_its_cohort_null(frame):
    first = frame.filter(treated_from=9)["unit"].min()
    kind = pl.when(unit == first).then(pl.lit("rare")).otherwise("kind").alias("kind")
    with pytest.warns(PanelWarning, match="category 'rare' of `covariates` expression 'kind'"):
        found = fit(frame, covariates=kind, **DID)
    assert found.effects("cohort")["cohort"].to_list() == [10, 11, 12]


def test_text_is_read_as_outcomes_are(frame):
    rounded = pl.col("x").round(4)
    text = rounded.cast(pl.String).str.replace(".", ",", literal=True)
    assert infer(frame, covariates=text)["ite"].equals(infer(frame, covariates=rounded)["ite"])
    codes = (unit % 4).cast(pl.String).alias("code")
    with pytest.warns(PanelWarning, match="whole numbers as text.*4 categories"):
        found = infer(frame, covariates=codes, **DID)
    assert found["ite"].equals(infer(frame, covariates=codes.cast(pl.Categorical), **DID)["ite"])


@pytest.mark.parametrize(("name", "slip"), [("kind", pl.lit("k1.")), ("size", pl.lit(9.0))])
def test_a_slip_does_not_turn_a_trait_into_a_slope_in_silence(frame, name, slip):
    slipped = frame.with_columns(pl.when(unit=1, period=2).then(slip).otherwise(name).alias(name))
    with pytest.warns(PanelWarning) as caught:
        infer(slipped, covariates=name, **DID)
    (message,) = (str(x.message) for x in caught if "within only 1 unit" in str(x.message))
    cure = eval(message.split("or pass ")[1].rstrip("."))
    found, expected = infer(slipped, covariates=cure, **DID), infer(frame, covariates=name, **DID)
    np.testing.assert_allclose(found["ite"], expected["ite"])


def test_a_rare_event_is_no_slip(frame):
    storm = ((unit == 1) & (period == 2)).alias("storm")
    assert fit(frame, covariates=storm, **DID).slopes().height == 1
