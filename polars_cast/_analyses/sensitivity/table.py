"""The table of `Fit.sensitivity`: an interval for each bound on the bias."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError, Problem
from ..._common.options import Bounds, Restriction, Scale
from ..._core.blocks.arrays import Floats, ratio
from ..._core.inference.contrasts import Contrasts, Grouping
from ..._core.inference.totals import Totals
from ..._core.sensitivity.intervals import Restricted, breakdown_value
from ..._core.sensitivity.magnitude import Magnitude
from ..._core.sensitivity.smoothness import Smoothness
from ..._fitting.study import Study
from ..._tables.effect_table import Statistics, lift_problems, no_effect, on_scale
from ..._tables.logarithms import logarithm_problems
from ..cell_grid import CellGrid, with_weights
from .placebos import Target, estimate_placebos

_MAGNITUDES = np.array([0, 0.5, 1, 1.5, 2])  # as is customary


class Sensitivity(NamedTuple):
    table: pl.DataFrame
    headline: Statistics  # one row: the same effect, as `effects` gives it
    problems: list[Problem]


def sensitivity(
    study: Study,
    *,
    restriction: Restriction,
    bounds: Bounds,
    periods: int,
    event_time: int | None,
    scale: Scale,
) -> Sensitivity:
    options = study.options
    if options.inference != "robust":
        raise PanelError(
            f'inference="{options.inference}" leaves out the treated cells\' own noise, so its '
            "intervals are not a test of an effect, whatever bound is put on the bias. Fit again "
            'with inference="robust".'
        )
    position = None if event_time is None else int(event_time) + options.anticipation
    target = Target(position=position, weighted=scale != "mean", n_placebos=0)
    _check_has_cells(study, target)
    grid = CellGrid.of_fit(study, weighted=target.weighted)
    wanted = target.weights(grid)
    headline = grid.table(wanted, np.zeros(wanted.shape, dtype=np.int64), with_weights(scale))

    is_smoothness = restriction == "smoothness"
    placebos = estimate_placebos(
        study, replace(target, n_placebos=int(periods)), exact_baseline=is_smoothness
    )
    if placebos.event_study.n_earlier < 2:
        raise PanelError(
            'restriction="smoothness" needs outcomes in two placebo periods, to measure the slope '
            "of the bias before adoption. Try more `periods`.",
            Code.TOO_LITTLE_HISTORY,
        )
    method = Smoothness if is_smoothness else Magnitude
    restricted = method.from_study(placebos.event_study, options.level)
    breakdown = breakdown_value(restricted)
    if bounds is None:
        bounds = _round_bounds(restricted, breakdown) if is_smoothness else _MAGNITUDES
    bound = np.array(list(bounds) if isinstance(bounds, Iterable) else [bounds], dtype=np.float64)

    estimate, lower, upper = np.array([restricted.interval(value) for value in bound]).T
    centres = _as_totals(placebos.effect, estimate, estimate)
    intervals = _as_totals(placebos.effect, lower, upper)
    ends = on_scale(intervals, scale, logged=options.logged)
    columns = {
        "bound": bound,
        "adjusted_effect": on_scale(centres, scale, logged=options.logged).effect,
        "lower": ends.lower,
        "upper": ends.upper,
        "breakdown": np.full(len(bound), breakdown),
        "headline_effect": np.full(len(bound), headline.statistics.effect[0]),
    }

    cure = (
        "the last placebo period. The intervals are for the other cells alone. Fewer `periods` may "
        "keep more cells."
    )
    problems = grid.loss_problems(wanted, placebos.kept, "sensitivity analysis", cure)
    problems += logarithm_problems(study.columns.outcome, options, scale)
    if scale == "lift":
        problems += [*headline.problems, *lift_problems(intervals, logged=options.logged)]
    return Sensitivity(
        table=pl.DataFrame(columns, nan_to_null=True),
        headline=headline.statistics,
        problems=problems,
    )


def _check_has_cells(study: Study, target: Target) -> None:
    grouping = Grouping("event_time", weighted=target.weighted)
    contrasts = Contrasts.from_cells(study.estimate.cells, grouping)
    positions = contrasts.position[contrasts.sums.weight > 0]
    if not len(positions):
        raise no_effect()
    if target.position is not None and target.position not in positions.tolist():
        anticipation = study.options.anticipation
        raise PanelError(
            f"There is no effect at event_time={target.position - anticipation}. Pick an event "
            f'time that effects("event_time") gives, from {positions[0] - anticipation} to '
            f"{positions[-1] - anticipation}, or leave `event_time` out for the overall effect.",
            Code.NO_CELL_TO_COUNT,
        )


def _round_bounds(restricted: Restricted, breakdown: float) -> Floats:
    """Five round bounds, which pass the breakdown value and at least widen the interval clearly."""
    at_zero = restricted.interval(0.0)
    margin = at_zero.upper - at_zero.estimate
    reach = max(breakdown, margin / restricted.bias_per_bound)
    if not 0 < reach < np.inf:
        return np.zeros(1)
    least_step = reach / 3
    exponent = int(np.floor(np.log10(least_step)))
    digit = next(digit for digit in (1, 2, 5, 10) if digit * 10.0**exponent >= least_step)
    # Read from text, so that three steps of 0.1 equal the 0.3 that a user would type.
    return np.array([float(f"{n_steps * digit}e{exponent}") for n_steps in range(5)])


def _as_totals(effect: Totals, lower: Floats, upper: Floats) -> Totals:
    """Intervals for the weighted mean, as totals over the effect's cells, to be put on a scale.

    What was observed is known, so whatever the effect gains the counterfactual loses.
    """
    rows = effect.take(np.zeros(len(lower), dtype=np.int64))
    sums = rows.sums
    total = sums.weight * (lower + upper) / 2
    counterfactual = sums.counterfactual + sums.total - total
    # How far the cells' counterfactuals cancel is taken to stay as it was.
    gross = sums.gross * np.abs(ratio(counterfactual, sums.counterfactual, otherwise=1.0))
    return rows._replace(
        sums=sums._replace(total=total, counterfactual=counterfactual, gross=gross),
        margin=sums.weight * (upper - lower) / 2,
    )
