"""What functions need that give a LazyFrame for a LazyFrame, and otherwise a DataFrame."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import polars as pl

from .._common.errors import PanelError
from .._panel.values.frames import ArrowTable, Frame

P = ParamSpec("P")
Data = TypeVar("Data")


class _KeepsLaziness(Protocol[P]):
    @overload
    def __call__(self, frame: pl.LazyFrame, *a: P.args, **k: P.kwargs) -> pl.LazyFrame: ...
    @overload
    def __call__(self, frame: ArrowTable, *a: P.args, **k: P.kwargs) -> pl.DataFrame: ...


def keeps_laziness(function: Callable[Concatenate[Frame, P], Any]) -> _KeepsLaziness[P]:
    """Gives type checkers both overloads from one signature."""
    return cast("_KeepsLaziness[P]", function)


def on_whole_frame(
    frame: pl.LazyFrame,
    function: Callable[[pl.DataFrame], pl.DataFrame],
    schema: Mapping[str, pl.DataType],
) -> pl.LazyFrame:
    """No later filter, slice or selection changes what `function` is given."""
    return frame.map_batches(
        keeping_codes(function),
        schema=dict(schema),
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )


def keeping_codes(callback: Callable[[Data], Data]) -> Callable[[Data], Data]:
    """Polars may rebuild a callback's error from its class and its message alone."""

    def call(data: Data) -> Data:
        try:
            return callback(data)
        except PanelError as error:
            error.__class__ = _error_class(error.code)
            raise

    return call


@cache
def _error_class(code: str) -> type[PanelError]:
    return type("PanelError", (PanelError,), {"code": code, "__module__": PanelError.__module__})
