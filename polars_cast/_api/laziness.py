"""What functions need that give a LazyFrame for a LazyFrame, and otherwise a DataFrame."""

from collections.abc import Callable, Mapping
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


def on_whole_frame(
    frame: pl.LazyFrame,
    function: Callable[[pl.DataFrame], pl.DataFrame],
    schema: Mapping[str, pl.DataType],
) -> pl.LazyFrame:
    """No later filter, slice or selection changes what `function` is given."""
    return frame.map_batches(
        function,
        schema=dict(schema),
        predicate_pushdown=False,
        projection_pushdown=False,
        slice_pushdown=False,
    )
