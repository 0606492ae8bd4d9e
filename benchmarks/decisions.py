"""Lift, power and exits on real panels, with effects planted where nothing happened.

python benchmarks/decisions.py [lift] [power] [exits] [geolift] [--draws 200]
"""

import warnings
from functools import partial
from itertools import product

import numpy as np
import polars as pl
from harness import (
    ESTIMATORS,
    NAMES,
    covers,
    data,
    long,
    papers_adoption,
    read_matrix,
    repeat,
    run_parts,
    show,
)

import polars_cast

LIFT = 0.05
PANEL = {name: NAMES[name] for name in ("unit", "time", "outcome")}


def panels():
    return {path.stem: read_matrix(path) for path in sorted(data("placebo").glob("*.csv"))}


def on_each(draw, outcomes, draws):
    rows = [
        {"panel": name} | repeat(partial(draw, outcome), draws, name).mean().row(0, named=True)
        for name, outcome in outcomes.items()
    ]
    show([*rows, pl.DataFrame(rows).mean().row(0, named=True) | {"panel": "mean"}], 1)


def lift_is_covered(outcome, random):
    start = papers_adoption(random, *outcome.shape)
    frame = long(outcome * (1 + LIFT * (np.arange(outcome.shape[1]) >= start[:, None])), start)
    found = {}
    for name, arguments in ESTIMATORS.items():
        fit = polars_cast.fit(frame, **NAMES, **arguments)
        tables = {
            "overall": fit.effects("overall", scale="lift"),
            "by period": fit.effects(scale="lift"),
            "running": fit.effects(scale="lift", cumulative=True),
        }
        found |= {f"{name}, {kind}": 100 * covers(table, LIFT) for kind, table in tables.items()}
    return found


def lift(draws):
    on_each(lift_is_covered, {name: x for name, x in panels().items() if x.min() >= 0}, draws)


def promise_is_kept(outcome, random):
    """One unit to a third of them, for up to a quarter of the periods, ending anywhere late."""
    n_units, n_periods = outcome.shape
    end = int(random.integers(0.7 * n_periods, n_periods + 1))
    length = int(random.integers(1, end // 4 + 1))
    chosen = random.permutation(n_units) < np.exp(random.uniform(0, np.log(n_units / 3)))
    start = np.where(chosen, end - length, end)
    frame, found = long(outcome[:, :end], start), {}
    history = frame.filter(pl.col("period") <= end - length)
    test, treated = pl.col("treated_from") <= end, pl.col("period") >= pl.col("treated_from")
    for name, arguments in ESTIMATORS.items():
        mde = polars_cast.power(history, **PANEL, test=test, periods=length, **arguments)["mde"][0]
        sign = int(random.choice([-1, 1]))
        planted = frame.with_columns(pl.col("outcome") + sign * mde * treated)
        table = polars_cast.effects(planted, "overall", **NAMES, **arguments)
        found[name] = 100.0 * (table["p_value"][0] < 0.05 and sign * table["effect"][0] > 0)
    return found


def power(draws):
    on_each(promise_is_kept, panels(), draws)


def fading_is_covered(outcome, on, random):
    """Untreated districts take the real ones' spells of treatment, with an effect that halves."""
    spells = np.zeros(outcome.shape, dtype=bool)
    spells[random.permutation(len(outcome))[: len(on)]] = on
    effect = 0.1 * spells
    for t in range(1, effect.shape[1]):
        effect[:, t] = np.where(spells[:, t], 0.1, effect[:, t - 1] / 2)
    frame, found = long(outcome + effect, np.zeros(len(outcome), int), on=spells), {}
    for name, arguments in ESTIMATORS.items():
        fit = polars_cast.fit(frame, **PANEL, treated="on", exits="follow", **arguments)
        tables = fit.effects("overall"), *fit.effects("exit_time").head(3).iter_slices(1)
        for step, table in enumerate(tables):
            found[f"{name} effect {step}"] = table["effect"][0]
            found[f"{name} covered {step}"] = 100 * covers(table, 0.1 / 2**step)
    return found


def exits(draws):
    frame = pl.read_csv(data("panels") / "gs2020.csv", infer_schema_length=None)
    outcome, on = (
        frame.pivot("cycle", index="district_final", values=name, sort_columns=True)[:, 1:]
        .cast(pl.Float64)
        .to_numpy()
        for name in ("general_sharetotal_A_all", "cand_A_all")
    )
    ever = (on == 1).any(1)
    means = repeat(partial(fading_is_covered, outcome[~ever], on[ever] == 1), draws, "exits").mean()
    show(
        [
            {"periods off": step, "planted": 0.1 / 2**step}
            | {
                f"{name}, {figure}": means[f"{name} {figure} {step}"][0]
                for name in ESTIMATORS
                for figure in ("effect", "covered")
            }
            for step in range(4)
        ],
        4,
    )


def geolift(_):
    frame = pl.read_csv(data("studies") / "geolift.csv")
    names = {"unit": "unit", "time": "time", "outcome": "outcome"}
    rows = []
    for estimator, outliers in product(("augmented", "seasonal"), ("keep", "drop")):
        options = {"estimator": estimator, "outliers": outliers}
        fit = polars_cast.fit(frame, **names, treated="treated", **options)
        if outliers == "keep":
            show(fit.outliers())
        for scale in ("mean", "lift", "total"):
            overall = fit.effects("overall", scale=scale).select("effect", "se", "lower", "upper")
            rows.append(options | {"scale": scale} | overall.row(0, named=True))
    show(rows, 4)
    history = frame.with_columns(test=pl.col("treated").any().over("unit")).filter(
        ~pl.col("treated").any().over("time")
    )
    show(history.cast_panel.power(**names, test="test", periods=[7, 15, 30]))


if __name__ == "__main__":
    warnings.simplefilter("ignore", polars_cast.PanelWarning)
    run_parts(__doc__, lift, power, exits, geolift, draws=200)
