"""The locked estimator on eleven real panels in which nothing happened.

python benchmarks/locked.py [accuracy] [peer] [findings] [summer] [holdout] [coverage]
                            [history] [designs] [promises] [cost] [constants] [--draws N]
"""

import time
import warnings
from datetime import date, timedelta
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import polars as pl
import size_designs
from harness import NAMES, covers, data, in_fresh_process, long, repeat, run_parts, show
from market_panels import sales

import polars_cast

MOST_UNITS = 60
MOST_PERIODS = 800
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}
SOUTH = ["TX", "LA", "MS", "AL", "GA", "FL", "AR", "SC"]


class Source(NamedTuple):
    path: str
    every: str  # a period's length
    length: int  # of a test


SOURCES = {
    "taxi": Source("more/taxi.parquet", "1h", 72),
    "cta_stations": Source("more/cta_stations.parquet", "1d", 28),
    "stations": Source("markets/stations.csv", "1d", 28),
    "births": Source("more/births.parquet", "1d", 28),
    "flights": Source("markets/flights.csv", "1d", 28),
    "store_sales": Source("placebo/store_sales.csv", "1w", 8),
    "avocado": Source("more/avocado.parquet", "1w", 8),
    "ui_claims": Source("more/ui_claims.parquet", "1w", 8),
    "employment": Source("markets/employment.csv", "1mo", 6),
    "home_sales": Source("markets/home_sales.csv", "1mo", 6),
    "aus_retail": Source("more/aus_retail.parquet", "1mo", 6),
}
SHAPES = (40, 120, 1), (210, 1_100, 1), (100_000, 100, 1), (3_000, 730, 200)


@cache
def read(name):
    folder, file = SOURCES[name].path.split("/")
    reader = pl.read_csv if file.endswith("csv") else pl.read_parquet
    return reader(data(folder) / file).sort("unit", "period")


@cache
def matrix(name):
    frame = read(name)
    return frame["outcome"].cast(pl.Float64).to_numpy().reshape(frame["unit"].n_unique(), -1)


def window(name, random):
    """Some of the units, over a stretch of random length and place that ends with the test."""
    outcome = matrix(name)
    outcome = outcome[random.permutation(len(outcome))[:MOST_UNITS]]
    longest = min(MOST_PERIODS, outcome.shape[1])
    length = random.integers(2 * longest // 3, longest + 1)
    first = random.integers(outcome.shape[1] - length + 1)
    return outcome[:, first : first + length]


def eighth(history):
    return max(len(history) // 8, 2)


def region(history, random):
    """A unit, and those that moved most like it."""
    relative = history / history.mean(axis=1, keepdims=True)
    steps = np.diff(relative - np.median(relative, axis=0))
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-12
    return np.argsort(-steps @ steps[random.integers(len(steps))])[: eighth(history)]


def largest(history, random):
    larger = history.mean(axis=1).argsort()[-2 * eighth(history) :]
    return random.choice(larger, eighth(history), replace=False)


RULES = {
    "one": lambda history, random: random.choice(len(history), 1),
    "random": lambda history, random: random.choice(len(history), eighth(history), False),
    "largest": largest,
    "region": region,
    "holdout": lambda history, random: random.permutation(len(history))[5:],
    "staggered": lambda history, random: random.choice(len(history), 2 * eighth(history), False),
}
ACCURACY_RULES = list(RULES)[:4]


def invented_test(name, rule, random):
    """Outcomes, and each unit's count of pre-periods."""
    outcome = window(name, random)
    n_units, n_periods = outcome.shape
    length = SOURCES[name].length
    units = RULES[rule](outcome[:, : n_periods - length], random)
    n_pre = np.full(n_units, n_periods)
    n_pre[units] = n_periods - length
    if rule == "staggered":
        n_pre[units] = random.choice(random.integers(n_periods // 2, n_periods - 2, 4), len(units))
    return outcome, n_pre


def dated(name, outcome, n_pre, **matrices):
    """A long frame with periods on a calendar."""
    first = pl.datetime(2001, 1, 1)
    every = SOURCES[name].every

    def moment(column):
        return first.dt.offset_by(pl.format("{}" + every[1:], pl.col(column) - 1)).alias(column)

    return long(outcome, n_pre, **matrices).with_columns(moment("period"), moment("treated_from"))


def overall(frame, estimator="locked"):
    return polars_cast.effects(frame, "overall", **NAMES, estimator=estimator).row(0, named=True)


def on_every_panel(draw, random):
    return {"rows": [{"panel": name} | row for name in SOURCES for row in draw(name, random)]}


def study(draw, draws):
    table = repeat(partial(on_every_panel, draw), draws, str(draw))
    return table["rows"].explode(empty_as_null=False).struct.unnest()


def by_panel(table, *figures):
    panels = table.group_by("panel", maintain_order=True).agg(figures)
    return pl.concat([panels, table.select(pl.lit("all").alias("panel"), *figures)])


def sdid(outcome, n_pre):
    from accuracy import sdid_weights  # here, so that `cost` does not load it

    launch = n_pre.min()
    treated = n_pre == launch
    by_unit, by_period = sdid_weights(outcome[~treated], outcome[treated], launch)
    gap = outcome[treated].mean(axis=0) - by_unit @ outcome[~treated]
    return gap[launch:].mean() - gap[:launch] @ by_period


def errors(peer, name, random):
    for rule in ACCURACY_RULES:
        outcome, n_pre = invented_test(name, rule, random)
        size = outcome[n_pre == n_pre.min(), n_pre.min() :].mean()
        if size == 0:  # a station that is closed throughout the test
            continue
        frame = dated(name, outcome, n_pre)
        ours = overall(frame)["effect"]
        theirs = sdid(outcome, n_pre) if peer == "sdid" else overall(frame, peer)["effect"]
        yield {"rule": rule, "ours": (ours / size) ** 2, "theirs": (theirs / size) ** 2}


def error_ratios(peer, draws):
    """Root mean squared errors over another method's, as a geometric mean over the rules."""
    squares = study(partial(errors, peer), draws).group_by("panel", "rule", maintain_order=True)
    ratio = (pl.col("ours") / pl.col("theirs")).sqrt().log().mean().exp()
    show(by_panel(squares.mean(), ratio.alias(f"over {peer}")), 2)


def accuracy(draws):
    error_ratios("seasonal", draws or 60)


def peer(draws):
    error_ratios("sdid", draws or 10)


def significance(name, random):
    for rule in RULES:
        outcome, n_pre = invented_test(name, rule, random)
        row = overall(dated(name, outcome, n_pre))
        yield {"rule": rule, "false": 100.0 * (row["p_value"] < 0.05)}


def findings(draws):
    rates = [pl.col("false").filter(rule=rule).mean().alias(rule) for rule in RULES]
    show(by_panel(study(significance, draws or 60), *rates), 1)


def summer(_):
    """Each month of each year that has two years of history before it."""
    day = pl.col("period")
    rows = []
    for launch in (date(year, month, 1) for year in range(1971, 1979) for month in range(1, 13)):
        if launch < date(1971, 2, 1):
            continue
        days = read("births").filter(
            day.is_between(launch - timedelta(761), launch + timedelta(27))
        )
        treated = pl.col("unit").is_in(SOUTH) & (day >= launch)
        row = {"month": launch.month}
        for estimator in "locked", "seasonal":
            table = polars_cast.effects(
                days, "overall", **PANEL, treated=treated, estimator=estimator, audit=True
            )
            row[estimator] = 100.0 * (table["p_value"].item() < 0.05)
        rows.append(row)
    by_month = pl.DataFrame(rows).group_by("month").mean().drop("month")
    show(pl.concat([pl.DataFrame(rows).drop("month").mean(), by_month.max()]), 1)


def widths(name, random):
    frame = dated(name, *invented_test(name, "holdout", random))
    locked, seasonal = (overall(frame, estimator) for estimator in ("locked", "seasonal"))
    yield {"ratio": (locked["upper"] - locked["lower"]) / (seasonal["upper"] - seasonal["lower"])}


def holdout(draws):
    show(by_panel(study(widths, draws or 15), pl.col("ratio").median()), 2)


def covered(name, random):
    outcome, n_pre = invented_test(name, "random", random)
    arm = np.broadcast_to((np.cumsum(n_pre < outcome.shape[1]) % 2)[:, None], outcome.shape)
    fit = polars_cast.fit(dated(name, outcome, n_pre, arm=arm), **NAMES, estimator="locked")
    yield {
        "cells": 100 * covers(fit.cells(), 0, "ite_"),
        "periods": 100 * covers(fit.effects(), 0),
        "arms": 100 * covers(fit.effects("overall", by="arm", versus=0), 0),
    }


def coverage(draws):
    show(by_panel(study(covered, draws or 60), pl.col("cells", "periods", "arms").mean()), 1)


def with_short_history(name, random):
    outcome, n_pre = invented_test(name, "random", random)
    for n_periods in 2, 5, 10, 20, 40:
        cut = n_pre.min() - n_periods
        row = overall(dated(name, outcome[:, cut:], n_pre - cut))
        width = (row["upper"] - row["lower"]) / outcome[n_pre == n_pre.min(), n_pre.min() :].mean()
        yield {"history": n_periods, "false": 100.0 * (row["p_value"] < 0.05), "width": 100 * width}


def history(draws):
    table = study(with_short_history, draws or 40).group_by("history", maintain_order=True)
    show(table.agg(pl.col("false").mean(), pl.col("width").median()), 1)


def designs(draws):
    from dirty_files import by_design, invented_effect

    panels = size_designs.DESIGNS.items()
    draw = partial(invented_effect, estimator="locked")
    by_design({label: partial(draw, design) for label, design in panels}, draws or 200)


def promised(name, random):
    outcome = window(name, random)[:40, -400:]
    n_units, n_periods = outcome.shape
    length = SOURCES[name].length
    past = dated(name, outcome[:, :-length], np.zeros(n_units, int))
    plans = polars_cast.design(past, **PANEL, periods=length, n_units=3, top=1, estimator="locked")
    plan = plans.row(0, named=True)
    n_pre = np.where(np.isin(np.arange(n_units), plan["units"]), n_periods - length, n_periods)
    lifted = outcome * (1 + plan["mde_lift"] * (np.arange(n_periods) >= n_pre[:, None]))
    yield {
        "found": 100.0 * (overall(dated(name, lifted, n_pre))["lower"] > 0),
        "false": 100.0 * (overall(dated(name, outcome, n_pre))["p_value"] < 0.05),
    }


def promises(draws):
    show(by_panel(study(promised, draws or 12), pl.col("found", "false").mean()), 1)


def least_time(n_units, n_periods, n_cohorts, estimator):
    outcome = sales(np.random.default_rng(0), n_units, n_periods)
    unit = np.arange(n_units)
    n_pre = np.where(unit % 5 == 0, n_periods - n_periods // 8 - unit // 5 % n_cohorts, n_periods)
    frame = dated("births", outcome, n_pre)
    warnings.simplefilter("ignore", polars_cast.PanelWarning)
    times = []
    while len(times) < 2 or sum(times) < 2:
        began = time.perf_counter()
        polars_cast.infer(frame, **NAMES, estimator=estimator)
        times.append(time.perf_counter() - began)
    return min(times)


def cost(_):
    rows = []
    for shape in SHAPES:
        (base_time, base_peak), (seconds, peak) = (
            in_fresh_process(least_time, *shape, estimator) for estimator in ("seasonal", "locked")
        )
        panel = "{:,} × {:,}, {} cohorts".format(*shape)
        figures = {"seconds": seconds, "time": seconds / base_time, "memory": peak / base_peak}
        rows.append({"panel": panel} | figures)
    show(rows, 2)


def swept(name, random):
    rule = list(RULES)[random.integers(len(RULES))]
    outcome, n_pre = invented_test(name, rule, random)
    row = overall(dated(name, outcome[:, -400:], n_pre - max(outcome.shape[1] - 400, 0)))
    error = row["effect"] / outcome[n_pre < outcome.shape[1]].mean()
    yield {"rule": "", "false": 100.0 * (row["p_value"] < 0.05), "square": error**2}


def constants(draws):
    from constants import sweep

    package = "_core.estimators.locked"
    tuned = {
        f"{package}.across_units": [
            *("_SHRINKAGE", "_SMOOTHING", "_RECENCY", "_PRIOR_PERIODS", "_MOST_FACTORS"),
            *("_SIZE_FLOOR", "_BY_LEVEL", "_ALIKE", "_BY_VARIANCE"),
        ],
        f"{package}.over_time": ["_GAP_SHARE", "_EXCESS", "_BY_CHANCE"],
        f"{package}.variance": ["_PRIOR_CONTROLS", "_HALVING_CONTROLS"],
    }
    sweep(swept, tuned, draws or 20, SOURCES)


def main():
    studies = accuracy, peer, findings, summer, holdout, coverage, history, designs, promises
    run_parts(__doc__, *studies, cost, constants)


if __name__ == "__main__":
    main()
