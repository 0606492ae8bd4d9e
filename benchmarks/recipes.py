"""What the intervals of docs/recipes.md cover, and what becomes of the shortcuts that it warns of.

python benchmarks/recipes.py [--draws 200]
"""

import argparse

import numpy as np
import polars as pl
from harness import NAMES, covers, long, repeat, show

import polars_cast

N_UNITS, N_PERIODS, N_PRE, N_TREATED = 40, 60, 48, 10
ADOPTION = np.where(np.arange(N_UNITS) < N_TREATED, N_PRE, N_PERIODS)
TREATED = np.arange(N_PERIODS) >= ADOPTION[:, None]
LIFT = 0.3


def drift(random, size):
    """Each unit's own shocks, which last."""
    return size * random.normal(size=TREATED.shape).cumsum(axis=1) / np.sqrt(N_PERIODS)


def orders(random, lift=LIFT):
    """Daily counts with and without treatment, in shops that sell from under 1 to 20 a day."""
    rate = random.lognormal(1, 1, (N_UNITS, 1)).clip(0.5, 20) * np.exp(drift(random, 0.1))
    untreated = random.poisson(rate)
    return untreated + random.poisson(lift * rate * TREATED), untreated


def overall(frame, estimator, **arguments):
    return polars_cast.effects(frame, "overall", **NAMES, estimator=estimator, **arguments)


def transactions(random):
    counts, untreated = orders(random)
    truth = int((counts - untreated)[TREATED].sum())
    sold = long(counts, ADOPTION).filter(pl.col("outcome") > 0)
    return {
        "Transactions": covers(overall(sold, "locked", scale="total", missing="zero"), truth),
        "Transactions, with absent days as gaps": covers(
            overall(sold, "locked", scale="total"), truth
        ),
    }


def several_outcomes(random, n_outcomes=5):
    frames = (long(orders(random, 0)[0], ADOPTION).with_columns(k=k) for k in range(n_outcomes))
    frame = pl.concat(frames)
    each = covers(overall(frame, "locked", over="k"), 0)
    widened = covers(overall(frame, "locked", over="k", level=1 - 0.05 / n_outcomes), 0)
    return {
        "Five outcomes, each": each,
        "Five outcomes, all together": float(each == 1),
        "Five outcomes, all together, at a level of 0.99": float(widened == 1),
    }


def ratio(random, effect=2):
    counts, _ = orders(random)
    usual = random.uniform(30, 50, (N_UNITS, 1)) + drift(random, 2)
    revenue = random.gamma(4 * counts.clip(min=1), usual / 4) + effect * counts * TREATED
    frame = long(revenue / counts.clip(min=1), ADOPTION, orders=counts).filter(pl.col("orders") > 0)
    table = overall(frame, "augmented", weights="orders", scale="weighted_mean")
    return {"Revenue per order": covers(table, effect)}


def cross_sections(random, effect=0.05):
    people = random.poisson(random.lognormal(5, 0.8, (N_UNITS, 1)), TREATED.shape) + 1
    share = random.uniform(0.6, 0.8, (N_UNITS, 1)) + drift(random, 0.02) + effect * TREATED
    frame = long(random.binomial(people, share) / people, ADOPTION, people=people)
    table = overall(frame, "augmented", weights="people", scale="weighted_mean")
    return {"Repeated cross-sections": covers(table, effect)}


def doses(random):
    dose = np.arange(N_UNITS)[:, None] % 2 + np.ones(TREATED.shape, int)
    counts, untreated = orders(random, LIFT * dose)
    truths = [(counts - untreated)[TREATED & (dose == each)].mean() for each in (1, 2)]
    fit = polars_cast.fit(long(counts, ADOPTION, dose=dose), **NAMES, estimator="locked")
    difference = fit.effects("overall", by="dose", versus=1)
    return {
        "Each dose": covers(fit.effects("overall", by="dose"), pl.Series(truths)),
        "The difference of two doses": covers(difference, float(truths[1] - truths[0])),
    }


def stored(random):
    counts, _ = orders(random, 0)
    fit = polars_cast.fit(long(counts, ADOPTION), **NAMES, estimator="locked")
    by_period = fit.effects("period", scale="total")
    total = abs(by_period["effect"].sum())
    critical = ((by_period["upper"] - by_period["effect"]) / by_period["se"]).mean()
    with_covariance = np.sqrt(fit.covariance("period", scale="total").sum())
    as_if_independent = np.linalg.norm(by_period["se"])
    return {
        "A total from stored periods and their covariance": float(
            total <= critical * with_covariance
        ),
        "The same, with periods taken as independent": float(total <= critical * as_if_independent),
    }


def every_recipe(random):
    recipes = transactions, several_outcomes, ratio, cross_sections, doses, stored
    return {label: share for recipe in recipes for label, share in recipe(random).items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=200)
    means = 100 * repeat(every_recipe, parser.parse_args().draws, "recipes").mean()
    show(means.unpivot(variable_name="recipe", value_name="covered"), 1)


if __name__ == "__main__":
    main()
