"""Refuse an input that reads the result which the run would replace.

Polars cannot list a query's files, so this goes by what the query does.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

import polars as pl

from ..._common.errors import Code, PanelError
from ..failures import FAILURES
from ..location import scan_files
from .directory import result_files
from .location import LocalLocation

_DAY = 86_400 * 10**9  # nanoseconds


@contextmanager
def sparing_earlier_result(
    directory: Path,
    unreadable: Callable[[list[Path]], AbstractContextManager[None]],
    run_query: Callable[[], None],
) -> Iterator[None]:
    """To be held while this process reads the whole source."""
    files = result_files(directory)
    with _watching(files) as proved_unread:
        yield
        unread = not files or proved_unread()
    if unread:
        return
    # An open file can still be read once it is set aside, so the trial below would prove nothing.
    if _any_is_open(files):
        raise PanelError(
            f"The input is read from {directory}, or may be: this process has a file there "
            "open. Give another directory for the result, or close that file.",
            Code.STORAGE,
        )
    # Perhaps another program read them, or the file system does not say. Try the query without.
    with unreadable(files):
        independent = _succeeds(run_query)
    if not independent:
        run_query()  # if it fails even now, that is the error to give
        raise PanelError(
            f"The input is read from {directory}. Give another directory for the result.",
            Code.STORAGE,
        )


def _any_is_open(files: list[Path]) -> bool:
    """In this process. Windows lists no descriptors, but there an open file cannot be moved."""
    statuses = [path.stat() for path in files if path.exists()]
    identities = {(status.st_dev, status.st_ino) for status in statuses}
    for descriptor in Path("/dev/fd").glob("[0-9]*"):
        with suppress(OSError):  # closed meanwhile, as that of the listing itself is
            status = os.fstat(int(descriptor.name))
            if (status.st_dev, status.st_ino) in identities:
                return True
    return False


def _succeeds(run_query: Callable[[], None]) -> bool:
    try:
        run_query()
    except FAILURES:
        return False
    return True


@contextmanager
def _watching(files: list[Path]) -> Iterator[Callable[[], bool]]:
    """A test of whether access times prove the files unread, which spares them being moved."""
    with ExitStack() as undo:
        backdated_times = None
        with suppress(*FAILURES):
            for path in files:
                undo.callback(_reset_access_time, path, path.stat())
            if files and _reads_are_noted(files[0]):
                backdated_times = [_backdate(path) for path in files]

        def proved_unread() -> bool:
            if backdated_times is None:
                return False
            return backdated_times == [_access_time(path) for path in files]

        yield proved_unread


def _reads_are_noted(path: Path) -> bool:
    """Whether the file system notes both a plain read of this file and one by Polars."""
    return _leaves_trace(_first_byte, path) and _leaves_trace(_first_row, path)


def _leaves_trace(read: Callable[[Path], object], path: Path) -> bool:
    backdated_time = _backdate(path)
    read(path)
    return _access_time(path) != backdated_time


def _first_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1)


def _first_row(path: Path) -> pl.DataFrame:
    """Polars may map a file and not read it, which a system may note differently."""
    return scan_files([LocalLocation(path)]).head(1).collect()


def _backdate(path: Path) -> int | None:
    """Most systems note a read only if the last one was before the last write."""
    written = path.stat().st_mtime_ns
    os.utime(path, ns=(written - _DAY, written))
    return _access_time(path)


def _access_time(path: Path) -> int | None:
    return path.stat().st_atime_ns if path.exists() else None


def _reset_access_time(path: Path, before: os.stat_result) -> None:
    with suppress(OSError):
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
