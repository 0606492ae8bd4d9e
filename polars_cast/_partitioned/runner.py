"""Run one task per bucket, here or on the user's executor."""

from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from .._common.errors import PanelError
from .._common.executors import SPAWN, as_executor, forks
from .._common.options import Cluster
from .._common.progress import progress_bar
from .._core.blocks.block import Summary, add_up
from .._core.blocks.threads import serial_blas
from .failures import StorageError
from .location import Location

Item = TypeVar("Item")

# How long running tasks may take to finish, after a failure, before their files are removed. It is
# a judgement, and only keeps a lost worker from holding up the error for ever.
_PATIENCE_SECONDS = 120


@dataclass(frozen=True)
class Runner:
    executor: Executor | None  # None to run the tasks in this process
    running: Location  # tasks start only while this file exists
    progress: bool | None

    @staticmethod
    def wrap(
        executor: Executor | Cluster | None, running: Location, progress: bool | None
    ) -> "Runner":
        executor = as_executor(executor)
        if forks(executor) and not running.survives_fork:
            raise PanelError(
                "A process pool that forks cannot use an object store, whose client does not "
                f"survive a fork. {SPAWN}"
            )
        return Runner(executor=executor, running=running, progress=progress)

    def for_polars(self) -> "Runner":
        """Polars deadlocks in a forked process, so a pool that forks gets the NumPy work alone."""
        return replace(self, executor=None) if forks(self.executor) else self

    def map_reduce(
        self, task: Callable[[Item], Summary], items: Sequence[Item], label: str
    ) -> Summary:
        """`add_up` the task's results, in the order of `items`."""
        guarded = partial(_run_unless_ended, self.running, task)
        pending = deque[Future[Summary]]()

        def results_in_order() -> Iterable[Summary]:
            while pending:
                yield pending[0].result()
                pending.popleft()

        try:
            results: Iterable[Summary]
            if self.executor is None:
                results = map(guarded, items)
            else:
                for item in items:
                    pending.append(self.executor.submit(guarded, item))
                results = results_in_order()
            return add_up(progress_bar(results, len(items), label, self.progress))
        except BaseException:
            if pending:
                # Cancelling cannot stop a cluster's tasks; this makes the queued ones end at once.
                # If the storage is out of reach, there is nothing to remove and so no need to wait.
                with suppress(StorageError):
                    self.running.remove()
                    wait(pending, timeout=_PATIENCE_SECONDS)
                for future in pending:
                    future.cancel()
            raise


def _run_unless_ended(running: Location, task: Callable[[Item], Summary], item: Item) -> Summary:
    if not running.is_file():
        raise StorageError(
            f"{running} does not exist. Either the run has ended, or this worker does not share "
            "that storage. Every worker must see it at the same path; if the workers share no "
            "file system, give the URL of an object store as `directory`."
        )
    with running.safe_errors(), serial_blas():
        return task(item)
