"""Sales files as people bring them: a sound panel, and the ways in which one goes wrong.

Each design takes a random generator, and gives a `Draw`.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from harness import long

N_DAYS = 84
TEST_DAYS = 14


class Draw(NamedTuple):
    frame: pl.DataFrame
    lift: float  # the true one


def daily_sales(random, n_units, n_days=N_DAYS, noise=0.05):
    """Markets of very different size, with quiet weekends and a trend that all share."""
    size = random.lognormal(7, 1, (n_units, 1))
    weekday = np.array([1.1, 1.1, 1.1, 1.1, 1.1, 0.75, 0.75])[np.arange(n_days) % 7]
    trend = np.exp(random.normal(0, 0.01, n_days).cumsum())
    return size * weekday * trend * random.lognormal(0, noise, (n_units, n_days))


def with_campaign(sales, n_treated, lift, days=TEST_DAYS):
    """The first units get the lift in the last days. Gives outcomes and counts of pre-periods."""
    n_units, n_days = sales.shape
    start = np.where(np.arange(n_units) < n_treated, n_days - days, n_days)
    return sales * (1 + lift * (np.arange(n_days) >= start[:, None])), start


def sound(random):
    return Draw(long(*with_campaign(daily_sales(random, 21), 6, 0.05)), 0.05)


# From the controls' sales and a generator, the rows to add to them.
REDUNDANT = {
    "three units of zeros": lambda sales, random: np.zeros((3, sales.shape[1])),
    "two constants": lambda sales, random: np.ones((2, sales.shape[1])) * [[40], [700]],
    "one copy": lambda sales, random: sales[:1],
    "every control twice": lambda sales, random: sales,
    "two multiples": lambda sales, random: sales[:2] * [[1.2], [0.001]],
    "three subtotals": lambda sales, random: np.array([sales[i::3].sum(0) for i in range(3)]),
    "two rounded copies": lambda sales, random: sales[:2].round(),
    "three copies within 0.3%": lambda sales, random: near_copies(sales[:3], 0.003, random),
    "three copies within 1%": lambda sales, random: near_copies(sales[:3], 0.01, random),
    "three copies within 2%": lambda sales, random: near_copies(sales[:3], 0.02, random),
}


def near_copies(sales, noise, random):
    return sales * random.lognormal(0, noise, sales.shape)


def redundant_controls(kind, random, n_controls=15, n_days=N_DAYS):
    sales = daily_sales(random, 6 + n_controls, n_days)
    sales = np.vstack([sales, REDUNDANT[kind](sales[6:], random)])
    return Draw(long(*with_campaign(sales, 6, 0, days=n_days // 6)), 0)


def outage_before_launch(random, share=0.0):
    outcome, start = with_campaign(daily_sales(random, 40), 6, 0.05)
    outcome[:2, start[0] - 7 : start[0]] *= share
    return Draw(long(outcome, start), 0.05)


def outage_in_a_large_control(random):
    outcome, start = with_campaign(daily_sales(random, 20), 6, 0.05)
    outcome[6 + outcome[6:, 0].argmax(), -6:-2] = 0
    return Draw(long(outcome, start), 0.05)


def absent_zeros(random):
    mean, start = with_campaign(daily_sales(random, 40, 112) / 1000, 8, 0.3, days=28)
    return Draw(long(random.poisson(mean), start).filter(pl.col("outcome") > 0), 0.3)


def total_among_units(random, combine=np.sum):
    outcome, start = with_campaign(daily_sales(random, 30), 15, 0.1)
    return Draw(long(np.vstack([outcome, combine(outcome, axis=0)]), np.append(start, N_DAYS)), 0.1)


def bad_load(spoil, random):
    """`spoil(outcome, random)` changes some cells of a panel whose first six units are treated."""
    outcome, start = with_campaign(daily_sales(random, 40, 112), 6, 0.05)
    sound = outcome.copy()
    spoil(outcome, random)
    return Draw(long(outcome, start, spoilt=outcome != sound), 0.05)


def scaled(units, days, share=0.0):
    """`units` is a slice, or a count to draw at random."""
    return partial(_scale, units, days, share)


def _scale(units, days, share, outcome, random):
    chosen = units if isinstance(units, slice) else random.choice(len(outcome), units, False)
    outcome[chosen, days] *= share


BAD_LOADS = {
    "zeros for most of three treated units' history": scaled(slice(3), slice(90)),
    "a control that opens during the test": scaled(slice(9, 10), slice(104)),
    "an outage in 15 of 34 controls": scaled(slice(25, None), slice(103, 106)),
    "an outage in 25 of 34 controls": scaled(slice(15, None), slice(103, 106)),
    "an outage in every control": scaled(slice(6, None), slice(103, 105)),
    "a last day that is 30% loaded in two treated units": scaled(slice(2), -1, 0.3),
    "a last day that is half loaded in five units": scaled(5, -1, 0.5),
    "a last day that is half loaded in 28 units": scaled(28, -1, 0.5),
    "a last day that is 30% loaded in every unit": scaled(slice(None), -1, 0.3),
    "three last days of zeros in every unit": scaled(slice(None), slice(-3, None)),
}
