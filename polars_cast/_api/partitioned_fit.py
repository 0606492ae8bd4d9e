"""`PartitionedFit`: one estimated panel in storage."""

import os
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from .._common.arguments import checked
from .._common.errors import PanelError
from .._common.options import Cluster
from .._common.schema import added_names
from .._core.blocks.threads import serial_blas
from .._core.inference.cells import TreatedCells
from .._fitting.batch import Batch
from .._fitting.study import Fitted
from .._panel.groups import Group
from .._partitioned.destination import open_workspace
from .._partitioned.driver import Run, fit_buckets
from .._partitioned.output import publish, suspect_cells, write_parts
from .._partitioned.runner import Runner
from .._partitioned.splits import split_on_disk
from .._tables.effects import Tabulator
from .base import BaseFit
from .call import Call
from .caller import warn


@contextmanager
def open_fit(
    call: Call,
    directory: str | os.PathLike[str],
    storage_options: Mapping[str, Any] | None,
    executor: Executor | Cluster | None,
    memory_budget: int,
    progress: bool | None,
) -> Iterator["PartitionedFit"]:
    with open_workspace(directory, storage_options) as space:
        call.caller.warn(space.problems)
        runner = Runner.wrap(executor, space.running, progress)
        source = call.frame.lazy()
        batch = Batch(call.options.strict)
        try:
            with space.scratch.safe_errors():
                run = fit_buckets(
                    source, call.columns, call.options, memory_budget, space, runner, batch
                )
        finally:
            call.caller.warn(batch.shared)
        if not call.columns.over:  # or else more groups are fitted as they are written
            call.caller.warn(batch.summary())
        yield PartitionedFit(_schema=call.schema, _run=run)


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit(BaseFit):
    """A panel that was estimated from files. Its methods work until its `with` block ends.

    An expression in `by` must not depend on the order of the rows.
    """

    _schema: pl.Schema
    _run: Run

    @checked()
    @serial_blas()
    def cells(self, *, prefix: str = "") -> pl.LazyFrame:
        """Write what `infer` gives to the directory, and scan it.

        The files outlast the block. Each call replaces those of the last.
        """
        self._check_open()
        run = self._run
        write_parts(run, added_names(self._schema, prefix))
        if run.plan.input_format.columns.over:
            warn(run.batch.summary())
        return publish(run.plan)

    @property
    def _fitted(self) -> Fitted:
        return self._run.fits[Group()]

    def _tabulator(self) -> Tabulator:
        self._check_open()
        run = self._run
        find_splits = partial(split_on_disk, run.plan, run.runner.for_polars(), run.buckets)
        return Tabulator(fitted=self._fitted, schema=self._schema, find_splits=find_splits)

    def _cells_for_several_passes(self) -> TreatedCells:
        self._check_open()
        return self._fitted.estimate.cells  # they may not fit in memory

    def _suspect_cells(self) -> pl.DataFrame:
        self._check_open()
        return suspect_cells(self._run, Group())

    def _check_open(self) -> None:
        if not self._run.plan.space.running.is_file():
            raise PanelError("This fit's scratch files are gone. Call it inside its `with` block.")
