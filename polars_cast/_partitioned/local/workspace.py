"""The scratch space beside the result directory. A result appears whole or not at all."""

import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import polars as pl
from filelock import FileLock, Timeout

from ..._common.errors import Code, PanelError, Problem
from ..failures import from_the_system, quoted
from ..location import write_table
from ..workspace import RESULT_NAME, Workspace, result_name
from . import guard
from .directory import copy_access, let_owner_write, result_files
from .location import LocalLocation

# Named like a result file that sorts first, so that a reader of the directory meets it.
_MARKER = result_name(run="0" * 32, bucket=0)


@dataclass(frozen=True)
class LocalWorkspace(Workspace):
    directory: LocalLocation
    scratch: LocalLocation

    @property
    def _staging(self) -> Path:
        """Where the new result is put together."""
        return self.scratch.path / "result"

    @property
    def _aside(self) -> Path:
        """Where the earlier result's files wait while they are `unreadable`."""
        return self.scratch.path / "aside"

    @property
    def _replaced(self) -> Path:
        """Where the earlier result goes when the new one takes its place."""
        return self.scratch.path / "replaced"

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Say what to check if the system refuses a write."""
        try:
            yield
        except (OSError, pl.exceptions.ComputeError) as error:
            if not from_the_system(error):
                raise
            parent = self.directory.path.parent
            raise OSError(
                f"Could not write the result for {self.directory}, which is unchanged: "
                f"{quoted(error)}. Check its permissions, and those and the free space of {parent}."
            ) from None

    def sparing_earlier_result(self, run_query: Callable[[], None]) -> AbstractContextManager[None]:
        return guard.sparing_earlier_result(self.directory.path, self.unreadable, run_query)

    @contextmanager
    def unreadable(self, files: list[Path]) -> Iterator[None]:
        """Put notes in place of the result's files: a glob would pass over mere absence."""
        note = f"This result is in {self._aside}. The next run on this directory puts it back.\n"
        try:
            with self.writing():
                self._aside.mkdir()
                # First in and last out, so that no reader takes a part for the whole.
                (self.directory / _MARKER).write_bytes(os.fsencode(note))
                for path in files:
                    size = path.stat().st_size
                    path.rename(self._aside / path.name)
                    path.write_bytes(os.fsencode(note))
                    os.truncate(path, size)  # Polars panics if a file that it knows has shrunk
            yield
        finally:
            self.restore()

    def begin_result(self) -> None:
        with self.writing():
            self._staging.mkdir(exist_ok=True)

    def write_part(self, table: pl.DataFrame, bucket: int) -> None:
        attempt = self.attempt()
        with self.writing():
            write_table(table, attempt)
            Path(attempt.address).replace(self._staging / result_name(self.run, bucket))

    def written_parts(self) -> list[LocalLocation]:
        return [LocalLocation(path) for path in result_files(self._staging)]

    def publish(self) -> list[LocalLocation]:
        """Swap the staged result in for any earlier one."""
        directory = self.directory.path
        result_files(directory)  # other files may have arrived since the start
        parts = self.written_parts()
        with self.writing():
            try:
                if directory.exists():
                    copy_access(directory, self._staging)
                    directory.rename(self._replaced)
                self._staging.rename(directory)
            finally:
                self.restore()
        return [self.directory / part.name for part in parts]

    def restore(self) -> None:
        """Finish or undo any move of the earlier result, from whatever point it was cut short."""
        directory = self.directory.path
        if self._replaced.exists() and directory.exists():
            # Renamed first, so that a half-deleted result is never brought back.
            discarded = self.attempt()
            self._replaced.rename(discarded.address)
            discarded.remove_folder()
        elif self._replaced.exists():
            self._replaced.rename(directory)
        if self._aside.exists():
            directory.mkdir(exist_ok=True)
            for path in list(self._aside.iterdir()):
                path.replace(directory / path.name)
            (self.directory / _MARKER).remove()
            self._aside.rmdir()

    def clear(self) -> None:
        """Empty the scratch space of all but its lock."""
        self.restore()
        for entry in self.scratch.path.glob("*"):
            if entry.is_dir():
                let_owner_write(entry)
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name != "lock":
                entry.unlink(missing_ok=True)


@contextmanager
def open_local_workspace(directory: Path) -> Iterator[Workspace]:
    """A locked and empty scratch space, which is removed afterwards."""
    path = directory.expanduser().resolve()
    if os.path.ismount(path) or path == Path.cwd():
        raise PanelError(
            f"{path} cannot be swapped for the result. Give a directory inside it.", Code.STORAGE
        )
    result_files(path)  # refuses a directory that holds anything else
    problems = []
    outer = next(filter(_holds_result, path.parents), None)
    if outer is not None:
        message = (
            f"{path} lies inside another result, so a scan of {outer} will give the rows of "
            "both. Give a directory beside that result."
        )
        problems.append(Problem(Code.NESTED_RESULT, message))

    # Beside the directory, so that a rename can move the result into place.
    scratch = path.with_name(f".{path.name}.cast-scratch")
    space = LocalWorkspace(
        directory=LocalLocation(path),
        scratch=LocalLocation(scratch),
        run=uuid4().hex,
        problems=problems,
    )
    with _locked(space):
        try:
            with space.writing():
                space.clear()  # of what a killed run left
                if path.exists():
                    copy_access(path, scratch)  # the buckets are as private as the result
                    let_owner_write(scratch)
                space.running.write_bytes(b"")
            yield space
        finally:
            space.clear()


@contextmanager
def _locked(space: LocalWorkspace) -> Iterator[None]:
    scratch = space.scratch.path
    path = scratch / "lock"
    lock = FileLock(path)
    with space.writing():
        scratch.mkdir(parents=True, exist_ok=True)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise PanelError(
            f"Another run is writing {space.directory}. Wait, or give another directory. If this "
            'script starts a process pool, put its work under `if __name__ == "__main__":`.',
            Code.STORAGE,
        ) from None
    try:
        yield
    finally:
        lock.release()
        # Only if nothing else is there: the next run may have begun, or a restore have failed.
        with suppress(OSError):
            if set(scratch.iterdir()) <= {path}:
                path.unlink(missing_ok=True)
                scratch.rmdir()


def _holds_result(folder: Path) -> bool:
    return any(RESULT_NAME.fullmatch(file.name) for file in folder.glob("cast-*.parquet"))
