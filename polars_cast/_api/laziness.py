"""Typing for a function that gives a LazyFrame for a LazyFrame, and otherwise a DataFrame."""

from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, Protocol, cast, overload

import polars as pl

from .._panel.values.frames import ArrowTable, Frame

P = ParamSpec("P")


class _KeepsLaziness(Protocol[P]):
    @overload
    def __call__(self, frame: pl.LazyFrame, *a: P.args, **k: P.kwargs) -> pl.LazyFrame: ...
    @overload
    def __call__(self, frame: ArrowTable, *a: P.args, **k: P.kwargs) -> pl.DataFrame: ...


def keeps_laziness(function: Callable[Concatenate[Frame, P], Any]) -> _KeepsLaziness[P]:
    """Gives type checkers both overloads from one signature."""
    return cast("_KeepsLaziness[P]", function)
