"""The table of `power`: the smallest effect that a planned test would find, for each length.

It comes from backtests of that test on the history. The method is in docs/method.md, under "Power".
"""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem, counted
from .._common.schema import POWER_FIGURES
from .._core.blocks.arrays import Floats, Ints
from .._core.inference.detectable import BacktestErrors, Detectable
from .._core.inference.scales import has_lift
from .._core.inference.totals import Totals
from .._fitting.refit import Moved, Schedule, check_pretended_weights, try_refit
from .._fitting.study import Study
from .._panel.values.ids import name_units
from .._tables.by_group import Grouped, GroupRows, integers
from .._tables.effect_table import lift_problems, overall_effect
from .._tables.logarithms import logarithm_problems, looks_logged
from .donors import units_with_effects

_LIFT_FIGURES = "mde_lift", "mde_lift_lower", "mde_lift_upper"


# With this many, the promised power comes true on the real panels of benchmarks/decisions.py.
_MOST_BACKTESTS = 6


class Backtest(NamedTuple):
    placebo_effect: float  # the weighted mean effect found, where there is none
    se: float
    totals: Totals  # of the overall effect
    units: Ints  # the test units that took part


class _Lift(NamedTuple):
    values: Floats  # NaN if there are none
    problems: list[Problem]


def power_by_group(grouped: Grouped, lengths: Sequence[int], power: float) -> pl.DataFrame:
    def build(fields: dict[str, Floats]) -> list[pl.Series]:
        figures = [pl.Series(name, fields[name], nan_to_null=True) for name in POWER_FIGURES]
        return [integers("periods", fields["periods"]), *figures]

    return grouped.table(partial(_rows, lengths, power), ["periods", *POWER_FIGURES], build)


def _rows(lengths: Sequence[int], power: float, study: Study) -> GroupRows:
    runs_by_length = {length: list(_backtests(study, length)) for length in lengths}
    problems = list(_history_problems(study, runs_by_length))
    figures = {name: np.full(len(lengths), np.nan) for name in POWER_FIGURES}
    for row, length in enumerate(lengths):
        runs = runs_by_length[length]
        if not runs:
            continue
        smallest = _smallest_effect(runs, length, study.options.level, power)
        effects = np.array([smallest.effect, smallest.lower, smallest.upper])
        lift = _as_lift(study, effects, latest=runs[0])
        figures["se"][row] = smallest.se
        figures["mde"][row] = smallest.effect
        for name, value in zip(_LIFT_FIGURES, lift.values, strict=True):
            figures[name][row] = value
        problems += lift.problems
    fields: dict[str, Floats | Ints] = {"periods": np.array(lengths), **figures}
    return GroupRows(fields=fields, problems=problems)


def _backtests(study: Study, length: int) -> Iterator[Backtest]:
    """Latest first, overlapping by half, while half the history and one test's length precede."""
    n_periods = len(study.present)
    schedule = Schedule.back_from_end(
        n_periods,
        horizon=length,
        least_history=max(n_periods // 2, length),
        step=(length + 1) // 2,
        most=_MOST_BACKTESTS,
    )
    for n_pre in schedule.starts:
        # The study has the planned units adopt in its last period.
        moved = Moved(earlier=n_periods - 1 - n_pre, n_periods=n_pre + length)
        estimate = try_refit(study, moved)
        if estimate is None:
            continue
        check_pretended_weights(study, estimate)
        overall = overall_effect(estimate.cells, "weighted_mean", study.options)
        if overall.is_empty:
            continue
        yield Backtest(
            placebo_effect=overall.statistics.effect.item(),
            se=overall.statistics.se.item(),
            totals=overall.totals,
            units=np.array(estimate.cells.map_reduce(units_with_effects)),
        )


def _smallest_effect(runs: list[Backtest], length: int, level: float, power: float) -> Detectable:
    """The latest run comes first."""
    errors = BacktestErrors(
        errors=np.array([run.placebo_effect for run in runs]),
        ses=np.array([run.se for run in runs]),
        recency=1 / np.arange(1, len(runs) + 1),
        # Backtests overlap by half, unless they last one period.
        n_independent=len(runs) if length == 1 else (len(runs) + 1) / 2,
        df=runs[0].totals.sums.df.item(),
    )
    return errors.by_moments(level, power)


def _history_problems(study: Study, runs_by_length: dict[int, list[Backtest]]) -> Iterator[Problem]:
    """It raises if no length could be backtested."""
    n_periods = len(study.present)
    untested = [length for length, runs in runs_by_length.items() if not runs]
    thin = [length for length, runs in runs_by_length.items() if runs and 2 * length > n_periods]

    def too_short(lengths: list[int]) -> str:
        listed = ", ".join(map(str, lengths))
        history = f"{study.columns.time} has {counted(n_periods, 'period')}"
        return f"The history is too short for periods={listed}: {history}"

    cure = "Give at least twice as many periods as the test will last."
    if any(2 * length <= n_periods for length in untested):
        cure += (
            " If the history is already that long, then the test units or their controls lack "
            "outcomes, or lack weights above 0, in the second half of the history."
        )
    if len(untested) == len(runs_by_length):
        raise PanelError(f"{too_short(untested)}. {cure}", Code.TOO_LITTLE_HISTORY)

    units = study.panel.units
    planned = np.flatnonzero(units.adoption < n_periods)
    tested = [runs for runs in runs_by_length.values() if runs]
    took_part = [np.concatenate([run.units for run in runs]) for runs in tested]
    absent = np.setdiff1d(planned, reduce(np.intersect1d, took_part))
    if len(absent):
        yield Problem(
            Code.UNTESTED_UNITS,
            f"`test` has {name_units(units.ids, absent)} with too little history for a backtest, "
            "so the figures are for a test without those units. Give more history, or plan a "
            "shorter test.",
        )
    if untested:
        yield Problem(
            Code.SHORT_HISTORY,
            f"{too_short(untested)}, so those rows are null. {cure}",
            topic="no power",
        )
    if thin:
        yield Problem(
            Code.SHORT_HISTORY,
            f"{too_short(thin)}. The backtests had fewer pre-periods than the test has periods, so "
            "the standard error and the minimum detectable effect are rough, and probably too "
            f"large. {cure}",
            topic="thin power",
        )


def _as_lift(study: Study, effects: Floats, latest: Backtest) -> _Lift:
    """Mean effects as shares of the test units' recent outcomes."""
    nulls = np.full(len(effects), np.nan)
    outcome = study.columns.outcome
    sums = latest.totals.sums
    if study.options.logged:
        too_large = lift_problems(latest.totals, logged=True)
        if too_large:
            return _Lift(nulls, too_large)
        return _Lift(np.expm1(effects), logarithm_problems(outcome, study.options, "lift"))
    if looks_logged(outcome):
        message = (
            f"`mde_lift` is null, since {outcome} looks like a logarithm. If it is a natural "
            "logarithm, pass logged=True. If it is not a logarithm, rename it."
        )
        return _Lift(nulls, [Problem(Code.LOGARITHM, message)])
    if not has_lift(sums, latest.totals.margin).item():
        message = (
            f"`mde_lift` is null, because {outcome} changes sign or could be 0 in the test units, "
            "so a share of that outcome means nothing. Use `mde`."
        )
        return _Lift(nulls, [Problem(Code.NO_LIFT, message)])
    mean_counterfactual = (sums.counterfactual / sums.weight).item()
    return _Lift(effects / abs(mean_counterfactual), [])
