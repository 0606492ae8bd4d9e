"""The result directory and the scratch space beside it. A result appears whole or not at all."""

import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import polars as pl
from filelock import FileLock, Timeout

from .._errors import Offenders, PanelError, show

_RESULT_FILE = re.compile(r"cast-([0-9a-f]{32})-[0-9]{5}\.parquet")


@dataclass(frozen=True)
class Workspace:
    directory: Path
    scratch: Path
    run: str  # in the name of every result file, which marks it as ours

    @property
    def running(self) -> Path:
        """Tasks start only while this file exists."""
        return self.scratch / "running"

    @property
    def staging(self) -> Path:
        return self.scratch / "result"

    def result_name(self, bucket: int) -> str:
        return f"cast-{self.run}-{bucket:05}.parquet"

    def attempt(self) -> Path:
        """A name of its own for one try at a task, so that a retry never meets its remains."""
        return self.scratch / f"attempt-{uuid4().hex}"

    @contextmanager
    def writing(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pl.exceptions.ComputeError) as error:
            # Polars reports some failed writes as compute errors.
            if not isinstance(error, OSError) and "os error" not in str(error):
                raise
            raise OSError(
                f"Could not write the result for {self.directory}, which is unchanged: {error}. "
                f"Check the free space and permissions of {self.directory.parent}."
            ) from error

    def publish(self) -> list[Path]:
        """Swap the staged result in for any earlier one."""
        _earlier_runs(self.directory)  # files may have arrived since the start
        replaced = self.scratch / "replaced"
        with self.writing():
            try:
                if self.directory.exists():
                    self.directory.rename(replaced)
                self.staging.rename(self.directory)
            except BaseException:
                if replaced.exists() and not self.directory.exists():
                    replaced.rename(self.directory)
                raise
        return sorted(self.directory.iterdir())


@contextmanager
def open_workspace(directory: str | os.PathLike[str], source: pl.LazyFrame) -> Iterator[Workspace]:
    if "://" in str(directory):
        raise PanelError(f"{show(str(directory))} is a URL. Give a local or mounted directory.")
    path = Path(directory).expanduser().resolve()
    if os.path.ismount(path) or path == Path.cwd():
        raise PanelError(f"{path} cannot be swapped for the result. Give a directory inside it.")
    if (runs := _earlier_runs(path)) and any(run in source.explain() for run in runs):
        raise PanelError(f"The input is read from {path}. Give another directory for the result.")

    # Beside the directory, so that a rename can move the result into place.
    space = Workspace(path, path.with_name(f".{path.name}.cast-scratch"), uuid4().hex)
    lock = FileLock(space.scratch / "lock", blocking=False)
    try:
        with space.writing():
            space.scratch.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise PanelError(
            f"Another run is writing {path}. Wait, or give another directory."
        ) from None
    try:
        with space.writing():
            _clear(space.scratch)  # of what a killed run left
            space.running.touch()
        yield space
    finally:
        try:
            _clear(space.scratch)
        finally:
            lock.release()
            shutil.rmtree(space.scratch, ignore_errors=True)


def _clear(scratch: Path) -> None:
    for entry in scratch.glob("*"):
        if entry.is_dir():
            shutil.rmtree(entry, ignore_errors=True)
        elif entry.name != "lock":
            entry.unlink(missing_ok=True)


def _earlier_runs(directory: Path) -> set[str]:
    """The runs whose results are in the directory, which must hold nothing else."""
    if not directory.exists():
        return set()
    if not directory.is_dir():
        raise PanelError(f"{directory} is a file. Give a new or empty directory.")
    matches = {entry.name: _RESULT_FILE.fullmatch(entry.name) for entry in directory.iterdir()}
    if others := sorted(name for name, match in matches.items() if match is None):
        raise PanelError(
            f"{directory} holds {Offenders.of('other file', len(others), map(show, others))}. "
            "Give a new or empty directory."
        )
    return {match[1] for match in matches.values() if match}
