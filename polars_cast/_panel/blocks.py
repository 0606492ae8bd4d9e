"""Copy a panel's values from its rows into the blocks of units that the core works on."""

from collections.abc import Sequence

import numpy as np

from .._common.errors import Code, PanelError, show
from .._common.options import Exits
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.block import Block, InMemory, block_slices
from .._core.blocks.threads import thread_map
from .layout import ABSENT, Layout
from .values.ids import Ids


def build_blocks(
    layout: Layout, n_pre: Ints, *, cluster: Ints | None, exits: Exits, first_key: int | None
) -> InMemory:
    """The units in order of `n_pre`. It and `cluster` are (N,)."""
    rows = layout.rows
    flags = rows.treatment.astype(np.float64) if exits == "follow" else None

    def build_block(units: Ints) -> Block:
        cells = layout.grid[units]
        return Block(
            outcome=_gather_one(rows.outcome, cells),
            n_pre=n_pre[units],
            unit=units,
            key=None if first_key is None else first_key + units,
            weight=None if rows.weight is None else _gather_one(rows.weight, cells),
            since_exit=None if flags is None else _periods_since_exit(_gather_one(flags, cells)),
            cluster=None if cluster is None else cluster[units],
            covariates=_gather(rows.covariates, cells) if rows.covariates else None,
        )

    order = np.argsort(n_pre, kind="stable")
    n_units, n_periods = layout.grid.shape
    members = [order[part] for part in block_slices(n_units, n_periods)]
    return InMemory(list(thread_map(build_block, members)))


def cluster_of_units(layout: Layout) -> Ints | None:
    """(N,) each unit's cluster, on which all its rows must agree. None without `cluster`."""
    units = layout.rows.units
    clusters = layout.rows.clusters
    if clusters is None:
        return None
    _check_clusters_given(units, clusters)
    cluster = np.empty(units.table.height, clusters.codes.dtype)
    cluster[units.codes] = clusters.codes
    conflicts = cluster[units.codes] != clusters.codes
    if conflicts.any():
        faulty = units.on_rows(conflicts)
        raise PanelError(
            f"{_cluster_column(clusters)} has two different values for {faulty}. "
            "A unit must stay in one cluster. If different clusters reuse the same values of "
            f"{layout.columns.unit_label} for different units, add the cluster column to `unit`.",
            Code.CONFLICTING_VALUES,
            faulty,
        )
    return cluster


def _check_clusters_given(units: Ids, clusters: Ids) -> None:
    is_blank = np.asarray(clusters.blank().any(axis=0))
    if not is_blank.any():
        return
    lacking = is_blank[clusters.codes]
    if lacking.any():
        faulty = units.on_rows(lacking)
        raise PanelError(
            f"{_cluster_column(clusters)} is null or blank on rows of {faulty}. "
            "Give every row its unit's cluster. A unit that belongs to no cluster needs a cluster "
            "label of its own.",
            Code.NULL_VALUES,
            faulty,
        )


def _cluster_column(clusters: Ids) -> str:
    return f"`cluster` column {show(tuple(clusters.table.columns))}"


def _gather(columns: Sequence[Floats], cells: Ints) -> Floats:
    """p columns, and (n, T) positions in them → (p, T, n), with NaN in the absent cells."""
    n_units, n_periods = cells.shape
    matrices = np.empty((len(columns), n_periods, n_units))
    for matrix, values in zip(matrices, columns, strict=True):
        # Reading unit by unit follows the rows of sorted input.
        matrix[:] = values.take(cells).T
    absent = cells == ABSENT
    if absent.any():
        matrices[:, absent.T] = np.nan
    return matrices


def _gather_one(values: Floats, cells: Ints) -> Floats:
    """The same for one column → (T, n)."""
    matrix: Floats = _gather([values], cells)[0]
    return matrix


def _periods_since_exit(flag: Floats) -> Ints:
    """(T, n) flags → 0 in the first period that is off again, and so on; −1 until then.

    Where a flag is missing, the one before it holds.
    """
    period = np.arange(len(flag), dtype=np.int32)[:, None]
    last_known = np.maximum.accumulate(np.where(flag >= 0, period, 0), axis=0)
    is_on = np.take_along_axis(flag, last_known, axis=0) == 1
    last_on = np.maximum.accumulate(np.where(is_on, period, -1), axis=0)
    return np.where(last_on >= 0, period - last_on - 1, -1)
