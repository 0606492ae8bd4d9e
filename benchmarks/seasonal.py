"""The seasonal estimator on real panels of sales and traffic, in which nothing happened.

python benchmarks/seasonal.py [accuracy] [intervals] [bias] [power] [cycles] [cost] [--draws N]
"""

import time
import warnings
from functools import partial

import numpy as np
import polars as pl
from harness import NAMES, in_fresh_process, long, repeat, run_parts, show
from market_panels import RULES, invented_test, market_panels, sales

import polars_cast

OURS = "augmented", "seasonal"
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}
LIFT = 0.1
SHAPES = (200, 730, 7), (100_000, 100, 7), (50, 17_520, 24)


def overall(outcome, n_pre, estimator, scale="mean"):
    frame = long(outcome, n_pre)
    table = polars_cast.effects(frame, "overall", **NAMES, estimator=estimator, scale=scale)
    return table.row(0, named=True)


def on_every_panel(draw, random):
    return {
        "rows": [{"panel": name} | row for name in market_panels() for row in draw(name, random)]
    }


def study(draw, draws):
    """The rows that `draw(panel's name, random)` yields, for every panel and seed."""
    table = repeat(partial(on_every_panel, draw), draws, draw.__name__)
    return table["rows"].explode(empty_as_null=False).struct.unnest()


def by_panel(table, *figures):
    panels = table.group_by("panel", maintain_order=True).agg(figures)
    return pl.concat([panels, table.select(pl.lit("all").alias("panel"), *figures)])


def errors(name, random):
    # Here, so that the processes whose memory is measured do not load them.
    from accuracy import sdid_weights
    from geolift_peer import mean_effect

    for rule in RULES:
        outcome, n_pre = invented_test(name, rule, random)
        adoption = n_pre.min()
        treated = n_pre == adoption
        by_unit, by_period = sdid_weights(outcome[~treated], outcome[treated], adoption)
        gap = outcome[treated].mean(axis=0) - by_unit @ outcome[~treated]
        effects = {estimator: overall(outcome, n_pre, estimator)["effect"] for estimator in OURS}
        effects["sdid"] = gap[adoption:].mean() - gap[:adoption] @ by_period
        effects["augsynth"] = mean_effect(outcome, n_pre)
        size = outcome[treated, adoption:].mean()
        yield {"rule": rule} | {method: (effect / size) ** 2 for method, effect in effects.items()}


def accuracy(draws):
    """The lift's root mean squared error over a peer's, as a geometric mean over the rules."""
    squares = study(errors, draws or 40).group_by("panel", "rule", maintain_order=True).mean()
    pairs = ("augmented", "sdid"), ("seasonal", "sdid"), ("seasonal", "augsynth")
    ratios = [
        (pl.col(ours) / pl.col(peer)).sqrt().log().mean().exp().alias(f"{ours} over {peer}")
        for ours, peer in pairs
    ]
    show(by_panel(squares, *ratios), 2)


def findings(name, random):
    for rule in RULES:
        outcome, n_pre = invented_test(name, rule, random)
        augmented, seasonal = (overall(outcome, n_pre, estimator) for estimator in OURS)
        width = (seasonal["upper"] - seasonal["lower"]) / (augmented["upper"] - augmented["lower"])
        yield {"rule": rule, "false": 100.0 * (seasonal["p_value"] < 0.05), "width": width}


def intervals(draws):
    rates = [pl.col("false").filter(rule=rule).mean().alias(rule) for rule in RULES]
    table = study(findings, draws or 100)
    show(by_panel(table, *rates, pl.col("width").median().alias("width over augmented")), 2)


def planted(name, random):
    outcome, n_pre = invented_test(name, "one", random)
    n_units, n_periods = outcome.shape
    adoption = n_pre.min()
    by_size = outcome[:, :adoption].mean(axis=1).argsort()
    count = max(n_units // 10, 3)
    for end, units in ("smallest", by_size[:count]), ("largest", by_size[-count:]):
        n_pre = np.where(np.isin(np.arange(n_units), units), adoption, n_periods)
        lifted = outcome * (1 + LIFT * (np.arange(n_periods) >= n_pre[:, None]))
        lift = overall(lifted, n_pre, "seasonal", "lift")
        if lift["effect"] is None:
            yield {"end": end, "bias": None, "covered": 0.0}
        else:
            covered = lift["lower"] <= LIFT <= lift["upper"]
            yield {"end": end, "bias": 100 * (lift["effect"] - LIFT), "covered": 100.0 * covered}


def bias(draws):
    figures = [
        pl.col(figure).filter(end=end).mean().alias(f"{end}, {figure}")
        for end in ("smallest", "largest")
        for figure in ("bias", "covered")
    ]
    show(by_panel(study(planted, draws or 60), *figures), 2)


def promises(name, random):
    outcome, n_pre = invented_test(name, random.choice(list(RULES)), random)
    n_periods = outcome.shape[1]
    adoption = n_pre.min()
    history = long(outcome, n_pre).filter(pl.col("period") <= adoption)
    test = pl.col("treated_from") <= n_periods
    plan = polars_cast.power(
        history, **PANEL, test=test, periods=int(n_periods - adoption), estimator="seasonal"
    )
    sign = random.choice([-1, 1])
    moved = outcome + sign * plan["mde"].item() * (np.arange(n_periods) >= n_pre[:, None])
    result = overall(moved, n_pre, "seasonal")
    yield {"kept": 100.0 * (result["p_value"] < 0.05 and sign * result["effect"] > 0)}


def power(draws):
    show(by_panel(study(promises, draws or 60), pl.col("kept").mean()), 1)


def seasons_found(random):
    row = {}
    for season in 0, 7, 12, 24, 52:
        for smooth in (False, True) if season else (False,):
            n_periods = max(3 * season, 60)
            outcome = sales(random, 30, n_periods, season, smooth=smooth)
            n_pre = np.where(np.arange(30) < 3, n_periods - 8, n_periods)
            fit = polars_cast.fit(long(outcome, n_pre), **NAMES, estimator="seasonal")
            row[f"{season}, smooth" if smooth else str(season)] = 100.0 * (fit.season == season)
    return row


def cycles(draws):
    show(repeat(seasons_found, draws or 100, "cycles").mean(), 0)


def least_time(n_units, n_periods, season, estimator):
    outcome = sales(np.random.default_rng(0), n_units, n_periods, season)
    n_pre = np.where(np.arange(n_units) % 5 == 0, n_periods - n_periods // 8, n_periods)
    frame = long(outcome, n_pre)
    warnings.simplefilter("ignore", polars_cast.PanelWarning)
    times = []
    while len(times) < 3 or sum(times) < 3:
        began = time.perf_counter()
        polars_cast.infer(frame, **NAMES, estimator=estimator)
        times.append(time.perf_counter() - began)
    return min(times)


def cost(_):
    rows = []
    for shape in SHAPES:
        (base_time, base_peak), (seconds, peak) = (
            in_fresh_process(least_time, *shape, estimator) for estimator in OURS
        )
        panel = f"{shape[0]:,} × {shape[1]:,}"
        rows.append({"panel": panel, "time": seconds / base_time, "memory": peak / base_peak})
    show(rows, 2)


if __name__ == "__main__":
    run_parts(__doc__, accuracy, intervals, bias, power, cycles, cost)
