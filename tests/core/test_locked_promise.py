"""When later periods are added, the locked estimator changes no number of an earlier period."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast._core.estimators.locked import pool

from ..panels import ADDED, long, quietly

unit, period = pl.col("unit"), pl.col("period")
N_PERIODS = 90
NIGHTS = 47, 58, 71


def eventful_panel(random):
    """With launches, gaps, outages, exits, newcomers, and covariates that change their ways."""
    n_units = int(random.choice([9, 30, 70]))
    y = sales(random, n_units, N_PERIODS)
    if random.random() < 0.3:
        y = random.poisson(y / 300).astype(np.float64)
    n_pre = np.full(n_units, N_PERIODS)
    adopters = random.choice(n_units, n_units // 3, replace=False)
    n_pre[adopters] = random.integers(40, 85, len(adopters))
    n_pre[adopters[0]] = random.integers(25, 45)

    time = np.arange(N_PERIODS)
    price = random.normal(size=y.shape)
    y += 0.02 * np.median(y) * price
    for _ in range(4):
        first = random.integers(N_PERIODS)
        y[random.integers(n_units), first : first + random.integers(1, 30)] = 0
    y[random.random(y.shape) < random.choice([0, 0.05])] = np.nan
    others = np.setdiff1d(np.arange(n_units), adopters[:1])
    for newcomer in random.choice(others, 2, replace=False):
        y[newcomer, : random.integers(20, 80)] = np.nan
    copy, original = random.choice(others, 2, replace=False)
    y[copy, :60] = y[original, :60]

    ends = n_pre + random.choice([5, 99], n_units)
    kind = np.arange(n_units)[:, None] % 2 + 2 * (time > 60) * (random.random((n_units, 1)) < 0.2)
    frame = long(
        y,
        n_pre,
        on=(time >= n_pre[:, None]) & (time < ends[:, None]),
        price=price,
        kind=kind,
        size=random.integers(1, 5, y.shape),
    )
    # Ids in no order, so that a newcomer takes a place among the others.
    ids = unit.replace_strict(range(n_units), random.permutation(n_units))
    return frame.drop_nans("outcome").with_columns(ids, pl.col("kind").cast(pl.String) + "k")


def tables(frame, night, arguments):
    """What is known that night: a launch is announced only when it comes."""

    known = frame.filter(period <= night).with_columns(
        day=date(2024, 1, 1) + pl.duration(days=period)
    )
    with quietly():
        fit = polars_cast.fit(
            known, unit="unit", outcome="outcome", estimator="locked", **arguments
        )
        return [
            fit.cells().select("unit", arguments["time"], *ADDED),
            fit.effects(scale="lift"),
            fit.effects(by=(unit % 2).alias("arm"), scale="total", cumulative=True),
        ]


@pytest.mark.parametrize("seed", range(24))
def test_later_periods_restate_nothing(seed, monkeypatch):
    random = np.random.default_rng(seed)
    frame = eventful_panel(random)
    arguments = {"time": ["period", "day"][seed % 2]}
    arguments |= {"treated": "on", "exits": "follow"}
    if seed % 3:
        arguments |= {"covariates": ["price", "kind"], "weights": "size"}
    if seed % 4 < 2:
        arguments["outliers"] = "drop"
    if seed % 5 == 0:
        monkeypatch.setattr(pool, "_MOST_UNITS", 12)

    time = pl.col(arguments["time"])
    final = tables(frame, N_PERIODS, arguments)
    for night in NIGHTS:
        published = tables(frame, night, arguments)
        assert published[0]["ite"].is_not_null().any()
        last = published[0].select(time.max()).item()
        for then, now in zip(published, final, strict=True):
            assert_frame_equal(now.filter(time <= last), then, rel_tol=1e-9, abs_tol=1e-9)
