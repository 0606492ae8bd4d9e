"""The intervals that allow for bias, from given coefficients and their covariance."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, stats

from polars_cast._core.sensitivity.event_study import EventStudy
from polars_cast._core.sensitivity.intervals import breakdown_value
from polars_cast._core.sensitivity.magnitude import Magnitude
from polars_cast._core.sensitivity.smoothness import Smoothness

# From HonestDiD's README, for event time 0: bound → interval.
PUBLISHED = {
    "magnitude": {
        0.5: (0.0240, 0.0672),
        1: (0.0170, 0.0720),
        1.5: (0.0082, 0.0797),
        2: (-0.0009, 0.0881),
    },
    "smoothness": {
        0: (0.0259, 0.0607),
        0.01: (0.0132, 0.0787),
        0.02: (0.0029, 0.0907),
        0.03: (-0.0071, 0.101),
    },
}
METHODS = {"magnitude": Magnitude, "smoothness": Smoothness}


def medicaid(shared):
    frame = pl.read_csv(shared / "studies" / "medicaid.csv")
    frame = frame.filter(pl.col("year") <= 2015, pl.col("yexp2").ne_missing(2015))
    adoption = pl.when(pl.col("yexp2") == 2014).then(2014)
    return frame.with_columns(adoption=adoption).sort("stfips", "year")


def pooled(coefficients, covariance, shares, df=np.inf):
    """From a coefficient for every period. `shares` are the effect's, of the last ones."""
    n_earlier = len(coefficients) - len(shares)
    timing = np.eye(n_earlier + 1, len(coefficients))
    timing[-1, n_earlier:] = shares
    times = np.arange(len(coefficients)) - n_earlier + 1.0
    return EventStudy(timing @ coefficients, timing @ covariance @ timing.T, df, times, timing)


def random_study(seed, n_periods=8):
    random = np.random.default_rng(seed)
    root = random.normal(size=(n_periods, 2 * n_periods)).cumsum(axis=0) / n_periods
    return random.normal(size=n_periods) + 20 * (np.arange(n_periods) >= 5), root @ root.T


@pytest.mark.parametrize("restriction", METHODS)
def test_published_intervals_from_their_event_study(shared, restriction):
    frame = medicaid(shared)
    outcome = frame["dins"].to_numpy().reshape(-1, 8)
    is_treated = frame["adoption"].is_not_null().to_numpy()[::8]
    # In a balanced panel the two-way regression is one for each year's change from 2013.
    change = outcome - outcome[:, [5]]
    change -= change.mean(axis=0)
    x = is_treated - is_treated.mean()
    coefficients = x @ change / (x @ x)
    scores = x[:, None] * (change - np.outer(x, coefficients)) / (x @ x)
    small_sample = len(x) / (len(x) - 1) * (outcome.size - 1) / (outcome.size - 15)
    study = pooled(coefficients, small_sample * scores.T @ scores, [1, 0])

    restricted = METHODS[restriction].from_study(study, 0.95)
    for bound, published in PUBLISHED[restriction].items():
        assert restricted.interval(bound)[1:] == pytest.approx(published, abs=0.002)


def literal_critical(bias, df):
    def excess(value):
        return stats.t.cdf(value + 2 * bias, df) - stats.t.cdf(-value, df) - 0.95

    return optimize.brentq(excess, 0, 20)


@pytest.mark.parametrize("df", [4, np.inf])
@pytest.mark.parametrize("bound", [0, 0.3, 2])
def test_magnitude_is_the_literal_union(bound, df):
    coefficients, covariance = random_study(0)
    shares = np.array([0.5, 0.3, 0.2])
    unit = np.eye(8)
    effect = shares @ (unit[5:] - unit[4])
    c = sum(abs(shares[t:].sum()) for t in range(3))
    contrasts = [
        effect + sign * bound * c * (unit[t + 1] - unit[t]) for t in range(4) for sign in (-1, 1)
    ]
    ends = np.array([contrast @ coefficients for contrast in contrasts])
    se = np.sqrt([contrast @ covariance @ contrast for contrast in contrasts])
    margin = literal_critical(np.ptp(ends) / 2 / se.max(), df) * se

    interval = Magnitude.from_study(pooled(coefficients, covariance, shares, df), 0.95).interval
    expected = (min(ends - margin), max(ends + margin))
    assert interval(bound)[1:] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("bound", [0, 0.05, 0.3, 3])
def test_smoothness_is_the_shortest_literal_interval(bound):
    coefficients, covariance = random_study(1)
    shares = np.array([0.5, 0.3, 0.2])
    times = np.arange(8) - 4
    second_differences = np.diff(np.eye(8), 2, axis=0)

    def contrast(free):
        weights = np.concatenate([free, [0, 0], shares])
        weights[3] = weights @ times
        weights[4] = -weights.sum()
        return weights

    def margin(free):
        weights = contrast(free)
        bias = bound * np.abs(np.linalg.lstsq(second_differences.T, weights)[0]).sum()
        se = np.sqrt(weights @ covariance @ weights)
        return bias + literal_critical(bias / se, np.inf) * se

    best = optimize.minimize(
        margin,
        np.zeros(3),
        method="Nelder-Mead",
        tol=1e-4,
        options={"initial_simplex": np.eye(4, 3)},
    )
    study = pooled(coefficients, covariance, shares)
    interval = Smoothness.from_study(study, 0.95).interval(bound)
    assert interval.upper - interval.estimate == pytest.approx(best.fun, rel=1e-3)
    assert interval.estimate == pytest.approx(contrast(best.x) @ coefficients, abs=0.02 * best.fun)


@pytest.mark.parametrize("method", METHODS.values())
@pytest.mark.parametrize("size", [1e-9, -1, 1e9])
def test_the_interval_reaches_zero_at_the_breakdown_value(method, size):
    coefficients, covariance = random_study(2)
    study = pooled(size * coefficients, size**2 * covariance, [0.5, 0.3, 0.2])
    restricted = method.from_study(study, 0.95)
    breakdown = breakdown_value(restricted)
    before = restricted.interval(0.99 * breakdown)
    after = restricted.interval(1.01 * breakdown)
    assert before.lower * before.upper > 0
    assert after.lower < 0 < after.upper


@pytest.mark.parametrize("rank", [0, 1, 3])
def test_a_singular_covariance_has_intervals(rank):
    root = np.random.default_rng(0).normal(size=(8, rank)) / 100
    study = pooled(np.arange(8.0) + 10 * (np.arange(8) >= 5), root @ root.T, [1, 0, 0])
    assert Magnitude.from_study(study, 0.95).interval(1)[1:] == pytest.approx((10, 12), abs=0.1)
    assert Smoothness.from_study(study, 0.95).interval(1)[1:] == pytest.approx((9, 11), abs=0.1)


def test_no_bound_overturns_an_effect_after_steps_of_exactly_zero():
    study = pooled(np.array([0, 0, 0, 1.0]), np.zeros((4, 4)), [1])
    assert breakdown_value(Magnitude.from_study(study, 0.95)) == np.inf


def test_magnitude_covers_with_the_bias_at_the_edge():
    draws = np.random.default_rng(0).normal([0, 0, 8, 8, 16, 24], size=(2000, 6))
    studies = [pooled(draw, np.eye(6), [0.5, 0.5]) for draw in draws]
    intervals = [Magnitude.from_study(study, 0.95).interval(1) for study in studies]
    assert 0.935 <= np.mean([lower <= 0 <= upper for _, lower, upper in intervals]) <= 0.965


def test_smoothness_covers_with_the_bias_at_the_edge():
    """The estimate is linear and the length fixed, so six intervals give those of all draws."""
    studies = [pooled(unit, np.eye(6), [0.5, 0.5]) for unit in np.eye(6)]
    intervals = [Smoothness.from_study(study, 0.95).interval(1) for study in studies]
    weights = [interval.estimate for interval in intervals]
    margin = intervals[0].upper - intervals[0].estimate
    draws = np.random.default_rng(0).normal(np.arange(6) ** 2 / 2, size=(20_000, 6))
    assert 0.945 <= np.mean(np.abs(draws @ weights) <= margin) <= 0.955


@pytest.mark.slow
def test_smoothness_covers_when_its_covariance_is_estimated_from_few_units():
    """The contrast is chosen to suit that estimate, which then flatters it."""
    n_periods, df = 9, 12
    random = np.random.default_rng(0)
    covered = []
    for _ in range(150):
        errors = random.normal(size=(df + 1, n_periods))
        study = pooled(errors[0], errors[1:].T @ errors[1:] / df, [1.0], df)
        interval = Smoothness.from_study(study, 0.95).interval(0)
        covered.append(interval.lower <= 0 <= interval.upper)
    assert 0.92 <= np.mean(covered) <= 0.985
