"""`planned`: intervals that hold at every look."""

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats

import polars_cast
from polars_cast import PanelError, PanelWarning
from polars_cast._core.inference.looks import sequential_values

from ..panels import NAMES, fit, long

unit, period = pl.col("unit"), pl.col("period")
LOOKS = {"cumulative": True, "planned": 20}


def campaign(lift=0.0, launches=(60,)):
    y = sales(np.random.default_rng(1), 30, 80)
    n_pre = np.array([launches[i % len(launches)] if i < 8 else 80 for i in range(30)])
    frame = long(y * (1 + lift * (np.arange(80) >= n_pre[:, None])), n_pre)
    return frame.with_columns(arm=unit % 2, size=1.0 + unit)


@pytest.fixture(scope="module")
def fitted():
    return fit(campaign(0.05), estimator="locked", weights="size")


def brownian(n_looks):
    times = np.arange(1.0, n_looks + 1)
    return np.minimum.outer(times, times), times / n_looks


def test_two_looks_match_the_bivariate_normal():
    covariance, progress = brownian(2)
    values = sequential_values(0.95, np.full(2, np.inf), covariance, progress, seed=0)
    assert values[0] == pytest.approx(stats.norm.isf(0.05 / 4 / 2))
    ends = values * np.sqrt(np.diag(covariance))
    held = stats.multivariate_normal(cov=covariance).cdf(ends, lower_limit=-ends)
    assert held == pytest.approx(0.95, abs=0.004)


@pytest.mark.parametrize("n_looks", [7, 28, 365])
def test_the_error_rate_is_spent_as_promised(n_looks):
    covariance, progress = brownian(n_looks)
    values = sequential_values(0.95, np.full(n_looks, np.inf), covariance, progress, seed=0)
    walks = np.random.default_rng(5).standard_normal((20_000, n_looks)).cumsum(axis=1)
    decided = np.maximum.accumulate(np.abs(walks) / np.sqrt(np.diag(covariance)) > values, axis=1)
    assert_allclose(decided.mean(axis=0), 0.05 * progress**2, atol=0.006)


@pytest.mark.parametrize(
    "table",
    [
        *({"scale": scale} for scale in ("mean", "weighted_mean", "total", "lift")),
        {"by": "arm"},
        {"by": "arm", "versus": 0, "scale": "lift"},
    ],
    ids=str,
)
def test_only_the_intervals_differ_from_a_plain_table(fitted, table):
    looks = fitted.effects(**LOOKS, **table)
    plain = fitted.effects(cumulative=True, **table)
    assert looks.columns == [*plain.columns, "decided"]
    same = pl.exclude("lower", "upper", "p_value", "decided")
    assert_frame_equal(looks.select(same), plain.select(same))
    assert looks["p_value"].null_count() == looks.height
    widening = (looks["upper"] - looks["lower"]) / (plain["upper"] - plain["lower"])
    assert widening[0] > 1.8
    assert 1 < widening[-1] < 1.15
    excludes = (pl.col("lower") > 0) | (pl.col("upper") < 0)
    so_far = excludes.cum_max().over("arm") if "by" in table else excludes.cum_max()
    assert looks.select(pl.col("decided") == so_far).to_series().all()


@pytest.mark.parametrize("table", [{}, {"by": "arm"}, {"by": "arm", "versus": 0}], ids=str)
def test_a_look_never_changes(table):
    frame = campaign(0.05, launches=(60, 60, 66, 63))
    options = NAMES | LOOKS | table | {"estimator": "locked", "scale": "lift"}
    last = polars_cast.effects(frame, **options)
    assert last["decided"].any() or "versus" in table
    for day in 61, 65, 73:
        early = polars_cast.effects(frame.filter(period <= day), **options)
        assert_frame_equal(early, last.filter(period <= day), rel_tol=0, abs_tol=1e-9)


def test_a_late_look_is_plain_and_decides_nothing():
    frame = campaign().with_columns(pl.col("outcome") * (1 + ((unit < 8) & (period > 70))))
    late = fit(frame, estimator="locked")
    with pytest.warns(PanelWarning, match="10 rows after the end") as caught:
        looks = late.effects(cumulative=True, planned=10)
    assert caught[0].message.code == "after_planned_end"
    assert_allclose(looks["lower"][10:], late.effects(cumulative=True)["lower"][10:])
    assert looks["lower"][-1] > 0
    assert not looks["decided"].any()


def test_anticipation_adds_looks():
    looks = fit(campaign(), estimator="locked", anticipation=2, never_treated=81).effects(**LOOKS)
    assert looks.height == 22


def test_groups_and_lazy_frames_give_each_fits_table():
    frames = [campaign(lift).with_columns(lift=lift) for lift in (0.0, 0.2)]
    query = pl.concat(frames).lazy()
    found = query.cast_panel.effects(**NAMES, **LOOKS, estimator="locked", over="lift")
    expected = pl.concat(fit(frame, estimator="locked").effects(**LOOKS) for frame in frames)
    assert found.collect_schema() == found.collect().schema
    assert_frame_equal(found.collect().drop("lift", "rank"), expected)
    assert expected["decided"][[19, 39]].to_list() == [False, True]


def test_a_partitioned_fit_gives_the_same(fitted, tmp_path):
    options = NAMES | {"estimator": "locked", "weights": "size", "memory_budget": 500_000}
    with polars_cast.fit_partitioned(campaign(0.05), tmp_path / "out", **options) as parted:
        assert_frame_equal(parted.effects(**LOOKS), fitted.effects(**LOOKS))


def test_looks_that_can_change_are_warned_of():
    with pytest.warns(PanelWarning, match="augmented estimator, an earlier look"):
        fit(campaign(), estimator="augmented").effects(**LOOKS)
    with pytest.warns(PanelWarning, match="whenever a later cohort"):
        fit(campaign(launches=(60, 65)), estimator="locked").effects("event_time", **LOOKS)


@pytest.mark.parametrize(
    ("arguments", "cure"),
    [
        ({"cumulative": False}, "cumulative=True"),
        ({"simultaneous": True}, "Leave `simultaneous` out"),
        ({"estimator": "cast"}, 'inference="robust"'),
        ({"planned": 0}, "at least 1"),
    ],
)
def test_what_has_no_meaning_is_refused_at_once(arguments, cure):
    with pytest.raises(PanelError, match=cure):
        campaign().lazy().cast_panel.effects(**NAMES | LOOKS | {"estimator": "locked"} | arguments)
