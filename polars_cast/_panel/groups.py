"""Divide a frame's rows into the panels that `over` names."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from .._errors import show
from .columns import Source
from .ids import Ids
from .reading import Rows


def groups(data: pl.DataFrame, rows: Rows, over: Sequence[Source]) -> Iterator[tuple[str, Rows]]:
    """Each group's name in messages, and its rows. Without `over`, one group with no name."""
    if not over:
        yield "", rows
        return
    ids = Ids.of(data, over)
    if rows.index is not None:
        ids = ids.take(rows.index)
    ids.check_spelling("over")
    order = np.argsort(ids.codes, kind="stable")
    members = np.split(order, np.bincount(ids.codes).cumsum()[:-1])
    for key, chosen in zip(ids.table.iter_rows(named=True), members, strict=True):
        yield ", ".join(f"{name}={show(value)}" for name, value in key.items()), rows.take(chosen)
