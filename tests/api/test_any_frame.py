"""Whatever the frame, the answer is finite numbers and nulls, or a PanelError."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from polars_cast import PanelError

from ..panels import ADDED, MODES, fit, infer, long, quietly

pytestmark = pytest.mark.slow

ODD_NUMBERS = [None, float("nan"), float("inf"), 0.0, -1.0, 1e300, 1e55, 1e-300, 2.5]
ODD_TEXT = [None, "", "NA", "x", "1,5", "1.234", "2014Q1", "1/2/2003", "never", "0", "Mar-14", "5%"]
TYPES = [pl.Float32, pl.Int32, pl.String, pl.Boolean, pl.Date, pl.Duration, pl.Decimal(20, 2)]


@st.composite
def frames(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    n, t = random.integers(1, 25), random.integers(1, 12)
    y = draw(
        st.sampled_from(
            [
                random.normal(size=(n, t)),
                np.zeros((n, t)),
                np.ones((n, t)),
                np.outer(random.integers(0, 3, n), random.integers(0, 3, t)) * 1.0,
                1.0 * (random.random((n, t)) < 0.1),
                np.exp(20 * random.normal(size=(n, t))),
            ]
        )
    )
    frame = long(y, random.integers(0, 2 * t, n), w=random.integers(0, 3, (n, t)))
    frame = frame.filter(random.random(n * t) < draw(st.sampled_from([1, 1, 0.9, 0.5])))
    for name in draw(st.lists(st.sampled_from(frame.columns), max_size=2, unique=True)):
        column, change = frame[name], draw(st.sampled_from(["type", "number", "text"]))
        if change == "type":
            column = column.cast(pl.Int64, strict=False).cast(
                draw(st.sampled_from(TYPES)), strict=False
            )
        elif len(column):
            dtype, odd = (pl.Float64, ODD_NUMBERS) if change == "number" else (pl.String, ODD_TEXT)
            column = column.cast(dtype).scatter(
                random.integers(len(column)), draw(st.sampled_from(odd))
            )
        frame = frame.with_columns(column)
    frame = pl.concat([frame, frame.clear(draw(st.integers(0, 1)))])
    return frame.sample(fraction=1, shuffle=True, seed=0)


SHARED = {
    "missing": st.sampled_from(["fill", "fill", "drop", "raise"]),
    "anticipation": st.integers(0, 1),
    "weights": st.sampled_from([None, "w"]),
    "covariates": st.sampled_from([None, None, None, "w"]),
}
CLUSTERS = st.sampled_from([None, pl.col("unit").hash() % 5])
PAPERS = SHARED | {"rank": st.sampled_from(["auto", 1, 2, 4])}
OPTIONS = st.one_of(
    st.fixed_dictionaries(PAPERS | {"inference": st.sampled_from(MODES)}),
    st.fixed_dictionaries(PAPERS | {"inference": st.just("robust"), "cluster": CLUSTERS}),
    st.fixed_dictionaries(
        SHARED
        | {
            "estimator": st.just("augmented"),
            "rank": st.sampled_from(["auto", 0, 2]),
            "trends": st.sampled_from(["auto", "proportional"]),
            "covariates": st.sampled_from([None, None, "w", pl.col("unit").hash() % 3]),
            "cluster": CLUSTERS,
        }
    ),
    st.fixed_dictionaries(
        SHARED
        | {
            "estimator": st.just("seasonal"),
            "season": st.sampled_from(["auto", 0, 2, 7]),
            "covariates": st.sampled_from([None, None, "w", pl.col("unit").hash() % 3]),
            "cluster": CLUSTERS,
        }
    ),
)
EXAMPLES = settings().max_examples  # the profile "thorough" has ten times as many


def assert_finite(table):
    assert all(column.is_finite().all() for column in table if column.dtype == pl.Float64)


@settings(max_examples=2 * EXAMPLES)
@given(frames(), OPTIONS, st.booleans())
def test_infer(frame, options, lazy):
    try:
        with quietly():
            result = infer(frame.lazy() if lazy else frame, **options).lazy().collect()
    except PanelError:
        return
    assert result[frame.columns].equals(frame)
    assert_finite(result[ADDED])
    assert result["ite"].is_null().equals(result["ite_se"].is_null(), check_names=False)


@settings(max_examples=EXAMPLES // 2)
@given(frames(), OPTIONS, st.sampled_from(["period", "event_time", "cohort", "unit", "overall"]))
def test_fit(frame, options, per):
    try:
        with quietly():
            fitted = fit(frame, **options)
    except PanelError:
        return
    assert "Panel: " in repr(fitted)
    assert_finite(fitted.effects(per, scale="weighted_mean", simultaneous=True))
    assert_finite(fitted.diagnostics())
    assert_finite(fitted.spectrum())
    assert_finite(fitted.fitted()["fitted", "residual"])
    for check in (
        quietly()(lambda: fitted.placebo(1)),
        lambda: fitted.calibration(2),
        quietly()(lambda: fitted.effects("event_time", scale="lift", cumulative=True)),
        lambda: fitted.control_weights()[:, -1:],
        quietly()(fitted.robustness),
    ):
        try:
            assert_finite(check())
        except PanelError:
            continue


@settings(max_examples=EXAMPLES // 2)
@given(frames(), st.sampled_from(["cast", "augmented"]), st.sampled_from([None, "w"]))
def test_power(frame, estimator, weights):
    columns = {"unit": "unit", "time": "period", "outcome": "outcome", "weights": weights}
    test = pl.col("unit").hash() % 4 == 0
    try:
        with quietly():
            table = frame.cast_panel.power(
                **columns, test=test, periods=[1, 3], estimator=estimator
            )
    except PanelError:
        return
    assert_finite(table)
