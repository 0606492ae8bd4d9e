"""Panels in which nothing happened, and in which a unit's size is hard to measure.

Each design takes a random generator, and gives a long frame. Unit 0 is always treated first.
"""

from functools import partial

import numpy as np
import polars as pl
from harness import long

unit, period = pl.col("unit"), pl.col("period")


def stores(random, n_units=40, n_periods=104, *, yearly_growth=1.0, swing=0.0, drift=0.005):
    """Weekly sales, in a market that grows and has a season. Each store also drifts by itself."""
    time = np.arange(n_periods)
    market = yearly_growth ** (time / 52) * (1 + swing * np.sin(2 * np.pi * time / n_periods - 2.5))
    own = random.normal(0, drift, (n_units, n_periods)).cumsum(axis=1)
    own += random.normal(0, 0.05, own.shape)
    return 1000 * random.lognormal(0, 1, (n_units, 1)) * market * np.exp(own)


def launches(outcome, *first_units):
    """Counts of pre-periods, given those of the first units."""
    n_units, n_periods = outcome.shape
    return np.append(first_units, np.full(n_units - len(first_units), n_periods))


def early_pilot(random, pilot=30, **market):
    sales = stores(random, **{"yearly_growth": 2} | market)
    return long(sales, launches(sales, pilot, *[90] * 5))


def late_openers(random, absent=56, pilot=112, **market):
    sales = stores(random, n_periods=140, **{"swing": 0.5} | market)
    frame = long(sales, launches(sales, pilot, *[112] * 5))
    return frame.filter(~unit.is_between(int(pilot < 112), 5) | (period > absent))


def refunds(random, share=0.15, in_all_units=False):
    """The whole market doubles during the test."""
    sales = stores(random, 43, 140)
    sales[:, -20:] *= 2
    if in_all_units:
        sales[random.random(sales.shape) < share] *= -0.5
    else:
        sales[40:] = np.where(random.random((3, 140)) < share, -1, random.uniform(1, 9, (3, 140)))
    return long(sales, launches(sales, *[112] * 5))


def sparse_counts(random, mean=0.2, n_units=1000, growth=1.0, staggered=False, unlike=1.0):
    """Half of the units are treated, and their rates are `unlike` times the controls'."""
    treated = np.arange(n_units) < n_units // 2
    rates = mean * random.gamma(2, 0.5, n_units) * np.where(treated, unlike, 1)
    counts = random.poisson(np.outer(rates, growth ** (np.arange(40) / 40)))
    start = 5 + 6 * (np.arange(n_units) % 5) if staggered else 20
    return long(counts, np.where(treated, start, 40))


def stray_rows(random, periods=(1,), n_units=20):
    sales = stores(random, n_units + 1, 90)
    frame = long(sales, launches(sales, *[76] * 3))
    return frame.filter((unit < n_units) | period.is_in(periods))


def control_opens(random, opening=95):
    sales = stores(random, 40, 118)
    sales[9, :opening] = 0
    return long(sales, launches(sales, *[90] * 5))


DESIGNS = {
    "an early pilot, in a market that doubles each year": early_pilot,
    "the same, where stores drift apart": partial(early_pilot, drift=0.015),
    "the same, with three periods before the pilot": partial(early_pilot, pilot=3),
    "an early pilot, in a market that halves each year": partial(early_pilot, yearly_growth=0.5),
    "treated units that lack their first rows": late_openers,
    "the same, with two weeks of rows": partial(late_openers, absent=98),
    "the same, after a pilot, in a growing market": partial(
        late_openers, pilot=40, yearly_growth=1.5
    ),
    "refunds in three tiny controls": refunds,
    "the same, on most days": partial(refunds, share=0.7),
    "refunds of half a day's sales, in 3% of all cells": partial(
        refunds, share=0.03, in_all_units=True
    ),
    "counts with a mean of 0.04": partial(sparse_counts, mean=0.04),
    "counts with a mean of 0.2": sparse_counts,
    "counts with a mean of 1, in 60 units": partial(sparse_counts, mean=1, n_units=60),
    "counts with a mean of 5": partial(sparse_counts, mean=5),
    "sparse counts that grow, with staggered launches": partial(
        sparse_counts, growth=1.5, staggered=True
    ),
    "sparse counts, twice as high in the treated": partial(sparse_counts, unlike=2),
    "the same, growing by a third": partial(sparse_counts, unlike=2, growth=4 / 3),
    "one stray row": stray_rows,
    "three stray rows": partial(stray_rows, periods=(3, 50, 80)),
    "a control that opens during the test": control_opens,
}
