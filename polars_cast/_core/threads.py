"""Use the cores for blocks of units, rather than inside BLAS."""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# Past eight, threads mostly wait for the interpreter lock.
_MOST_THREADS = min(os.cpu_count() or 1, 8)
LARGE = 2**18

_owner = threading.Lock()
_controller = cache(ThreadpoolController)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread.

    The setting is process-wide, and only the thread that changed it can restore it. So one caller
    at a time owns it, and any others leave it alone.
    """
    with ExitStack() as stack:
        if _owner.acquire(blocking=False):
            stack.callback(_owner.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield


def thread_map(
    function: Callable[[Item], Result], items: Sequence[Item], size: int = LARGE
) -> Iterator[Result]:
    """`map` on all cores, unless each item's `size` in elements is too small to repay a thread.

    Results keep their order, so sums do not depend on timing.
    """
    threads = min(len(items), _MOST_THREADS)
    if threads <= 1 or size < LARGE:
        yield from map(function, items)
        return
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        yield from pool.map(function, items)
