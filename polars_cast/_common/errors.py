"""Problems as records, the error and the warning that carry them, and how they name things."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import polars as pl

from .codes import Code as Code

MOST_EXAMPLES = 5


class PanelError(ValueError):
    """Raised when the data or the arguments cannot be used as they are.

    The message names the cause and says what to do, and `code` is a short, stable name for the kind
    of problem. On a LazyFrame, an error in the data is raised only when the query runs.
    """

    code: str = Code.BAD_ARGUMENT.value

    def __init__(
        self, message: str = "", code: Code | None = None, about: "Offenders | None" = None
    ) -> None:
        super().__init__(message)
        self._about = about
        if code is not None:
            self.code = str(code)

    def __reduce__(self) -> tuple[Any, ...]:
        return PanelError, self.args, vars(self) | {"code": self.code}

    @property
    def problem(self) -> "Problem":
        return Problem(Code(self.code), str(self), self._about)


class PanelWarning(UserWarning):
    """Warns that part of the input was filled in or left out, or that the result may mislead.

    The call still returns its result, and `code` is a short, stable name for the kind of problem.
    To stop at such a warning instead, call `warnings.simplefilter("error", PanelWarning)`.
    """

    code: str = ""


@dataclass(frozen=True, eq=False)
class Problem:
    """Something that the user should hear of."""

    code: Code
    message: str
    about: "Offenders | None" = None  # the units or periods that the message names
    topic: str = ""  # tells apart the problems of one code, such as those of two covariates

    @property
    def kind(self) -> tuple[Code, str]:
        return self.code, self.topic

    def as_error(self) -> PanelError:
        return PanelError(self.message, self.code, self.about)


class Findings(NamedTuple):
    """What an analysis gives."""

    table: pl.DataFrame
    problems: list[Problem]


def distinct(problems: Iterable[Problem]) -> list[Problem]:
    """One of each kind."""
    return list({problem.kind: problem for problem in problems}.values())


def show(value: object) -> str:
    """A value as a message quotes it."""
    if isinstance(value, tuple):
        return show(value[0]) if len(value) == 1 else f"({', '.join(map(show, value))})"
    if isinstance(value, str):
        return repr(value if len(value) <= 60 else value[:59] + "…")
    return "null" if value is None else str(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"


def or_lower_rank(rank: int) -> str:
    return " A lower `rank` may also help." if rank > 1 else ""


@dataclass(frozen=True, eq=False)
class Offenders:
    """The things at fault. A message gives their count, and the first few by name."""

    noun: str
    count: int
    examples: tuple[str, ...]
    ids: pl.DataFrame | None = None  # of every unit concerned, sorted
    periods: pl.Series | None = None  # the first that concerns each unit; without units, all

    @staticmethod
    def from_names(noun: str, count: int, names: Iterable[str]) -> "Offenders":
        return Offenders(noun, count, tuple(islice(names, MOST_EXAMPLES)))

    @staticmethod
    def from_ids(ids: pl.DataFrame, periods: pl.Series | None = None) -> "Offenders":
        examples = tuple(map(show, ids.head(MOST_EXAMPLES).iter_rows()))
        return Offenders("unit", ids.height, examples, ids, periods)

    @staticmethod
    def from_periods(periods: pl.Series) -> "Offenders":
        examples = tuple(map(show, periods.head(MOST_EXAMPLES)))
        return Offenders("period", len(periods), examples, None, periods)

    def __add__(self, other: "Offenders") -> "Offenders":
        """Of the units of two parts of a panel."""
        if self.ids is None or other.ids is None:
            return other if self.ids is None else self
        ids = pl.concat([self.ids, other.ids])
        order = ids.to_struct().arg_sort()
        periods = None
        if self.periods is not None and other.periods is not None:
            periods = pl.concat([self.periods, other.periods])[order]
        return Offenders.from_ids(ids[order], periods)

    def __str__(self) -> str:
        more = ", …" if self.count > len(self.examples) else ""
        return f"{counted(self.count, self.noun)} ({', '.join(self.examples)}{more})"
