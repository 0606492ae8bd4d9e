"""Invent adoption dates on real panels where nothing happened, and see what each mode finds.

python benchmarks/placebo.py [--draws 300] [--missing 0.1] [--estimator augmented] [--forecasts]
"""

import argparse
from functools import partial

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
    show,
)

import polars_cast


def false_positives(outcome, missing, estimator, random):
    frame = long(outcome, papers_adoption(random, *outcome.shape))
    frame = frame.filter(random.random(frame.height) >= missing)
    fit = polars_cast.fit(frame, **NAMES, **ESTIMATORS[estimator])
    rates = {"cells": covers(fit.cells(), 0, "ite_")}
    rates |= {per: covers(fit.effects(per), 0) for per in ("period", "event_time", "overall")}
    if estimator == "cast":
        paper = polars_cast.fit(frame, **NAMES, rank=fit.rank)
        rates["cast cells"] = covers(paper.cells(), 0, "ite_")
        rates["cast period"] = covers(paper.effects(), 0)
    return {name: 100 * (1 - rate) for name, rate in rates.items()}


def forecast_errors(outcome, random):
    start = papers_adoption(random, *outcome.shape)
    frame = long(outcome, start)
    errors = {
        f"rank {rank}": (polars_cast.infer(frame, **NAMES, rank=rank)["ite"] ** 2).mean()
        for rank in ("auto", 1, 2, 3, 4, 5)
    }
    return errors | {"did": did_error(outcome, start)}


def did_error(outcome, start):
    """Mean squared error of imputing from unit and period effects fitted to untreated cells."""
    untreated, by_period = np.arange(outcome.shape[1]) < start[:, None], 0
    for _ in range(60):
        by_unit = np.mean(outcome - by_period, 1, where=untreated, keepdims=True)
        by_period = np.mean(outcome - by_unit, 0, where=untreated)
    return np.mean((outcome - by_unit - by_period)[~untreated] ** 2)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=300)
    parser.add_argument("--missing", type=float, default=0, help="share of cells to remove")
    parser.add_argument("--estimator", choices=ESTIMATORS, default="cast")
    parser.add_argument("--forecasts", action="store_true", help="compare ranks' errors instead")
    arguments, rows = parser.parse_args(), []
    for path in sorted(data("placebo").glob("*.csv")):
        outcome = read_matrix(path)
        if arguments.forecasts:
            squares = repeat(partial(forecast_errors, outcome), arguments.draws, path.stem).mean()
            row = squares.select((pl.exclude("did") / pl.col("did")).sqrt())
        else:
            draw = partial(false_positives, outcome, arguments.missing, arguments.estimator)
            row = repeat(draw, arguments.draws, path.stem).mean()
        rows.append(
            {"panel": path.stem, "size": "{} × {}".format(*outcome.shape)} | row.row(0, named=True)
        )
    if arguments.forecasts:
        means = pl.DataFrame(rows).select(pl.col(pl.Float64).log().mean().exp())
        rows.append({"panel": "geometric mean", "size": ""} | means.row(0, named=True))
    show(rows, 3 if arguments.forecasts else 1)


if __name__ == "__main__":
    main()
