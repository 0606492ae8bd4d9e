"""The page's tables, as text."""

import math
from typing import NamedTuple

import polars as pl

from ..._common.options import Scale
from ..._common.schema import STATISTICS
from ..numbers import Figure
from .words import supported

_LONGEST_LABEL = 80


class Row(NamedTuple):
    label: str
    cells: list[str]
    remark: str = ""  # goes under the label
    flagged: bool = False


class Table(NamedTuple):
    header: list[str]
    rows: list[Row]
    note: str = ""


def figures(effects: pl.DataFrame, scale: Scale) -> list[Figure]:
    """One for each row of a table of effects."""
    rows = effects["effect", "lower", "upper"].fill_null(math.nan).rows()
    return [
        Figure(estimate=effect, lower=lower, upper=upper, is_share=scale == "lift")
        for effect, lower, upper in rows
    ]


def figure_header(first: str, scale: Scale, level: float) -> list[str]:
    return [first, "Change" if scale == "lift" else "Average change", f"{100 * level:g}% range"]


def figure_cells(figure: Figure) -> list[str]:
    if math.isnan(figure.estimate):
        return ["none", ""]
    return list(supported(figure))


def effects_table(effects: pl.DataFrame, first: str, scale: Scale, level: float) -> Table:
    """`first` is the heading over the keys."""
    keys = effects[:, : -len(STATISTICS)].rows()
    rows = [
        Row(label=label(key), cells=figure_cells(figure))
        for key, figure in zip(keys, figures(effects, scale), strict=True)
    ]
    return Table(header=figure_header(first, scale, level), rows=rows)


def label(key: tuple[object, ...]) -> str:
    text = ", ".join("(missing)" if value is None else str(value) for value in key)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"
