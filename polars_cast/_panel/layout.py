"""Place each of a panel's rows in its cell of a grid of N units × T periods."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .._common.errors import MOST_EXAMPLES, Code, Offenders, PanelError
from .._core.blocks.arrays import Bools, Ints, slabs
from .._core.blocks.threads import thread_map
from .rows import Rows
from .time.periods import too_fine
from .values.codes import occurring, recode
from .values.columns import Columns
from .values.ids import name_units_from

ABSENT = -1  # in the grid, a cell that has no row
MOST_CELLS = 2_000_000_000  # so that a row's position fits in 32 bits
# Rows that pass both limits are too sparse to be a panel. Both are judgements.
_MOST_CELLS_PER_ROW = 20
_FEW_CELLS = 100_000


@dataclass(frozen=True)
class Layout:
    """A panel's rows, and the cell that each one fills."""

    columns: Columns
    rows: Rows  # with `period` counting this panel's own periods
    periods: pl.Series  # (T,)
    present: Ints  # (T,) their positions in the calendar
    grid: Ints  # (N, T) each cell's position in `rows`, or ABSENT

    @property
    def has_absent_cells(self) -> bool:
        return len(self.rows.period) < self.grid.size

    def name_rows(self, chosen: Bools) -> Offenders:
        """The rows where `chosen` is true, for a message."""
        unit = self.rows.units.codes[chosen]
        period = self.rows.period[chosen]
        return name_cells("row", self.rows, self.periods, unit, period)


def lay_out(columns: Columns, rows: Rows, labels: pl.Series, present: Ints | None) -> Layout:
    """`labels` are the calendar's. The panel has those `present`: by default, those with rows."""
    calendar_periods = np.arange(len(labels))
    if present is None:
        is_whole_frame = rows.index is None
        present = calendar_periods if is_whole_frame else occurring(rows.period, len(labels))
    periods = labels
    if len(present) < len(labels):
        own_period = present.searchsorted(calendar_periods)
        rows = replace(rows, period=recode(own_period, rows.period))
        periods = labels[present]
    grid = _build_grid(columns, rows, periods)
    return Layout(columns=columns, rows=rows, periods=periods, present=present, grid=grid)


def name_cells(noun: str, rows: Rows, periods: pl.Series, unit: Ints, period: Ints) -> Offenders:
    """The cells (unit[k], period[k]), for a message."""
    examples = zip(unit[:MOST_EXAMPLES], period[:MOST_EXAMPLES], strict=True)
    names = (f"{rows.units.name(i)} in {periods[int(t)]}" for i, t in examples)
    cells = Offenders.from_names(noun, len(unit), names)
    units = name_units_from(rows.units.table, unit, period, periods)
    return replace(cells, ids=units.ids, periods=units.periods)


def _build_grid(columns: Columns, rows: Rows, periods: pl.Series) -> Ints:
    n_units = rows.units.table.height
    n_periods = len(periods)
    n_rows = len(rows.period)
    _check_shape(columns, n_units, n_periods, n_rows)
    flat_grid = np.full(n_units * n_periods, ABSENT, dtype=np.int32)

    def cells_of(part: slice) -> Ints:
        return rows.units.codes[part].astype(np.intp) * n_periods + rows.period[part]

    def place(part: slice) -> None:
        flat_grid[cells_of(part)] = np.arange(part.start, part.stop, dtype=np.int32)

    parts = list(slabs(n_rows, 16))
    list(thread_map(place, parts, n_rows))

    if np.count_nonzero(flat_grid != ABSENT) < n_rows:
        cells = cells_of(slice(None))
        overwritten = flat_grid[cells] != np.arange(n_rows)
        unit, period = np.divmod(np.unique(cells[overwritten]), n_periods)
        where = name_cells("cell", rows, periods, unit, period)
        raise PanelError(
            f"There are duplicate rows for {where} of {columns.unit_label} and "
            f"{columns.time.name!r}. Remove or aggregate the duplicates, so that each unit has one "
            "row for each period. If another column tells the rows apart, add that column to "
            "`unit` or `over`.",
            Code.DUPLICATE_ROWS,
            where,
        )
    return flat_grid.reshape(n_units, n_periods)


def _check_shape(columns: Columns, n_units: int, n_periods: int, n_rows: int) -> None:
    n_cells = n_units * n_periods
    if n_cells > max(_MOST_CELLS_PER_ROW * n_rows, _FEW_CELLS):
        raise too_fine(
            columns.time,
            f"has {n_periods:,} periods, but the {n_units:,} units have rows for only "
            f"{n_rows / n_units:.3g} of them on average, so the panel is too sparse",
        )
    if max(n_cells, n_rows) > MOST_CELLS:
        raise PanelError(
            f"The panel has {n_units:,} units × {n_periods:,} periods, over the limit of "
            f"{MOST_CELLS:,} cells in memory. Use `infer_partitioned`.",
            Code.TOO_LARGE_A_PANEL,
        )
