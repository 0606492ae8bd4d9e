"""The user's `executor`."""

from concurrent.futures import Executor

from .errors import PanelError
from .options import Cluster

SPAWN = 'Give the pool mp_context=multiprocessing.get_context("spawn").'


def as_executor(executor: Executor | Cluster | None) -> Executor | None:
    if executor is None or isinstance(executor, Executor):
        return executor
    if not hasattr(executor, "get_executor"):
        raise PanelError(
            "`executor` must be a concurrent.futures.Executor or a Dask Client; "
            f"got {type(executor).__name__}."
        )
    return executor.get_executor(pure=False)


def forks(executor: Executor | None) -> bool:
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"
