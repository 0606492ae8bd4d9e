"""Divide a frame's rows into the panels that `over` names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from .._common.errors import show
from .._core.blocks.arrays import Ints
from .reading import Rows
from .values.columns import Source
from .values.ids import Ids


@dataclass(frozen=True)
class Group:
    """Without arguments, the whole frame."""

    key: str = ""
    name: str = field(default="", compare=False)  # for messages, which shorten long values


def groups(data: pl.DataFrame, rows: Rows, over: Sequence[Source]) -> Iterator[tuple[Group, Rows]]:
    if not over:
        yield Group(), rows
        return
    rows = replace(rows, units=rows.units.vetted())
    for group, chosen in members(data, over, rows.index):
        yield group, rows.take(chosen)


def members(
    data: pl.DataFrame, over: Sequence[Source], used: Ints | None
) -> Iterator[tuple[Group, Ints]]:
    """Each group, and its positions among the `used` rows."""
    ids = Ids.of(data, over)
    if used is not None:
        ids = ids.take(used)
    ids.check_spelling(over)
    order = np.argsort(ids.codes, kind="stable")
    positions = np.split(order, np.bincount(ids.codes).cumsum()[:-1])
    for key, chosen in zip(ids.table.iter_rows(named=True), positions, strict=True):
        name = ", ".join(f"{column}={show(value)}" for column, value in key.items())
        yield Group(repr(key), name), chosen
