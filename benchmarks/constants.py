"""Halve and double each tuned constant, and see what that does on the real panels of sales.

python benchmarks/constants.py [seasonal] [choices] [promises] [--draws N]

Every setting meets the same draws. An error is given over that of the constants as they are.
"moved" is the percentage of tests whose result changed: 0 means that the constant had no say.
"""

import argparse
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from itertools import product
from unittest.mock import patch

import numpy as np
import polars as pl
from design import adoption, best, history_and_test, judged
from harness import NAMES, long, repeat, show
from market_panels import RULES, invented_test, market_panels

import polars_cast
from polars_cast._core.search.errors import ErrorCovariance

SEASONAL = {
    "_core.estimators.seasonal.covariance": ["CYCLE_PERSISTENCE", "_ROUNDS", "_WINDOW"],
    "_core.estimators.seasonal.evidence": ["_NOISE_FLOOR"],
    "_core.estimators.seasonal.kalman": ["_SMOOTHING"],
    "_core.estimators.seasonal.levels": ["_WINDOW", "_HALF_LIVES"],
    "_core.estimators.seasonal.method": ["_STRENGTH_EXPONENT", "_SPARE_DF"],
    "_core.estimators.seasonal.season": ["_SCORE_IF_SUGGESTED"],
    "_core.estimators.seasonal.sizes": ["_FLOOR"],
    "_core.augmentation.estimate": ["MOST_FACTORS"],
    "_core.augmentation.factors": ["RECENCY_EXPONENT"],
}
CHOICES = {
    "_core.search.errors": [
        *("_RECENT_LENGTHS", "_LEAST_HALF_LIFE", "_WIDTH_EXPONENT"),
        *("_SHRINKAGE", "_NOISE_FLOOR", "_MOST_FACTORS"),
    ]
}
PROMISES = {
    "_analyses.design.backtests": ["_MOST_DATES", "_MOST_DESIGNS"],
    "_core.inference.detectable": ["_PRIOR_N_BACKTESTS"],
}
# These must stay under 1, so it is their distance from 1 that is halved and doubled.
NEAR_ONE = {"CYCLE_PERSISTENCE", "_SMOOTHING"}
# Modules that import a constant by name, and so hold it too.
ALSO_IN = {
    "CYCLE_PERSISTENCE": "_core.estimators.seasonal.kalman",
    "RECENCY_EXPONENT": "_core.augmentation.unit_variance",
}


def changed(module, name, factor):
    """A context in which the constant is multiplied by `factor`."""
    value = getattr(import_module(f"polars_cast.{module}"), name)
    value = 1 - factor * (1 - value) if name in NEAR_ONE else type(value)(factor * value)
    stack = ExitStack()
    for holder in {module, ALSO_IN.get(name, module)}:
        stack.enter_context(patch(f"polars_cast.{holder}.{name}", value))
    return stack


def overall(outcome, n_pre, **arguments):
    row = polars_cast.effects(long(outcome, n_pre), "overall", **NAMES, **arguments)
    size = outcome[n_pre < outcome.shape[1], n_pre.min() :].mean()
    error = row["effect"].item() / size
    return {"square": error**2, "false": 100.0 * (row["p_value"].item() < 0.05)}


def seasonal(name, random):
    for rule in RULES:
        yield {"rule": rule} | overall(*invented_test(name, rule, random), estimator="seasonal")


def choices(name, random):
    """The best pair of units by the score alone, since the backtests choose nothing."""
    outcome, n_pre, _ = history_and_test(name, random)
    history = outcome[:, :n_pre].T.astype(np.float64)
    phase = np.arange(n_pre) % (12 if name.startswith(("home", "employ")) else 7)
    model = ErrorCovariance.fit(history, phase, outcome.shape[1] - n_pre)
    pairs = np.column_stack(np.triu_indices(len(outcome), 1))
    pairs = pairs[(history[:, pairs] > 0).all(axis=(0, 2))]
    scores = model.arm_variances(pairs[:, None])[:, 0] / model.level[pairs].sum(axis=1) ** 2
    n_pre_of_units = adoption(outcome, n_pre, pairs[scores.argmin()])
    yield {"rule": ""} | overall(outcome, n_pre_of_units, estimator="seasonal")


def promises(name, random):
    outcome, n_pre, history = history_and_test(name, random)
    plan = best(history, outcome.shape[1] - n_pre, n_units=2)
    result = judged(outcome, n_pre, plan)
    yield {"rule": "", "square": plan["mde_lift"] ** 2, **result}


def under(setting, draw, panels, random):
    with changed(*setting) if setting else ExitStack():
        return {"rows": [{"panel": name} | row for name in panels for row in draw(name, random)]}


def measure(setting, draw, panels, draws):
    """A row for each draw, panel and rule."""
    table = repeat(partial(under, setting, draw, panels), draws, str(setting))
    return table.with_row_index("draw").explode("rows", empty_as_null=False).unnest("rows")


def error(cases):
    """The geometric mean, over panels and rules, of the root mean squared error."""
    squares = cases.group_by("panel", "rule").agg(pl.col("square").mean())["square"]
    return np.exp(squares.sqrt().log().mean())


def rates(cases):
    return cases.select(pl.col("^(false|found)$").mean()).row(0, named=True)


def compared(cases, usual):
    """The ratio of errors, and its standard error by the jackknife over draws."""
    others = [pl.col("draw") != draw for draw in usual["draw"].unique()]
    ratios = [error(cases.filter(kept)) / error(usual.filter(kept)) for kept in others]
    is_moved = ~np.isclose(cases["square"], usual["square"], rtol=1e-6, atol=0)
    return {
        "error": error(cases) / error(usual),
        "se": np.std(ratios) * np.sqrt(len(ratios) - 1),
        "moved": 100 * is_moved.mean(),
        **rates(cases),
    }


def sweep(draw, constants, draws, panels=None):
    panels = list(panels or market_panels())
    usual = measure(None, draw, panels, draws)
    show([{"tests": len(usual), "error as they are": error(usual), **rates(usual)}])
    for module, names in constants.items():
        print(module)
        rows = []
        for name, factor in product(names, (0.5, 2.0)):
            cases = measure((module, name, factor), draw, panels, draws)
            rows.append({"constant": name, "times": factor, **compared(cases, usual)})
        show(rows)


def main():
    parts = {
        "seasonal": partial(sweep, seasonal, SEASONAL),
        "choices": partial(sweep, choices, CHOICES),
        "promises": partial(sweep, promises, PROMISES),  # whose "error" is the promised lift
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--draws", type=int, default=20)
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(name)
        parts[name](arguments.draws)


if __name__ == "__main__":
    main()
