"""Fit every group of a frame, in this process or on the user's executor."""

import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError
from .._common.options import Options
from .._common.progress import progress_bar, progress_steps
from .._core.blocks.threads import serial_blas
from .._panel.groups import Group
from .._panel.input_format import InputFormat, Rows
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .batch import Batch
from .reading import read_groups
from .study import Study

Result = TypeVar("Result")
Members = Iterable[tuple[Group, Rows]]

# These are judgements: enough tasks to keep a large machine busy, and none so long that the other
# workers wait for it at the end.
_LEAST_TASKS = 128
_MOST_ROWS_IN_TASK = 2**16
_MOST_PENDING = 64  # tasks, each of which holds a copy of its rows
_SPARE_BYTES = 30_000_000  # glibc ignores more than 32 MB


@dataclass(frozen=True, kw_only=True)
class Groups:
    """A frame that has been read, and whose panels wait to be fitted."""

    input_format: InputFormat
    options: Options
    batch: Batch
    members: Members  # in order; they may be good for only one pass
    n_groups: int
    n_rows: int

    @staticmethod
    def read(data: pl.DataFrame, columns: Columns, options: Options, batch: Batch) -> "Groups":
        """`data` has the sources under their keys."""
        reading = read_groups(data, columns, options, batch)
        return Groups(
            input_format=reading.input_format,
            options=options,
            batch=batch,
            members=reading.members,
            n_groups=reading.n_groups,
            n_rows=data.height,
        )

    def fit_each(self, work: Callable[[Study], Result]) -> dict[Group, Result]:
        """What `work` makes of each group that succeeds, in order. An executor pickles both."""
        job = _Job(input_format=self.input_format, options=self.options, work=work)
        executor = self.batch.executor
        switch = None if self.n_groups > 1 else False
        if executor is None:
            members = progress_bar(self.members, self.n_groups, "Fitting groups", switch)
            return job.run(members, self.batch)

        rows_in_task = min(self.n_rows // _LEAST_TASKS, _MOST_ROWS_IN_TASK)
        results: dict[Group, Result] = {}
        with progress_steps(self.n_groups, "Fitting groups", switch) as count_group:
            for done in _on_workers(executor, job, _in_tasks(self.members, rows_in_task)):
                self.batch.absorb([done.batch])
                results |= done.results
                for _ in done.batch.groups:
                    count_group()
        return results


@dataclass(frozen=True, kw_only=True)
class _Job(Generic[Result]):
    input_format: InputFormat
    options: Options
    work: Callable[[Study], Result]

    def run(self, members: Members, batch: Batch) -> dict[Group, Result]:
        def lay_out(rows: Rows) -> Panel:
            return Panel.from_rows(rows, self.input_format, self.options)

        with serial_blas():
            studies = batch.studies(batch.each(lay_out, members), self.input_format, self.options)
            return dict(batch.each(self.work, studies))


@dataclass(frozen=True, kw_only=True)
class _Done(Generic[Result]):
    """What a worker sends back."""

    results: dict[Group, Result]
    batch: Batch
    error: PanelError | None = None  # the first, under strict=True


def _in_tasks(members: Members, least_rows: int) -> Iterator[Members]:
    task = []
    n_rows = 0
    for group, rows in members:
        task.append((group, rows))
        n_rows += len(rows.outcome)
        if n_rows >= least_rows:
            yield task
            task = []
            n_rows = 0
    if task:
        yield task


def _on_workers(
    executor: Executor, job: _Job[Result], tasks: Iterable[Members]
) -> Iterator[_Done[Result]]:
    """In the order of the tasks, so that the first error is that of a serial run.

    Only bytes pass through the executor. Its own threads would need Polars to pack a frame, and in
    a lazy query Polars may have no thread to spare until this returns.
    """
    packed_job = _pack(job)
    pending = deque[Future[bytes]]()

    def earliest() -> _Done[Result]:
        done: _Done[Result] = pickle.loads(pending.popleft().result())
        if done.error is not None:
            raise done.error
        return done

    try:
        for task in tasks:
            pending.append(executor.submit(_run_packed, packed_job, pickle.dumps(task, protocol=5)))
            if len(pending) >= _MOST_PENDING:
                yield earliest()
        while pending:
            yield earliest()
    except BrokenExecutor as error:
        raise PanelError(
            "A worker of `executor` stopped before its groups were fitted, so there is no result. "
            "It may have run out of memory: make a new pool with fewer workers, and run again. In "
            'a script, start the pool under `if __name__ == "__main__":`.',
            Code.WORKER_LOST,
        ) from error
    finally:
        for future in pending:
            future.cancel()


def _pack(job: _Job[Result]) -> bytes:
    try:
        return pickle.dumps(job)
    except (pickle.PicklingError, pl.exceptions.PolarsError, TypeError, AttributeError) as error:
        raise PanelError(
            "An expression that calls Python code cannot be sent to the workers of `executor`. Add "
            "it to the frame with `with_columns`, and pass that column's name."
        ) from error


def _run_packed(packed_job: bytes, packed_members: bytes) -> bytes:
    # Until glibc has freed one large block, it hands each freed array back to the system. That made
    # a fresh worker a fifth slower than the process that read the frame.
    np.empty(_SPARE_BYTES, np.uint8)
    job: _Job[object] = pickle.loads(packed_job)
    batch = Batch(job.options.strict)
    try:
        done = _Done(results=job.run(pickle.loads(packed_members), batch), batch=batch)
    except PanelError as error:
        done = _Done(results={}, batch=batch, error=error)
    return pickle.dumps(done, protocol=5)
