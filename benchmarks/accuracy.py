"""Both estimators against synthetic and plain difference-in-differences, where the effect is 0.

python benchmarks/accuracy.py [panels] [sdid_designs] [published] [--draws 100]
"""

import argparse
from functools import partial

import numpy as np
import polars as pl
from designs import RULES, first_adopt, selected
from harness import ESTIMATORS, NAMES, data, long, read_matrix, repeat, show
from scipy import optimize, special
from synthdid import synthdid_estimate

import polars_cast

METHODS = "did", "sdid", *ESTIMATORS
SDID_DESIGNS = [
    *(("cps", "log_wage", policy) for policy in ("min_wage", "open_carry", "abort_ban")),
    *(("cps", outcome, "min_wage") for outcome in ("hours", "urate")),
    *(("penn", "log_gdp", policy) for policy in ("dem", "educ")),
]


def sdid_weights(controls, treated, after):
    weights = synthdid_estimate(np.vstack([controls, treated]), len(controls), after).weights
    return weights.omega, weights.lambda_


def effects(outcome, start):
    """Each method's effects on the treated cells."""
    after = int(start.min())
    controls, treated = outcome[start > after], outcome[start == after]

    def double_difference(by_unit, by_period):
        gap = treated - by_unit @ controls
        return gap[:, after:] - (gap[:, :after] @ by_period)[:, None]

    found = {
        "did": double_difference(*(np.full(n, 1 / n) for n in (len(controls), after))),
        "sdid": double_difference(*sdid_weights(controls, treated, after)),
    }
    for name, arguments in ESTIMATORS.items():
        result = polars_cast.infer(long(outcome, start), **NAMES, **arguments)
        found[name] = result["ite"].drop_nulls().to_numpy()
    return found


def squared_errors(design, random):
    found = effects(*design(random))
    overall = {f"{name} overall": x.mean() ** 2 for name, x in found.items()}
    return overall | {f"{name} cells": np.mean(x**2) for name, x in found.items()}


def geometric_mean(table):
    return table.select(pl.col(pl.Float64).log().mean().exp())


def panels(draws):
    """RMSE over SDID's, as a geometric mean over the rules of adoption."""
    ratios = [
        (pl.col(f"{name} {kind}") / pl.col(f"sdid {kind}")).sqrt()
        for kind in ("overall", "cells")
        for name in METHODS
        if name != "sdid"
    ]
    rows = []
    for path in sorted(data("placebo").glob("*.csv")):
        designs = (partial(selected, read_matrix(path), rule) for rule in RULES)
        errors = [repeat(partial(squared_errors, d), draws, path.stem).mean() for d in designs]
        means = geometric_mean(pl.concat(errors).select(ratios))
        rows.append({"panel": path.stem} | means.row(0, named=True))
    return [*rows, {"panel": "all"} | geometric_mean(pl.DataFrame(rows)).row(0, named=True)]


def fitted_design(name, outcome, policy):
    """A rank-4 signal, the root of AR(2) noise's covariance, and each unit's chance to adopt."""
    frame = pl.read_csv(data("studies") / f"{name}_assignments.csv", separator=";")
    frame = frame.sort(frame.columns[:2])
    y, flags = (
        frame[c].to_numpy().reshape(-1, frame["year"].n_unique()) for c in (outcome, policy)
    )
    y = (y - y.mean()) / y.std()
    left, values, right = np.linalg.svd(y, full_matrices=False)
    signal = left[:, :4] * values[:4] @ right[:4]
    noise, n_periods = y - signal, y.shape[1]
    lags = np.column_stack([noise[:, 1:-1].ravel(), noise[:, :-2].ravel()])
    first, second = np.linalg.lstsq(lags, noise[:, 2:].ravel())[0]
    correlation = [1, first / (1 - second)]
    while len(correlation) < n_periods:
        correlation.append(first * correlation[-1] + second * correlation[-2])
    matrix = np.array(correlation)[np.abs(np.subtract.outer(*[np.arange(n_periods)] * 2))]
    matrix *= np.linalg.norm(noise.T @ noise / len(y)) / np.linalg.norm(matrix)
    x = np.column_stack([np.ones(len(y)), left[:, :4] * np.sqrt(len(y))])
    sign = np.where(flags[:, -1], 1, -1)
    logit = optimize.minimize(lambda b: np.logaddexp(0, -sign * (x @ b)).sum(), np.zeros(5)).x
    return signal, np.linalg.cholesky(matrix), special.expit(x @ logit)


def sdid_draw(signal, root, chance, random):
    adopters = random.permutation(np.flatnonzero(random.random(len(chance)) < chance))[:10]
    adopters = adopters if len(adopters) else random.integers(len(chance), size=1)
    order = np.argsort(~np.isin(np.arange(len(chance)), adopters), kind="stable")
    outcome = signal + random.normal(size=signal.shape) @ root.T
    return first_adopt(outcome[order], len(adopters), signal.shape[1] - 10)


def sdid_designs(draws):
    """The overall effect's RMSE × 1,000, in the designs of Arkhangelsky and others (2021)."""
    rows = []
    for design in SDID_DESIGNS:
        draw = partial(squared_errors, partial(sdid_draw, *fitted_design(*design)))
        errors = repeat(draw, draws, design[1])
        row = {name: 1000 * errors[f"{name} overall"].mean() ** 0.5 for name in METHODS}
        row["augmented over sdid"] = row["augmented"] / row["sdid"]
        rows.append({"design": ", ".join(design[1:])} | row)
    return [*rows, {"design": "all"} | geometric_mean(pl.DataFrame(rows)).row(0, named=True)]


def published(_):
    """The overall effects of four well-known studies."""
    frames = {
        n: pl.read_csv(data("studies") / f"{n}.csv") for n in ("germany", "kansas", "geolift")
    }
    frames["prop99"] = pl.read_csv(data("panels") / "prop99.csv").select(
        unit="State", time="Year", outcome="PacksPerCapita", treated="treated"
    )
    for study, frame in frames.items():
        frame = frame.sort("unit", "time")
        outcome, on = (
            frame[name].to_numpy().reshape(frame["unit"].n_unique(), -1).astype(float)
            for name in ("outcome", "treated")
        )
        start = (on == 0).sum(1)
        fit = polars_cast.fit(long(outcome, start), **NAMES, estimator="augmented")
        yield (
            {"study": study}
            | {name: x.mean() for name, x in effects(outcome, start).items()}
            | fit.effects("overall").select("lower", "upper").row(0, named=True)
            | {"rank": fit.rank, "half-life": fit.half_life}
        )


def main():
    parts = {part.__name__: part for part in (panels, sdid_designs, published)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=100)
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(parts[name].__doc__)
        show(list(parts[name](arguments.draws)))


if __name__ == "__main__":
    main()
