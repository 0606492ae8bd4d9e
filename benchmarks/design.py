"""`design` on real panels: markets are chosen on a history, and judged on the periods after it.

python benchmarks/design.py [choices] [peer] [promises] [swaps] [speed] [--draws N]
"""

import time
import warnings
from functools import partial
from unittest.mock import patch

import numpy as np
import polars as pl
from harness import in_fresh_process, long, run_parts, show
from market_panels import LONGEST_TEST, market_panels, sales, window
from seasonal import PANEL, by_panel, overall, study

import polars_cast
from polars_cast._core.search import sets

MOST_UNITS = 40
BEYOND = 0.85  # standard errors past the test's threshold, for 80% power
N_RANDOM = 4  # sets in each draw, to compare with


def history_and_test(name, random):
    """Outcomes, the count of periods before the test, and those periods as a frame."""
    outcome = window(market_panels()[name], random, MOST_UNITS)
    n_periods = outcome.shape[1]
    n_pre = n_periods - min(LONGEST_TEST, n_periods // 8)
    return outcome, n_pre, as_history(outcome[:, :n_pre])


def as_history(outcome):
    return long(outcome, np.zeros(len(outcome), int)).drop("treated_from")


def adoption(outcome, n_pre, units):
    return np.where(np.isin(np.arange(len(outcome)), units), n_pre, outcome.shape[1])


def lift_error(outcome, n_pre, units):
    effect = overall(outcome, adoption(outcome, n_pre, units), "seasonal")["effect"]
    return effect / outcome[units, n_pre:].mean()


def best(history, length, **arguments):
    plans = polars_cast.design(history, **PANEL, periods=length, top=1, **arguments)
    return plans.row(0, named=True)


def judged(outcome, n_pre, plan):
    """Whether the test finds an effect with none planted, and with the promised lift."""
    n_pre_of_units = adoption(outcome, n_pre, plan["units"])
    treated = np.arange(outcome.shape[1]) >= n_pre_of_units[:, None]
    null = overall(outcome, n_pre_of_units, "seasonal")
    lifted = overall(outcome * (1 + plan["mde_lift"] * treated), n_pre_of_units, "seasonal")
    own_mde = (null["upper"] - null["effect"] + BEYOND * null["se"]) / outcome[treated].mean()
    return {
        "found": 100.0 * (lifted["lower"] > 0),
        "false": 100.0 * (null["p_value"] < 0.05),
        "in range": 100.0 * (plan["mde_lift_lower"] <= own_mde <= plan["mde_lift_upper"]),
    }


def against_random(name, random):
    outcome, n_pre, history = history_and_test(name, random)
    plan = best(history, outcome.shape[1] - n_pre, n_units=3)
    drawn = (random.choice(len(outcome), 3, replace=False) for _ in range(N_RANDOM))
    yield judged(outcome, n_pre, plan) | {
        "ours": lift_error(outcome, n_pre, plan["units"]) ** 2,
        "other": np.mean([lift_error(outcome, n_pre, units) ** 2 for units in drawn]),
    }


def error_ratio(table, *figures):
    """Each panel's ratio of root mean squared errors, and their geometric mean."""
    ratio = (pl.col("ours").mean() / pl.col("other").mean()).sqrt().alias("error ratio")
    rows = by_panel(table, ratio, *figures)
    mean = pl.col("error ratio").head(rows.height - 1).log().mean().exp()
    return rows.with_columns(pl.when(panel="all").then(mean).otherwise("error ratio"))


def choices(draws):
    show(
        error_ratio(
            study(against_random, draws or 40), pl.col("found", "false", "in range").mean()
        ),
        2,
    )


def peers_ranking(history, length, sizes, lookback):
    """GeoLift's candidates, each a market with those most like it, ranked by `geoexp`."""
    from augsynth_py import Synth
    from geoexp import rank_designs

    matrix = history["outcome"].to_numpy().reshape(history["unit"].n_unique(), -1)
    most_alike = np.argsort(-np.nan_to_num(np.corrcoef(matrix), nan=-1), axis=1)
    candidates = {tuple(sorted(row[:size].tolist())) for row in most_alike for size in sizes}
    ranked = rank_designs(
        history,
        **PANEL,
        estimator=Synth(),
        candidates=sorted(candidates),
        durations=int(length),
        rng=np.random.default_rng(0),
        lookback_window=lookback,
        on_error="record",
    )
    return list(ranked.candidates[ranked.ranking["candidate"][0]])


def against_peer(name, random):
    from geolift_peer import mean_effect

    outcome, n_pre, history = history_and_test(name, random)
    length = outcome.shape[1] - n_pre
    try:
        with warnings.catch_warnings(action="ignore"):
            theirs = peers_ranking(history, length, sizes=[3], lookback=1)
    except TypeError:  # as `geoexp` raises where a candidate's every fit has failed
        yield dict.fromkeys(("ours", "other", "volume"))
        return
    their_effect = mean_effect(outcome, adoption(outcome, n_pre, theirs))
    ours = best(history, length, n_units=3)["units"]
    yield {
        "ours": lift_error(outcome, n_pre, ours) ** 2,
        "other": (their_effect / outcome[theirs, n_pre:].mean()) ** 2,
        "volume": outcome[ours].sum() / outcome[theirs].sum(),
    }


def peer(draws):
    failures = pl.col("other").null_count().alias("peer failed")
    show(error_ratio(study(against_peer, draws or 60), pl.col("volume").median(), failures), 2)


def under_constraints(name, random):
    outcome, n_pre, history = history_and_test(name, random)
    length = outcome.shape[1] - n_pre
    free = best(history, length, n_units=[2, 4], cost=1)
    briefs = {
        "half the budget": {"n_units": [2, 4], "cost": 1, "budget": free["spend"] / 2},
        "a small share": {"n_units": 4, "share": (0.04, 0.15)},
        "the first of two arms": {"n_units": 3, "arms": 2},
    }
    for label, brief in briefs.items():
        try:
            plans = polars_cast.design(history, **PANEL, periods=length, top=1, **brief)
        except polars_cast.PanelError:  # no design meets the constraint
            yield {"brief": label, "found": None, "false": None, "in range": None}
            continue
        other_arms = plans["units"][1:].explode(empty_as_null=False).to_list()
        kept = np.setdiff1d(np.arange(len(outcome)), other_arms)
        plan = plans.row(0, named=True)
        plan["units"] = kept.searchsorted(plan["units"])
        yield {"brief": label} | judged(outcome[kept], n_pre, plan)


def promises(draws):
    table = study(under_constraints, draws or 15).group_by("brief", maintain_order=True)
    show(table.agg(pl.col("found", "false").mean(), feasible=pl.col("found").count()), 1)


def against_every_set(name, random):
    outcome, n_pre, _ = history_and_test(name, random)
    for brief in {"n_units": 4}, {"n_units": 4, "share": (0.04, 0.15)}:
        scores = []
        for most_sets in 0, 10**6:
            with patch.object(sets, "_MOST_SETS", most_sets):
                model = sets.ErrorCovariance.fit(
                    outcome[:, :n_pre].T, np.zeros(n_pre, int), LONGEST_TEST
                )
                least, most = brief.get("share", (0, 1))
                rules = sets.Rules(
                    n_arms=1,
                    arm_sizes=(brief["n_units"],),
                    required=np.arange(0),
                    optional=np.flatnonzero(model.level > 0),
                    least_share=least,
                    most_share=most,
                )
                scores.append(sets.Search(model, seed=0).best(rules).scores.item())
        yield {"excess": 100 * (scores[0] / scores[1] - 1)}


def swaps(draws):
    excess = pl.col("excess")
    figures = excess.mean().alias("mean"), excess.max().alias("worst")
    show(by_panel(study(against_every_set, draws or 10), *figures), 2)


def timed(n_units, n_periods, brief):
    history = as_history(sales(np.random.default_rng(0), n_units, n_periods))
    warnings.simplefilter("ignore", polars_cast.PanelWarning)
    began = time.perf_counter()
    polars_cast.design(history, **PANEL, **brief)
    return time.perf_counter() - began


def speed(_):
    history = as_history(market_panels()["geolift"])
    calls = {
        "ours": partial(polars_cast.design, history, **PANEL, periods=15, n_units=[2, 3, 4]),
        "peer": partial(peers_ranking, history, 15, sizes=[2, 3, 4], lookback=10),
    }
    seconds = {}
    for name, call in calls.items():
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            call()
        seconds[name] = time.perf_counter() - began
    show([seconds | {"peer over ours": seconds["peer"] / seconds["ours"]}], 1)

    rows = []
    for n_units, n_periods, n_tested in (210, 730, 20), (5_000, 730, 200):
        brief = {"periods": [14, 28], "n_units": n_tested}
        taken, peak = in_fresh_process(timed, n_units, n_periods, brief)
        rows.append({"units": n_units, "tested": n_tested, "seconds": taken, "GB": peak / 1e9})
    show(rows, 1)


if __name__ == "__main__":
    run_parts(__doc__, choices, peer, promises, swaps, speed)
