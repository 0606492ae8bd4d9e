"""What a nightly job needs: looks that hold every day, and groups on every core.

python benchmarks/nightly.py [looks] [year] [cores] [--draws N]
"""

import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import polars as pl
from harness import NAMES, long, run_parts, show
from locked import SOURCES, by_panel, dated, invented_test, study
from market_panels import sales

import polars_cast

EFFECT = 2.8  # standard errors, which a single look at the end finds 80% of the time
SHAPES = (2_000, 40, 20), (200, 200, 400)


def excludes_zero(table):
    return (table["lower"] > 0) | (table["upper"] < 0)


def looked_at(name, random):
    outcome, n_pre = invented_test(name, "random", random)
    length = SOURCES[name].length

    def tables(effect):
        shifted = outcome + effect * (np.arange(outcome.shape[1]) >= n_pre[:, None])
        fit = polars_cast.fit(dated(name, shifted, n_pre), **NAMES, estimator="locked")
        return fit.effects(cumulative=True), fit.effects(cumulative=True, planned=length)

    plain, looks = tables(0)
    effect = EFFECT * plain["se"][-1]
    plain_with_effect, with_effect = tables(effect)
    decision = with_effect.with_row_index("look", 1).filter("decided").head(1)
    yield {
        "false, plain at the end": 100.0 * excludes_zero(plain)[-1],
        "false, plain on some day": 100.0 * excludes_zero(plain).any(),
        "false, planned": 100.0 * looks["decided"][-1],
        "last width": (looks["upper"] - looks["lower"])[-1] / (plain["upper"] - plain["lower"])[-1],
        "power, plain": 100.0 * excludes_zero(plain_with_effect)[-1],
        "power, planned": 100.0 * decision.height,
        "decided after (%)": (100 * decision["look"] / length).first(),
        "estimate ÷ truth": (decision["effect"] / effect).first(),
        "the same, in the first half": (decision["effect"] / effect)
        .filter(decision["look"] <= length / 2)
        .first(),
    }


def looks(draws):
    show(by_panel(study(looked_at, draws or 100), pl.exclude("panel").mean()), 2)


def year(_):
    outcome = sales(np.random.default_rng(0), 50, 730)
    n_pre = np.where(np.arange(50) < 10, 365, 730)
    fit = polars_cast.fit(dated("births", outcome, n_pre), **NAMES, estimator="locked")
    began = time.perf_counter()
    fit.effects(cumulative=True, planned=365)
    print(f"365 looks: {time.perf_counter() - began:.2f} s\n")


def timed(function, frame, executor):
    """The seconds that pass, and those in which this process runs."""

    def own_seconds():
        usage = resource.getrusage(resource.RUSAGE_SELF)
        return usage.ru_utime + usage.ru_stime

    began = np.array([time.perf_counter(), own_seconds()])
    function(frame, **NAMES, estimator="augmented", over="group", executor=executor)
    return np.array([time.perf_counter(), own_seconds()]) - began


def cores(draws):
    warnings.simplefilter("ignore", polars_cast.PanelWarning)
    random = np.random.default_rng(0)
    rows = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for n_groups, n_units, n_periods in SHAPES:
            n_pre = np.where(np.arange(n_units) % 5, n_periods, n_periods * 4 // 5)
            frame = pl.concat(
                long(sales(random, n_units, n_periods), n_pre).with_columns(group=group)
                for group in range(n_groups)
            ).rechunk()
            timed(polars_cast.effects, frame.filter(pl.col("group") < 20), pool)  # starts them
            for function in polars_cast.effects, polars_cast.infer:
                runs = [
                    [timed(function, frame, executor) for executor in (None, pool)]
                    for _ in range(draws or 3)
                ]
                (serial, serial_work), (parallel, drivers_work) = np.median(runs, axis=0)
                row = {
                    "groups": f"{n_groups:,} of {n_units} × {n_periods}",
                    "call": function.__name__,
                    "seconds alone": serial,
                    "times as fast": serial / parallel,
                    "driver's share (%)": 100 * drivers_work / serial_work,
                }
                rows.append(row)
    show(rows, 2)


if __name__ == "__main__":
    run_parts(__doc__, looks, year, cores)
