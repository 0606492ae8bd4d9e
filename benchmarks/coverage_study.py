"""`robust` intervals, the placebo test and `rank="auto"`, on simulated panels with a planted truth.

python benchmarks/coverage_study.py [--draws 1000] [--estimator augmented]
"""

import argparse
from functools import partial

import polars as pl
from harness import ESTIMATORS, NAMES, covers, repeat, show

import polars_cast

SCENARIOS = {
    "independent noise": {},
    "AR(1) noise of 0.6": {"autocorrelation": 0.6},
    "tenfold noise": {"noise": 0.1, "noise_ratio": 10},
    "one treated unit": {"treated_share": 0.01},
    "rank one too low": {"rank": 3},
    "a fifth enter late": {"late": 0.2},
}
RANK_DESIGNS = [(50, 20, 1), (50, 20, 3), (100, 30, 2), (100, 30, 5), (200, 60, 10), (30, 200, 3)]


def panel(random, late=0.0, **options):
    """100 units × 30 periods with an effect of 1. Late units enter in periods 2 to 15."""
    frame = polars_cast.simulate(100, 30, seed=random.integers(2**32), **options)
    entry = random.integers(2, 16, 101) * (random.random(101) < late)
    return frame.filter(frame["period"].to_numpy() >= entry[frame["unit"]])


def coverage(estimator, options, random, rank=2):
    fit = polars_cast.fit(panel(random, **options), **NAMES, rank=rank, **ESTIMATORS[estimator])
    cells = fit.cells()
    rates = {
        "odd units' cells": covers(cells.filter(pl.col("unit") % 2 == 1), 1, "ite_"),
        "even units' cells": covers(cells.filter(pl.col("unit") % 2 == 0), 1, "ite_"),
    }
    rates |= {per: covers(fit.effects(per), 1) for per in ("period", "event_time", "overall")}
    for per in ("period", "event_time", "cohort"):
        rates[f"{per} band"] = covers(fit.effects(per, simultaneous=True), 1) == 1
    return rates


def placebo_rejects(estimator, options, drift, random):
    """Treated units drift by `drift` a period, from four periods before they adopt."""
    ramp = (pl.col("period") - pl.col("treated_from") + 4).clip(0).fill_null(0)
    frame = panel(random, **options).with_columns(pl.col("outcome") + drift * ramp)
    test = polars_cast.fit(frame, **NAMES, **ESTIMATORS[estimator]).placebo()
    return {"rejects": test["joint_p_value"][0] < 0.05}


def finds_rank(n_units, n_periods, rank, random):
    frame = polars_cast.simulate(n_units, n_periods, rank=rank, seed=random.integers(2**32))
    return {"found": polars_cast.fit(frame, **NAMES).rank == rank}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--estimator", choices=ESTIMATORS, default="cast")
    draws, estimator = vars(parser.parse_args()).values()

    def percent(label, draw):
        return {"design": label} | (repeat(draw, draws, label).mean() * 100).row(0, named=True)

    designs = {name: partial(coverage, estimator, options) for name, options in SCENARIOS.items()}
    designs["tenfold, rank auto"] = partial(designs["tenfold noise"], rank="auto")
    show([percent(*design) for design in designs.items()], 1)
    placebos = [(name, 0) for name in list(SCENARIOS)[:3]] + [("independent noise", 0.2)]
    tests = [
        (f"{n}, drift {d}", partial(placebo_rejects, estimator, SCENARIOS[n], d))
        for n, d in placebos
    ]
    show([percent(*test) for test in tests], 1)
    if estimator == "cast":
        show(
            [percent("{} × {}, rank {}".format(*d), partial(finds_rank, *d)) for d in RANK_DESIGNS],
            1,
        )


if __name__ == "__main__":
    main()
