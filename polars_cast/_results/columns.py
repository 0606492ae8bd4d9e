"""Compute the columns that `infer` adds, and lay them back along the input's rows."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from .._common.errors import Caller
from .._common.options import Options
from .._common.schema import CELL_COLUMNS, PERIOD_COLUMNS
from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.blocks.threads import serial_blas, thread_map
from .._core.inference.cells import Cells, TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.critical import critical_value
from .._core.inference.noise import Noise
from .._core.inference.variance import variances
from .._panel.groups import groups
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .batch import Batch
from .study import Study, read


@serial_blas()
def added_columns(
    data: pl.DataFrame, columns: Columns, options: Options, names: Sequence[str], caller: Caller
) -> pl.DataFrame:
    """`infer`'s columns for `data`, which holds the sources under their keys."""
    pieces, messages = _pieces(data, columns, options, caller)
    caller.warn(messages)
    return assemble(data.height, pieces, names)


def _pieces(
    data: pl.DataFrame, columns: Columns, options: Options, caller: Caller
) -> tuple[list["Piece"], list[str]]:
    # Apart from `added_columns` so that the panel's matrices are freed before the result is built.
    rows, reading = read(data, columns, options, caller)
    pieces, batch = [], Batch(options.strict)
    for group, members in groups(data, rows, columns.over):
        with batch.attempt(group):
            study = Study.of(Panel.of(members, reading, options), reading, options)
            pieces.append(piece(study))
            batch.notes[group] = study.notes
    return pieces, batch.messages()


def piece(study: Study) -> "Piece":
    cells, level = study.estimate.cells.kept(), study.options.level
    periods = period_values(cells, level, weighted=study.panel.columns.weighted)
    return Piece.of(study.panel, cells, periods, level)


class Piece(NamedTuple):
    """One panel's results."""

    cells: list[tuple[Ints, Floats]]  # some rows of the frame, and (CELL_COLUMNS, those rows)
    rows: Ints | None  # the frame's rows in this panel; None for all
    period: Ints  # of each
    periods: Floats  # (PERIOD_COLUMNS, T)

    @staticmethod
    def of(panel: Panel, cells: TreatedCells, periods: Floats, level: float) -> "Piece":
        critical = critical_value(level, cells.noise.freedom)
        parts = cells.total(partial(_cell_values, cells.noise, critical, panel))
        return Piece(parts, panel.rows.index, panel.rows.period, periods)


def period_values(cells: TreatedCells, level: float, *, weighted: bool) -> Floats:
    """(PERIOD_COLUMNS, T), NaN in a period with no estimated effect."""

    def totals(weighted: bool) -> tuple[Ints, Floats, Floats]:
        contrasts = Contrasts.of(cells, Grouping("period", weighted))
        error = np.sqrt(variances(cells, contrasts))
        margin = critical_value(level, cells.noise.freedom[contrasts.position]) * error
        total = contrasts.sums.total
        values = np.array([total, error, total - margin, total + margin])
        return contrasts.position, contrasts.sums.n_cells, values

    period, n_cells, plain = totals(False)
    values = np.full((len(PERIOD_COLUMNS), len(cells.predictor.controls)), np.nan)
    values[:, period] = np.concatenate([plain / n_cells, totals(True)[2] if weighted else plain])
    return values


def assemble(n_rows: int, pieces: Sequence[Piece], names: Sequence[str]) -> pl.DataFrame:
    arrays = [*_cell_columns(n_rows, pieces), *_period_columns(n_rows, pieces)]
    return pl.DataFrame(pa.table(arrays, names=list(names)))


def _cell_columns(n_rows: int, pieces: Sequence[Piece]) -> Iterator[pa.Array]:
    parts = [part for piece in pieces for part in piece.cells]

    def validity(i: int) -> pa.Buffer:
        valid = np.zeros(n_rows, dtype=bool)
        for rows, table in parts:
            valid[rows] = ~np.isnan(table[i])
        return _bitmap(valid)

    ite = CELL_COLUMNS.index("ite")
    has_counterfactual, has_ite = thread_map(validity, [0, ite], n_rows)

    def column(i: int) -> pa.Array:
        values = _allocate(n_rows)
        values.fill(0)
        for rows, table in parts:
            values[rows] = table[i]
        return _nullable(values, has_counterfactual if i < ite else has_ite)

    return thread_map(column, range(len(CELL_COLUMNS)), n_rows)


def _period_columns(n_rows: int, pieces: Sequence[Piece]) -> Iterator[pa.Array]:
    # All pieces' periods side by side, after one for the rows that are in no piece.
    table = np.hstack([np.full((len(PERIOD_COLUMNS), 1), np.nan), *(p.periods for p in pieces)])
    index, offset = _allocate(n_rows).view(np.int64), 1
    index.fill(0)
    for piece in pieces:
        index[slice(None) if piece.rows is None else piece.rows] = piece.period + offset
        offset += piece.periods.shape[1]
    valid = _bitmap((~np.isnan(table[0])).take(index, mode="clip"))  # "clip" skips a bounds check

    def column(values: Floats) -> pa.Array:
        return _nullable(values.take(index, mode="clip", out=_allocate(n_rows)), valid)

    return thread_map(column, list(table), n_rows)


def _allocate(length: int) -> Floats:
    """From Arrow's pool, which reuses pages: fresh ones cost more to map than to fill."""
    return np.frombuffer(pa.allocate_buffer(8 * length))


def _bitmap(valid: Bools) -> pa.Buffer:
    return pa.py_buffer(np.packbits(valid, bitorder="little"))


def _nullable(values: Floats, valid: pa.Buffer) -> pa.Array:
    """Polars takes an Arrow array's memory without a copy."""
    return pa.Array.from_buffers(pa.float64(), len(values), [valid, pa.py_buffer(values)])


def _cell_values(
    noise: Noise, critical: Floats, panel: Panel, found: list[Cells]
) -> list[tuple[Ints, Floats]]:
    if not found:
        return []
    rows, tables = [], []
    for cells in found:
        error, ite, level = cells.standard_error(noise), cells.effect, cells.counterfactual
        margin = critical[cells.periods, None] * error
        table = level, level - margin, level + margin, ite, error, ite - margin, ite + margin
        # Unit by unit, which is the order of most frames.
        row = panel.grid[cells.block.unit[:, None], cells.periods]
        kept = (cells.estimable.T & (row >= 0)).ravel()
        values = np.array([x.T for x in table]).reshape(len(table), -1)
        tables.append(values if kept.all() else values.compress(kept, axis=1))
        rows.append(row.ravel()[kept])
    row, values = np.concatenate(rows, dtype=np.intp), np.concatenate(tables, axis=1)
    return [(row if panel.rows.index is None else panel.rows.index[row], values)]
