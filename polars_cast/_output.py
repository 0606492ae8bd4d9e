"""Compute the columns that `infer` adds, and lay them back along the input's rows."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from ._core.arrays import Floats, Ints
from ._core.blocks import Block, Blocks
from ._core.cells import treated_cells
from ._core.contrasts import Grouping
from ._core.critical import critical_value
from ._core.estimate import Estimate
from ._core.model import Model
from ._core.noise import Noise
from ._panel.panel import Panel
from ._schema import CELL_COLUMNS, PERIOD_COLUMNS


class Piece(NamedTuple):
    """One panel's results."""

    cell_rows: Ints  # the frame's rows that have a counterfactual
    cells: Floats  # (CELL_COLUMNS, those rows)
    rows: Ints | None  # the frame's rows in this panel; None for all
    period: Ints  # of each
    periods: Floats  # (PERIOD_COLUMNS, T)

    @staticmethod
    def of(
        panel: Panel, blocks: Blocks, model: Model, noise: Noise, periods: Floats, level: float
    ) -> "Piece":
        critical = critical_value(level, noise.freedom)
        parts = blocks.total(partial(_cell_values, model, noise, critical, panel.grid))
        rows = np.concatenate([np.zeros(0, dtype=np.int32), *(rows for rows, _ in parts)])
        cells = np.hstack([np.zeros((len(CELL_COLUMNS), 0)), *(values for _, values in parts)])
        index = panel.rows.index
        return Piece(
            rows if index is None else index[rows], cells, index, panel.rows.period, periods
        )


def period_values(estimate: Estimate, level: float, *, weighted: bool) -> Floats:
    """(PERIOD_COLUMNS, T), NaN in a period with no estimated effect."""

    def totals(weighted: bool) -> tuple[Ints, Ints, Floats]:
        contrasts = estimate.contrasts(Grouping("period", weighted))
        error = np.sqrt(estimate.variances(contrasts))
        margin = critical_value(level, estimate.noise.freedom[contrasts.position]) * error
        return contrasts.position, contrasts.n_cells, _interval(contrasts.total, error, margin)

    period, n_cells, plain = totals(False)
    values = np.full((len(PERIOD_COLUMNS), len(estimate.model.controls)), np.nan)
    values[:, period] = np.vstack([plain / n_cells, totals(True)[2] if weighted else plain])
    return values


def assemble(n_rows: int, pieces: Sequence[Piece], names: Sequence[str]) -> pl.DataFrame:
    """Gather each column from its short table. A null index gives a null, at no further cost."""
    if not pieces:
        return pl.DataFrame(schema=dict.fromkeys(names, pl.Float64)).clear(n_rows)
    cell_rows = np.concatenate([piece.cell_rows for piece in pieces])
    cells = pieces[0].cells if len(pieces) == 1 else np.hstack([piece.cells for piece in pieces])
    cell_index = np.zeros(n_rows, dtype=np.uint32)
    cell_index[cell_rows] = np.arange(1, len(cell_rows) + 1)

    periods = np.hstack([piece.periods for piece in pieces])
    known = ~np.isnan(periods[0])
    numbers = (known.cumsum() * known).astype(np.uint32)
    period_index, offset = np.zeros(n_rows, dtype=np.uint32), 0
    for piece in pieces:
        rows = slice(None) if piece.rows is None else piece.rows
        period_index[rows] = numbers[offset:][piece.period]
        offset += piece.periods.shape[1]

    left = _gather(cells, cell_index, names[: len(cells)])
    return left.hstack(_gather(periods[:, known], period_index, names[len(cells) :]))


def _gather(table: Floats, index: Ints, names: Sequence[str]) -> pl.DataFrame:
    """Column `index` − 1 of the table for each row, and null where `index` is 0."""
    valid = pa.py_buffer(np.packbits(index > 0, bitorder="little"))
    positions = pa.py_buffer(np.maximum(index, 1) - 1)
    nullable = pl.Series(pa.Array.from_buffers(pa.uint32(), len(index), [valid, positions]))
    columns = zip(names, table, strict=True)
    return pl.DataFrame([pl.Series(name, x, nan_to_null=True) for name, x in columns])[nullable]


def _interval(value: Floats, error: Floats, margin: Floats) -> Floats:
    return np.stack([value, error, value - margin, value + margin])


def _cell_values(
    model: Model, noise: Noise, critical: Floats, grid: Ints, block: Block
) -> list[tuple[Ints, Floats]]:
    parts = []
    for cells in treated_cells(model, noise, block):
        rows = grid[cells.block.unit, cells.periods[:, None]]
        error, effect = cells.standard_error(noise), cells.effect
        margin = critical[cells.periods, None] * error
        counterfactual = _interval(cells.counterfactual, error, margin)[[0, 2, 3]]
        ite = _interval(effect, np.where(np.isnan(effect), np.nan, error), margin)
        present = rows >= 0
        parts.append((rows[present], np.concatenate([counterfactual, ite])[:, present]))
    return parts
