"""A run in an empty prefix: it claims the prefix first, and writes the marker `_SUCCESS` last.

All that it writes, but for the claim and the marker, has the run's id in its key. It removes
nothing else.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import islice
from uuid import uuid4

import polars as pl

from ..._common.errors import Code, PanelError, show
from ..failures import StorageError
from ..location import write_table
from ..workspace import RESULT_NAME, Workspace, result_name
from .location import RemoteLocation

_CLAIM = "_RUNNING"
_MARKER = "_SUCCESS"
_MOST_FILES_SHOWN = 3
_UNFINISHED_NOTE = b"This result is not complete. Read it once the file _SUCCESS is beside it.\n"


@dataclass(frozen=True)
class RemoteWorkspace(Workspace):
    directory: RemoteLocation
    scratch: RemoteLocation

    @property
    def _claim(self) -> RemoteLocation:
        """It holds the id of the one run that may use the prefix."""
        return self.directory / _CLAIM

    @property
    def _marker(self) -> RemoteLocation:
        return self.directory / _MARKER

    @property
    def _unfinished(self) -> RemoteLocation:
        """Named like a part but not Parquet, so that a reader of some parts gets an error."""
        return self.directory / f"cast-{self.run}-0-unfinished.parquet"

    def writing(self) -> AbstractContextManager[None]:
        return self.directory.safe_errors()

    def sparing_earlier_result(self, run_query: Callable[[], None]) -> AbstractContextManager[None]:
        return nullcontext()  # the prefix was empty

    def begin_result(self) -> None:
        self._unfinished.write_bytes(_UNFINISHED_NOTE)

    def write_part(self, table: pl.DataFrame, bucket: int) -> None:
        with self.writing():
            write_table(table, self.directory / result_name(self.run, bucket))

    def written_parts(self) -> list[RemoteLocation]:
        parts = filter(self._is_part, self.directory.files())
        return sorted(parts, key=lambda part: part.key)

    def publish(self) -> list[RemoteLocation]:
        self._refuse_files_of_others()  # they may have arrived since the start
        parts = self.written_parts()
        self._unfinished.remove()
        return parts

    def claim(self) -> None:
        self._claim.write_unless_present(self.run.encode())
        # Read back, since a request that is retried may be refused for its own first try.
        if not self._holds_claim():
            raise _not_empty(self.directory, [self._claim])
        self.running.write_bytes(b"")
        # Another run may have come and gone, or the store may have ignored the claim's condition.
        self._refuse_files_of_others()
        self.attempt().remove()  # keys that may not delete should fail now, and not at the end

    def close(self) -> None:
        """Leave either a published result with its marker, or nothing."""
        self.running.remove()
        parts = self.written_parts()
        is_published = bool(parts) and not self._unfinished.is_file()
        if not is_published:
            for file in (*parts, self._unfinished):
                file.remove()
        self.scratch.remove_folder()
        if self._holds_claim():
            self._claim.remove()
        if is_published:
            self._marker.write_bytes(b"")  # Polars passes over an empty file

    def _holds_claim(self) -> bool:
        return self._claim.is_file() and self._claim.read_bytes() == self.run.encode()

    def _refuse_files_of_others(self) -> None:
        others = (file for file in self.directory.files() if not self._is_ours(file))
        _refuse_any(self.directory, others)

    def _is_ours(self, file: RemoteLocation) -> bool:
        is_scratch = file.key.startswith(f"{self.scratch.key}/")
        return is_scratch or self._is_part(file) or file in (self._claim, self._unfinished)

    def _is_part(self, file: RemoteLocation) -> bool:
        name = RESULT_NAME.fullmatch(file.name)
        return name is not None and name["run"] == self.run and file == self.directory / file.name


@contextmanager
def open_remote_workspace(directory: RemoteLocation) -> Iterator[Workspace]:
    _refuse_any(directory, directory.files())
    if directory.key and _is_seen(directory):
        raise PanelError(f"{directory} is a file. Give an empty prefix.", Code.STORAGE)
    _refuse_place_inside_result(directory)

    run = uuid4().hex
    # Inside the prefix, since the keys may allow no more. Spark and PyArrow pass over a "_".
    space = RemoteWorkspace(directory=directory, scratch=directory / f"_scratch-{run}", run=run)
    try:
        space.claim()
        yield space
    except BaseException as error:
        try:
            space.close()
        except StorageError:
            error.add_note(f"The run could not clean up. Empty {directory} before you reuse it.")
        raise
    space.close()


def _refuse_any(directory: RemoteLocation, files: Iterable[RemoteLocation]) -> None:
    # Only the first few, since a prefix that was given by mistake may hold millions.
    found = list(islice(files, _MOST_FILES_SHOWN))
    if found:
        raise _not_empty(directory, found)


def _not_empty(directory: RemoteLocation, files: list[RemoteLocation]) -> PanelError:
    names = [file.key.removeprefix(directory.key).removeprefix("/") for file in files]
    message = (
        f"{directory} is not empty: it holds files such as {', '.join(map(show, names))}. A result "
        "on an object store is never replaced, so give an empty prefix beside this one."
    )
    if _MARKER in names:
        message += f" The file {_MARKER} means that an earlier run finished here."
    elif _CLAIM in names:
        message += f" The file {_CLAIM} means that another run is working here, or was killed."
    return PanelError(message, Code.STORAGE)


def _refuse_place_inside_result(directory: RemoteLocation) -> None:
    """A scan of a prefix takes in all that lies under it, and so would mix the two results."""
    parent = directory
    while parent.key:
        parent_key, _, _ = parent.key.rpartition("/")
        parent = replace(directory, key=parent_key)
        if _is_seen(parent / _MARKER) or _is_seen(parent / _CLAIM):
            raise PanelError(
                f"{directory} lies inside another result, whose readers would get the rows of "
                f"both. Give a prefix outside {parent}.",
                Code.NESTED_RESULT,
            )


def _is_seen(file: RemoteLocation) -> bool:
    """Whether a file outside the prefix exists, as far as the keys may tell."""
    with suppress(StorageError):
        return file.is_file()
    return False
