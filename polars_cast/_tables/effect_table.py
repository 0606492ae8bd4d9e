"""A table of aggregate effects, as arrays. Each row is one contrast, put on a scale."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem, counted
from .._common.options import Options, Request, Scale
from .._common.schema import STATISTICS
from .._core.blocks.arrays import Bools, Floats, Ints, TooLargeError
from .._core.inference import scales
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Axis, Contrasts, Grouping, Sums
from .._core.inference.totals import Totals, estimate_totals

MOST_JOINT_ROWS = 2000


class Statistics(NamedTuple):
    """(G,) each, with NaN for null. They are the last columns of every table of effects."""

    n_cells: Floats
    effect: Floats
    se: Floats
    lower: Floats
    upper: Floats
    p_value: Floats

    def columns(self) -> list[pl.Series]:
        return [
            pl.Series(name, values, nan_to_null=True).cast(STATISTICS[name])
            for name, values in self._asdict().items()
        ]


class EffectTable(NamedTuple):
    position: Ints  # (G,) along the table's axis
    split: Ints  # (G,) the label of its other keys
    totals: Totals  # before they are put on the scale
    gain: Floats  # (G,) an effect's error for each unit of error in its total
    statistics: Statistics
    problems: list[Problem]
    decided: Bools | None = None  # (G,) in a table of planned looks

    @property
    def is_empty(self) -> bool:
        """Whether no cell has both an outcome and a weight."""
        return not self.totals.sums.weight.any()

    @property
    def covariance(self) -> Floats:
        """(G, G) of the effects, in a table that was made with `joint`."""
        assert self.totals.covariance is not None
        return np.outer(self.gain, self.gain) * self.totals.covariance


def tabulate(
    cells: TreatedCells,
    request: Request,
    options: Options,
    *,
    n_splits: int = 1,
    joint: bool = False,
    axis: Axis | None = None,
) -> EffectTable:
    """The blocks' `split` has `n_splits` labels. `joint` asks for the covariance."""
    if axis is None:
        # A unit is a split of its cohort.
        axis = "cohort" if request.per == "unit" else request.per
    with _within_limits():
        grouping = Grouping(axis=axis, weighted=request.scale != "mean", n_splits=n_splits)
        contrasts = Contrasts.from_cells(cells, grouping)
        band = request.simultaneous and len(contrasts) > 1
        if band or joint:
            _check_joint(len(contrasts))
        totals = estimate_totals(
            cells, contrasts, options.level, cumulative=request.cumulative, joint=band or joint
        )
    if band:
        totals = totals.with_simultaneous_band(options.level, request.seed)

    position = contrasts.position
    split = contrasts.split
    if request.per == "unit":
        by_unit = np.argsort(split)
        position = position[by_unit]
        split = split[by_unit]
        totals = totals.take(by_unit)
    return scaled_table(position, split, totals, request.scale, options)


def scaled_table(
    position: Ints, split: Ints, totals: Totals, scale: Scale, options: Options
) -> EffectTable:
    scaled = on_scale(totals, scale, logged=options.logged)
    statistics = Statistics(
        n_cells=totals.sums.n_cells,
        effect=scaled.effect,
        se=totals.se * np.abs(scaled.gain),
        lower=scaled.lower,
        upper=scaled.upper,
        p_value=np.where(np.isnan(scaled.effect), np.nan, totals.p_value),
    )
    return EffectTable(
        position=position,
        split=split,
        totals=totals,
        gain=scaled.gain,
        statistics=statistics,
        problems=lift_problems(totals, logged=options.logged) if scale == "lift" else [],
    )


def no_effect() -> PanelError:
    return PanelError(
        "No treated cell has an outcome and a weight, so there is no effect.", Code.NO_CELL_TO_COUNT
    )


def overall_effect(cells: TreatedCells, scale: Scale, options: Options) -> EffectTable:
    return tabulate(cells, Request(per="overall", scale=scale), options)


def on_scale(totals: Totals, scale: Scale, *, logged: bool) -> scales.Scaled:
    sums = totals.sums
    if scale == "total":
        return scales.divided(sums, totals.margin, np.ones_like(totals.margin))
    if scale != "lift":
        return scales.divided(sums, totals.margin, sums.weight)
    if logged:
        return scales.logged_lift(sums, totals.margin)
    return scales.lift(sums, totals.margin)


def lift_problems(totals: Totals, *, logged: bool) -> list[Problem]:
    """Why any of the lifts are null."""
    sums = totals.sums
    if logged:
        return _logged_lift_problems(sums)
    changes_sign = ~scales.keeps_its_sign(sums)
    could_be_zero = ~scales.has_lift(sums, totals.margin) & ~changes_sign & (sums.n_cells > 0)
    rows_by_reason = {"changes sign among the cells": changes_sign, "could be 0": could_be_zero}
    return [
        Problem(
            Code.NO_LIFT,
            f"The lift is null in {counted(int(rows.sum()), 'row')} where the counterfactual "
            f'{reason}, because a share of such a counterfactual means nothing. Use scale="mean" '
            'or "total".',
            topic=f"lift {reason}",
        )
        for reason, rows in rows_by_reason.items()
        if rows.any()
    ]


def _logged_lift_problems(sums: Sums) -> list[Problem]:
    if scales.could_be_logged(sums).all():
        return []
    message = (
        "The lift is null where the outcome is too large to be a natural logarithm. logged=True "
        "says that the outcome is already a logarithm, and does not take the logarithm for you. "
        "Pass outcome=pl.col(...).log(), or leave `logged` out."
    )
    return [Problem(Code.LOGARITHM, message, topic="not a logarithm")]


@contextmanager
def _within_limits() -> Iterator[None]:
    try:
        yield
    except (TooLargeError, MemoryError):
        raise PanelError(
            "This panel has too many treated periods for the covariance of their errors to fit in "
            'memory. Effects per "period" or "event_time", without `simultaneous` or `cumulative`, '
            "do not need that covariance. For any other table, use a coarser `by`, aggregate to "
            "coarser periods, or round adoption to fewer dates.",
            Code.TOO_LARGE_A_PANEL,
        ) from None


def _check_joint(n_rows: int) -> None:
    if n_rows > MOST_JOINT_ROWS:
        raise PanelError(
            f"Simultaneous bands are limited to {MOST_JOINT_ROWS:,} rows, as are covariances and "
            f"joint tests, and tables with `versus` or `planned`. This table has {n_rows:,}. Use a "
            "coarser `per` or `by`.",
            Code.TOO_LONG_A_TABLE,
        )
