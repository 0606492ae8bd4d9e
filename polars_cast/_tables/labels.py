"""The keys of a table's rows: from `by` to labels on the cells, and from labels back to columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.options import Options, Per
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Block, Blocks
from .._core.estimate import Estimate
from .._core.inference.cells import TreatedCells
from .._panel.panel import Panel
from .._panel.values.codes import gather
from .._panel.values.ids import Ids
from .._panel.values.keys import Keys
from .effect_table import EffectTable, Statistics


class Splits(NamedTuple):
    table: pl.DataFrame  # a row of keys for each label
    attach: Callable[[Blocks], Blocks]  # gives blocks their `split`

    @staticmethod
    def none() -> "Splits":
        return Splits(table=pl.DataFrame(), attach=lambda blocks: blocks)

    @staticmethod
    def in_memory(ids: Ids, panel: Panel) -> "Splits":
        """`ids` numbers the rows of the frame that the panel came from."""
        labels = panel.spread(panel.rows.among(ids.codes))
        return Splits(table=ids.table, attach=partial(with_split, labels))

    @property
    def n_labels(self) -> int:
        return max(self.table.height, 1)

    def cells(self, estimate: Estimate) -> TreatedCells:
        """The estimate's cells, with each one's label as its `split`."""
        return replace(estimate.cells, blocks=self.attach(estimate.blocks))


def with_split(labels: Ints, blocks: Blocks) -> Blocks:
    """`labels` (N, T) has one for each unit and period."""

    def attach(block: Block) -> Block:
        return replace(block, split=labels[block.unit].T)

    return blocks.transform(attach)


def rows_of_split(table: EffectTable, label: int) -> EffectTable:
    """The rows of one group of `by`, without the whole table's problems."""
    rows = np.flatnonzero(table.split == label)
    return EffectTable(
        position=table.position[rows],
        split=table.split[rows],
        totals=table.totals.take(rows),
        gain=table.gain[rows],
        statistics=Statistics._make(values[rows] for values in table.statistics),
        problems=[],
    )


def place_on_axis(per: Per, position: Ints, present: Ints, options: Options) -> Ints:
    """Positions as the user counts them; a period or a cohort, by its place in the calendar."""
    match per:
        case "period":
            return present[position]
        case "cohort":
            return present[position + options.anticipation]
        case "event_time":
            return position - options.anticipation
    return position


def key_columns(
    keys: Keys, place: pl.Series, split: Ints | pl.Series, calendar: pl.Series, labels: pl.DataFrame
) -> list[pl.Series]:
    """For rows at each `place` on the axis, and with each `split` among the `labels`."""
    axis = gather(calendar, place) if keys.per in ("period", "cohort") else place
    axis_columns = [axis.alias(name) for name in keys.axis]
    return [*axis_columns, *(gather(column, split) for column in labels)]
