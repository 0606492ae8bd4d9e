"""Accept other libraries' tables as Polars frames."""

import sys
from typing import Any, Protocol, TypeAlias

import polars as pl

from .._errors import PanelError


class ArrowTable(Protocol):
    """A pandas frame, an Arrow table, or anything else that exports Arrow data."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Frame: TypeAlias = pl.DataFrame | pl.LazyFrame | ArrowTable


def to_polars(frame: Frame) -> pl.DataFrame | pl.LazyFrame:
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(frame, pandas.DataFrame):
        return _from_pandas(frame, pandas)
    if hasattr(frame, "__arrow_c_stream__"):
        return pl.DataFrame(frame)
    raise PanelError(
        f"Expected a Polars, pandas or Arrow table; got {type(frame).__name__}. "
        "Build one with pl.DataFrame(...), or read a file with pl.read_csv(...)."
    )


def _from_pandas(frame: Any, pandas: Any) -> pl.DataFrame:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise PanelError(f"Two columns are named {name!r}. Rename or drop one.")
    for name in frame.columns:
        column = frame[name]
        if isinstance(column.dtype, pandas.PeriodDtype):
            frame[name] = column.dt.to_timestamp()
        elif column.dtype == object and _mixes_text(column):
            frame[name] = column.astype("string")
    converted: pl.DataFrame = pl.from_pandas(frame)
    return converted


def _mixes_text(column: Any) -> bool:
    """Whether it holds text among other things, as a spreadsheet's [2014, "never"] does."""
    kinds = set(map(type, column.dropna()))
    return str in kinds and len(kinds) > 1
