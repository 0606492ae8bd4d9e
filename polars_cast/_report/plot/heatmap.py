"""Effects by unit and period, with a dot on the significant ones."""

from functools import partial
from typing import NamedTuple

import altair as alt
import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError
from ..._core.blocks.arrays import Floats, Ints, ratio
from ..._core.inference.cells import Cells, TreatedCells
from ..._core.inference.critical import critical_value
from ..._fitting.study import Study
from ..numbers import number
from . import style
from .grid import Grid

_REACH = 3  # of the colours, in typical rows' largest effects
_WIDEST_DOT = 10  # in pixels


class _TileSums(NamedTuple):
    """(tiles,) each, over the treated cells that have an effect."""

    n_cells: Floats
    effect: Floats
    n_significant: Floats


class _Peak(NamedTuple):
    effect: float
    unit: int
    period: int


def chart(study: Study) -> alt.LayerChart:
    cells = study.estimate.cells.kept()
    periods = np.flatnonzero(study.estimate.predictor.estimable.any(axis=0))
    grid = Grid.from_study(study, _units_by_adoption(study, cells), periods)
    sums = cells.map_reduce(partial(_tile_sums, grid))
    if not sums.n_cells.any():
        raise PanelError(
            "No treated cell has an outcome, so there is no effect to draw.", Code.NO_CELL_TO_COUNT
        )
    data = grid.tiles.with_columns(
        effect=ratio(sums.effect, sums.n_cells),
        significant=ratio(sums.n_significant, sums.n_cells).round(3),
    ).filter(sums.n_cells > 0)

    row_peaks = data.group_by("who").agg(pl.col("effect").abs().max())["effect"].sort()
    reach = _colour_reach(row_peaks)
    is_clamped = reach < row_peaks[-1]

    notes = _notes(study)
    if grid.pooling_note:
        notes.append(f"{grid.pooling_note} A dot means that at least half are significant.")
    if is_clamped:
        notes.append(f"Colours stop at ±{number(reach)}.")
    if grid.pooling_note or is_clamped:
        notes.append(_largest_effect_note(study, cells))
    title = style.heading(f"Effect on {style.text(study.panel.columns.outcome.name)}", *notes)
    return _layers(grid, data, reach).properties(title=title)


def _units_by_adoption(study: Study, cells: TreatedCells) -> Ints:
    by_part = cells.map_reduce(lambda parts: [part.block.unit for part in parts])
    units = np.sort(np.concatenate(by_part))
    return units[np.argsort(study.panel.units.adoption[units], kind="stable")]


def _tile_sums(grid: Grid, parts: list[Cells]) -> _TileSums:
    variance = grid.study.estimate.variance
    critical = critical_value(grid.study.options.level, variance.df)
    n_cells = np.zeros(grid.tiles.height)
    total_effect = np.zeros(grid.tiles.height)
    n_significant = np.zeros(grid.tiles.height)
    for part in parts:
        effect = part.effect
        significant = np.abs(effect) > part.margin(variance, critical)
        tile = grid.tile_of_cells(part.block.unit, part.periods)
        n_cells += grid.pool(tile, ~np.isnan(effect))
        total_effect += grid.pool(tile, np.nan_to_num(effect))
        n_significant += grid.pool(tile, significant)
    return _TileSums(n_cells=n_cells, effect=total_effect, n_significant=n_significant)


def _colour_reach(row_peaks: pl.Series) -> float:
    """Where the colours stop, so that one large row does not make all the others pale.

    `row_peaks` is each row's largest absolute effect, in ascending order.
    """
    largest: float = row_peaks[-1]
    median: float = row_peaks[(len(row_peaks) - 1) // 2]
    if largest == 0:
        return 1.0
    if median == 0:
        return largest
    return min(largest, _REACH * median)


def _layers(grid: Grid, data: pl.DataFrame, reach: float) -> alt.LayerChart:
    base = grid.chart(
        data,
        style.tooltip("effect:Q", "Effect"),
        style.tooltip("significant:Q", "Share significant", percent=True),
    )
    colours = alt.Scale(scheme="blueorange", domain=[-reach, reach], clamp=True)
    legend = alt.Legend(title="Effect", labelExpr=style.NUMBER_LABEL)
    tiles = base.mark_rect().encode(color=alt.Color("effect:Q", scale=colours, legend=legend))
    # The black shows on a light tile, and its white ring on a dark one.
    diameter = min(_WIDEST_DOT, 0.8 * grid.shorter_side)
    dots = base.mark_circle(
        color="black", stroke="white", strokeWidth=diameter / 6, size=diameter**2, opacity=1
    ).transform_filter("datum.significant >= 0.5")
    layers: alt.LayerChart = tiles + dots
    return layers


def _notes(study: Study) -> list[str]:
    options = study.options
    notes = [
        f"Dot: the {style.interval_name(options)} excludes 0.",
        style.caveat(options),
        style.anticipation_note(options),
    ]
    if options.exits == "follow":
        notes.append("Periods after an exit are shown too.")
    return notes


def _largest_effect_note(study: Study, cells: TreatedCells) -> str:
    """Neither pooling nor the end of the scale may hide it."""
    peaks = cells.map_reduce(lambda parts: [_peak(part) for part in parts])
    largest = max(peaks, key=lambda peak: abs(peak.effect))
    ids = study.panel.units.ids[largest.unit]
    who = f"{style.names(ids)} {style.labels(ids)[0]}"
    when = style.text(study.panel.periods[largest.period])
    return f"The largest single effect is {number(largest.effect)}, for {who} in {when}."


def _peak(part: Cells) -> _Peak:
    effect = np.nan_to_num(part.effect)
    t, i = np.unravel_index(np.abs(effect).argmax(), effect.shape)
    return _Peak(effect=effect[t, i], unit=int(part.block.unit[i]), period=int(part.periods[t]))
