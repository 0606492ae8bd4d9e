"""What a run needs of its storage: scratch space, and a way to put a whole result in place."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from uuid import uuid4

import polars as pl

from .._common.errors import Problem
from .location import Location

ROW_GROUP = 2**15  # rows, in scratch files. It bears on memory and speed, and on no result
RESULT_NAME = re.compile(r"cast-(?P<run>[0-9a-f]{32})-[0-9]{5}\.parquet")


def result_name(run: str, bucket: int) -> str:
    return f"cast-{run}-{bucket:05}.parquet"


@dataclass(frozen=True)
class Workspace(ABC):
    """The locations of one run. A result is begun, written in parts, and then published."""

    directory: Location  # where the result goes
    scratch: Location
    run: str  # in the name of every result file, which marks it as ours
    problems: list[Problem] = field(default_factory=list, kw_only=True)

    @property
    def running(self) -> Location:
        """Tasks start only while this file exists."""
        return self.scratch / "running"

    def attempt(self) -> Location:
        """A name of its own for one try at a task, so that a retry never meets its remains."""
        return self.scratch / f"attempt-{uuid4().hex}"

    @abstractmethod
    def writing(self) -> AbstractContextManager[None]:
        """Say what to check if the storage refuses a write."""

    @abstractmethod
    def sparing_earlier_result(self, run_query: Callable[[], None]) -> AbstractContextManager[None]:
        """Refuse an input that reads the result which this run would replace.

        Hold this while the process reads the whole input. `run_query` reads all of it once more.
        """

    @abstractmethod
    def begin_result(self) -> None: ...

    @abstractmethod
    def write_part(self, table: pl.DataFrame, bucket: int) -> None:
        """A part appears whole or not at all, and a retry takes its place."""

    @abstractmethod
    def written_parts(self) -> Sequence[Location]: ...

    @abstractmethod
    def publish(self) -> Sequence[Location]:
        """Make the parts the result, and give its files."""
