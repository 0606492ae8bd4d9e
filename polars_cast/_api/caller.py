"""Turn problems into warnings at the user's own line. No other module warns."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from .._common.errors import Findings, PanelWarning, Problem, distinct


@dataclass(frozen=True)
class Caller:
    """The user's line. A lazy query runs later and on another thread, so it is noted early."""

    filename: str
    line: int
    module: str

    @staticmethod
    def here() -> "Caller":
        frame = inspect.currentframe()
        while frame is not None:
            module = frame.f_globals.get("__name__", "")
            if module.partition(".")[0] not in ("polars_cast", "polars", "pandas", "contextlib"):
                return Caller(frame.f_code.co_filename, frame.f_lineno, module)
            frame = frame.f_back
        return Caller("<unknown>", 0, "polars_cast")

    def warn(self, problems: Iterable[Problem]) -> None:
        for problem in distinct(problems):
            warning = PanelWarning(problem.message)
            warning.code = problem.code.value
            warnings.warn_explicit(warning, PanelWarning, self.filename, self.line, self.module)


def warn(problems: Iterable[Problem]) -> None:
    Caller.here().warn(problems)


def with_warnings(findings: Findings) -> pl.DataFrame:
    warn(findings.problems)
    return findings.table
