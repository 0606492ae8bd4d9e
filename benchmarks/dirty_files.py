"""How often a dirty sales file gets a wrong interval, and how often it does so with no warning.

python benchmarks/dirty_files.py [files] [sizes] [loads] [alarms] [--draws 200]
"""

import warnings
from functools import partial

import dirty_designs as designs
import numpy as np
import polars as pl
import size_designs
from harness import ESTIMATORS, NAMES, covers, long, repeat, run_parts, show
from market_panels import invented_test, market_panels

import polars_cast

# A label, the design, and the arguments that its warning suggests.
CASES = [
    ("sound", designs.sound, {}),
    *((kind, partial(designs.redundant_controls, kind), {}) for kind in designs.REDUNDANT),
    (
        "three subtotals, 12 periods",
        partial(designs.redundant_controls, "three subtotals", n_days=12),
        {},
    ),
    ("a week of zeros before launch", designs.outage_before_launch, {}),
    ("the same, dropped", designs.outage_before_launch, {"outliers": "drop"}),
    ("a week at a tenth", partial(designs.outage_before_launch, share=0.1), {}),
    ("an outage in the largest control", designs.outage_in_a_large_control, {}),
    ("no row on days without sales", designs.absent_zeros, {}),
    ("the same, as zeros", designs.absent_zeros, {"missing": "zero"}),
    ("a total among the units", designs.total_among_units, {}),
    ("a mean among the units", partial(designs.total_among_units, combine=np.mean), {}),
]


def one_draw(design, cure, random):
    draw = design(random)
    row = {}
    for name, arguments in ESTIMATORS.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = polars_cast.fit(draw.frame, **NAMES, **arguments, **cure)
            table = fit.effects("overall", scale="lift" if draw.lift else "mean")
        wrong = not covers(table, draw.lift)
        row[f"{name}: wrong"] = 100 * wrong
        row[f"{name}: warns"] = 100 * bool(caught)
        row[f"{name}: wrong in silence"] = 100 * (wrong and not caught)
    return row


def by_design(draws_by_label, draws):
    rows = [
        {"design": label} | repeat(draw, draws, label).mean().row(0, named=True)
        for label, draw in draws_by_label.items()
    ]
    show(rows, 1)


def files(draws):
    by_design({label: partial(one_draw, design, cure) for label, design, cure in CASES}, draws)


def invented_effect(design, random, estimator="seasonal"):
    frame = design(random)
    fit = polars_cast.fit(frame, **NAMES, estimator=estimator)
    overall = fit.effects("overall", scale="total")
    volume = frame.filter(pl.col("period") >= pl.col("treated_from"))["outcome"].sum()
    return {
        "bias, %": 100 * overall["effect"].item() / volume,
        "false findings": 100 * (overall["p_value"].item() < 0.05),
        "in the first cohort": 100 * (fit.effects("cohort")["p_value"][0] < 0.05),
    }


def sizes(draws):
    panels = size_designs.DESIGNS.items()
    by_design({label: partial(invented_effect, design) for label, design in panels}, draws)


def listed_cells(spoil, random):
    frame = designs.bad_load(spoil, random).frame
    listed = polars_cast.fit(frame, **NAMES, estimator="seasonal").outliers()
    spoilt = frame.join(listed, on=["unit", "period"], how="semi")["spoilt"]
    return {
        "bad cells listed": 100 * spoilt.sum() / frame["spoilt"].sum(),
        "files with a sound cell listed": 100 * (not spoilt.all()),
    }


def loads(draws):
    spoils = designs.BAD_LOADS.items()
    by_design({label: partial(listed_cells, spoil) for label, spoil in spoils}, draws)


def last_day(name, random):
    """In a real panel: as it is, and with two of its larger units partly loaded."""
    outcome, n_pre = invented_test(name, "a fifth", random)
    larger = outcome[:, -7:].mean(axis=1).argsort()[len(outcome) // 2 :]
    units = random.choice(larger, 2, replace=False)

    def listed(share):
        loaded = outcome.astype(np.float64)
        loaded[units, -1] *= share
        cells = polars_cast.fit(long(loaded, n_pre), **NAMES, rank=1).outliers()
        return cells.filter(period=outcome.shape[1])["unit"].to_numpy()

    found = {f"{x:.0%} loaded, found": 100 * np.isin(units, listed(x)).mean() for x in (0.3, 0.5)}
    return {"as it is, flagged": 100 * (len(listed(1)) > 0)} | found


def alarms(draws):
    by_design({name: partial(last_day, name) for name in market_panels()}, draws)


if __name__ == "__main__":
    run_parts(__doc__, files, sizes, loads, alarms, draws=200)
