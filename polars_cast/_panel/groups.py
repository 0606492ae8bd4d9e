"""Divide a frame's rows into the panels that `over` names."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
import polars as pl

from .._common.errors import show
from .._core.blocks.arrays import Ints, run_heads
from .rows import Rows
from .values.columns import Source
from .values.ids import Ids


@dataclass(frozen=True, order=True)
class Group:
    """One panel of a frame. Without arguments, the whole frame."""

    number: int = 0  # its place among the frame's sorted keys
    name: str = field(default="", compare=False)  # for messages, which shorten long values
    row: int = field(default=0, compare=False)  # one of its rows, from which to take its keys


def groups(
    data: pl.DataFrame, rows: Rows, over: Sequence[Source], all_keys: pl.DataFrame | None = None
) -> Iterator[tuple[Group, Rows]]:
    """Each group, and its rows.

    If `data` is a part of a frame, `all_keys` has the whole frame's keys, sorted.
    """
    if not over:
        yield Group(), rows
        return
    rows = replace(rows, units=rows.units.vetted())
    ids = Ids.from_sources(data, over)
    if rows.index is not None:
        ids = ids.take(rows.index)
    if all_keys is not None:
        ids = ids.among(all_keys)
    for group, positions in members(ids):
        row = group.row if rows.index is None else int(rows.index[group.row])
        yield replace(group, row=row), rows.take(positions)


def members(ids: Ids) -> Iterator[tuple[Group, Ints]]:
    """Each group that has rows, and their positions."""
    heads = run_heads(ids.codes)
    order = None  # if each group's rows lie together, in the order of the groups
    if (np.diff(ids.codes[heads]) < 0).any():
        order = np.argsort(ids.codes, kind="stable")
        heads = run_heads(ids.codes[order])
    numbers = ids.codes[heads if order is None else order[heads]]
    keys = ids.table[numbers].iter_rows(named=True)
    ends = pairwise([*heads.tolist(), len(ids.codes)])
    for number, key, (start, stop) in zip(numbers.tolist(), keys, ends, strict=True):
        positions = np.arange(start, stop) if order is None else order[start:stop]
        name = ", ".join(f"{column}={show(value)}" for column, value in key.items())
        yield Group(number=number, name=name, row=int(positions[0])), positions
