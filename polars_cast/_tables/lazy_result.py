"""A frame's results in the compact form that a lazy `infer` joins to its rows."""

from collections.abc import Callable

import numpy as np
import polars as pl

from .._common.options import Options
from .._common.schema import LAZY_SCHEMA
from .._fitting.batch import Batch
from .._panel.values.columns import Columns
from .cell_results import all_cells, all_periods, fit_groups
from .columns import sparse_column


def lazy_result(
    load: Callable[[], pl.DataFrame], columns: Columns, options: Options, batch: Batch
) -> pl.DataFrame:
    """One row of LAZY_SCHEMA. `load` gives the sources under their keys, and each row's `stamp`."""
    stamps = pl.Series(dtype=pl.UInt32)

    def load_and_keep_stamps() -> pl.DataFrame:
        data = load()
        stamps.append(data["stamp"])
        return data

    results = fit_groups(load_and_keep_stamps, columns, options, batch)
    slots = np.empty(len(stamps), np.uint32)
    periods = all_periods(results, slots)
    lists = {"slot": slots, "stamp": stamps.rechunk(), **all_cells(results)._asdict(), **periods}
    return pl.DataFrame(
        [pl.Series(name, lists[name], nan_to_null=True).implode() for name in LAZY_SCHEMA]
    )


def along_rows(rows: pl.Series, values: pl.Series, n_rows: pl.Series) -> pl.Series:
    """One of the treated cells' lists, as a column of the input. Each argument has one item."""
    column = sparse_column(n_rows.item(), rows.item().to_numpy(), values.item().to_numpy())
    return pl.Series(column)
