"""What `infer` says of each panel in a frame: of its treated cells, and of its periods."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.options import Options
from .._common.schema import PERIOD_PARTS
from .._core.blocks.arrays import Floats, Ints
from .._core.inference.cells import Cells, TreatedCells
from .._core.inference.critical import critical_value
from .._core.inference.protocols import VarianceEstimator
from .._fitting.batch import Batch
from .._fitting.groups import Groups
from .._fitting.study import Study
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .periods import period_values


class CellValues(NamedTuple):
    """Each has an entry for each of some treated cells."""

    row: Ints  # in the frame
    counterfactual: Floats
    ite: Floats
    ite_se: Floats


class GroupResult(NamedTuple):
    """One panel's results."""

    cells: list[CellValues]
    rows: Ints | None  # the frame's rows in this panel; None for all
    period_of_row: Ints
    periods: dict[str, Floats]  # (T,) for each of PERIOD_PARTS

    @staticmethod
    def from_study(study: Study) -> "GroupResult":
        cells = study.estimate.cells.kept()
        level = study.options.level
        periods = period_values(cells, level, weighted=study.columns.weighted)
        return GroupResult.from_cells(study.panel, cells, periods, level)

    @staticmethod
    def from_cells(
        panel: Panel, cells: TreatedCells, periods: dict[str, Floats], level: float
    ) -> "GroupResult":
        """The `panel` and its `cells` may be a part of the one that `periods` is for."""
        return GroupResult(
            cells=cells.map_reduce(partial(_cell_values, cells.variance, panel)),
            rows=panel.rows.index,
            period_of_row=panel.rows.period,
            periods=periods | {"critical": critical_value(level, cells.variance.df)},
        )


def fit_groups(
    load: Callable[[], pl.DataFrame], columns: Columns, options: Options, batch: Batch
) -> list[GroupResult]:
    """`load` gives the sources under their keys. They are let go as soon as they have been read."""
    groups = Groups.read(load(), columns, options, batch)
    return list(groups.fit_each(GroupResult.from_study).values())


def all_cells(results: Sequence[GroupResult]) -> CellValues:
    parts = [part for result in results for part in result.cells]
    if not parts:
        nothing = np.zeros(0)
        return CellValues(row=np.arange(0), counterfactual=nothing, ite=nothing, ite_se=nothing)
    return CellValues._make(np.concatenate(field) for field in zip(*parts, strict=True))


def all_periods(results: Sequence[GroupResult], slots: Ints) -> dict[str, Floats]:
    """For each of PERIOD_PARTS: a NaN for the rows that are in no panel, then all panels' periods.

    Each row's place among those is written to `slots`.
    """
    slots.fill(0)
    first_slot = 1
    for result in results:
        rows = slice(None) if result.rows is None else result.rows
        slots[rows] = result.period_of_row + first_slot
        first_slot += len(result.periods["critical"])
    return {
        name: np.concatenate([[np.nan], *(result.periods[name] for result in results)])
        for name in PERIOD_PARTS
    }


def _cell_values(
    variance: VarianceEstimator, panel: Panel, block_cells: list[Cells]
) -> list[CellValues]:
    parts = []
    for cells in block_cells:
        # Unit by unit, which is the order of most frames.
        row = panel.grid[cells.block.unit[:, None], cells.periods]  # (n, P)
        kept = (cells.estimable.T & (row >= 0)).ravel()
        chosen = slice(None) if kept.all() else kept
        row = row.ravel()[chosen].astype(np.intp)
        part = CellValues(
            row=row if panel.rows.index is None else panel.rows.index[row],
            counterfactual=cells.counterfactual.T.ravel()[chosen],
            ite=cells.effect.T.ravel()[chosen],
            ite_se=cells.standard_error(variance).T.ravel()[chosen],
        )
        parts.append(part)
    return parts
