"""A test's readout: what `backtest` catches, and whether a return's interval covers the truth.

python benchmarks/readout.py [clean] [spoilt] [returns] [--draws N]
"""

from datetime import date, timedelta

import numpy as np
import polars as pl
from harness import NAMES, covers, repeat, run_parts, show
from locked import PANEL, SOURCES, SOUTH, by_panel, dated, invented_test, read, study, window

import polars_cast

unit, outcome = pl.col("unit"), pl.col("outcome")
TRUE_RETURN = 2.0


def fails(fit):
    return 100.0 * (fit.backtest(scale="lift")["joint_p_value"][0] < 0.05)


def clean_tests(name, random):
    frame = dated(name, *invented_test(name, "random", random))
    for estimator in "locked", "seasonal":
        fit = polars_cast.fit(frame, **NAMES, estimator=estimator)
        yield {"estimator": estimator, "fails": fails(fit)}


def clean(draws):
    rates = [pl.col("fails").filter(estimator=e).mean().alias(e) for e in ("locked", "seasonal")]
    show(by_panel(study(clean_tests, draws or 40), *rates), 1)


def births(states, launch, history, change=lambda day: 0):
    """Whether a 28-day test fails. `change` is the states' lift, by days since the launch."""
    day = (pl.col("period") - launch).dt.total_days()
    frame = read("births").filter(day.is_between(-history, 27))
    frame = frame.with_columns(outcome * (1 + unit.is_in(states) * change(day)))
    treated = unit.is_in(states) & (day >= 0)
    return {
        estimator: fails(polars_cast.fit(frame, **PANEL, treated=treated, estimator=estimator))
        for estimator in ("locked", "seasonal")
    }


def spoilt_tests(random):
    states = random.choice(read("births")["unit"].unique().sort(), 10, replace=False).tolist()
    launch = date(1970, 1, 1) + timedelta(int(random.integers(3000)))
    southern_launch = date(int(random.integers(1971, 1979)), int(random.choice([3, 8])), 1)
    cases = {
        "a drift of 0.1% a day for eight weeks": births(
            states, launch, 112, lambda day: 0.001 * (day + 56).clip(0)
        ),
        "an earlier test of 15%": births(
            states, launch, 90, lambda day: 0.15 * day.is_between(-35, -8)
        ),
        "the South in March or August": births(SOUTH, southern_launch, 420),
    }
    return {"rows": [{"case": case} | rates for case, rates in cases.items()]}


def spoilt(draws):
    rows = repeat(spoilt_tests, draws or 200, "spoilt")["rows"].explode(empty_as_null=False)
    show(rows.struct.unnest().group_by("case", maintain_order=True).mean(), 1)


def spend_tests(name, random):
    """The usual spend follows a unit's sales, with lasting noise of its own."""
    sales = window(name, random)[:, -400:]
    n_units, n_periods = sales.shape
    length = SOURCES[name].length
    is_tested = random.permutation(n_units)[:, None] < max(n_units // 8, 2)
    noise = random.normal(0, 0.1, sales.shape)
    for period in range(1, n_periods):
        noise[:, period] += 0.6 * noise[:, period - 1]
    usual = 0.1 * sales * np.exp(noise)

    for cooldown in 0, length // 2:
        end = n_periods - cooldown
        is_on = is_tested & (np.arange(n_periods) >= end - length) & (np.arange(n_periods) < end)
        for test, change in ("new", 1.0), ("more", 0.5), ("none", -1.0):
            extra = change * usual * is_on
            effect = TRUE_RETURN * extra
            if cooldown:  # a third of the effect is given back
                effect[:, end:] = -0.5 * effect.sum(axis=1, keepdims=True) / cooldown
                effect[:, :end] *= 1.5
            spend = extra if test == "new" else usual + extra
            frame = dated(name, sales + effect, np.zeros(n_units, int), on=is_on, spend=spend)
            fit = polars_cast.fit(frame, **PANEL, treated="on", exits="follow", estimator="locked")
            spend_is = "extra" if test == "new" else "total"
            table = fit.returns("spend", cooldown=cooldown, spend_is=spend_is)
            case = f"{test}{', cooldown' * bool(cooldown)}"
            yield {"case": case, "covers": 100.0 * covers(table, TRUE_RETURN, "return_on_spend_")}


def returns(draws):
    table = study(spend_tests, draws or 50)
    cases = table["case"].unique(maintain_order=True)
    show(by_panel(table, *(pl.col("covers").filter(case=c).mean().alias(c) for c in cases)), 1)


if __name__ == "__main__":
    run_parts(__doc__, clean, spoilt, returns)
