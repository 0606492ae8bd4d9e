"""What all charts share: colours, the axis of periods, titles and tooltips.

Chart data has our own field names. The user's names appear only as titles, where Vega-Lite reads
no dots or brackets in them.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, Literal

import altair as alt
import polars as pl

from .._common.options import Options

MOST_ROWS = 5000  # Altair's own limit
WIDTH, HEIGHT = 560, 280
FACET_WIDTH, FACET_HEIGHT = 340, 190

# From Okabe and Ito's palette, which stays distinct under colour blindness.
BLUE, SKY, ORANGE, VERMILION = "#0072B2", "#56B4E9", "#E69F00", "#D55E00"
DARK, GREY, PALE = "#333333", "#888888", "#E3E3E3"

_LONGEST_LABEL = 60
# Vega-Lite pastes titles into expressions, and Altair pastes the whole chart into a script. These
# look the same to a reader, and mean nothing to either.
_INERT = str.maketrans({"<": "<\N{WORD JOINER}", "\\": "\N{SET MINUS}"})
# Line breaks end a string in a script, and XML has no place for control characters.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def text(value: object) -> str:
    """The user's value as a chart shows it."""
    plain = _UNPRINTABLE.sub(" ", str(value)).translate(_INERT)
    return plain if len(plain) <= _LONGEST_LABEL else plain[: _LONGEST_LABEL - 1] + "…"


def labels(keys: pl.DataFrame) -> list[str]:
    """One label for each row. Different rows get different labels."""
    rows = [tuple("null" if value is None else str(value) for value in row) for row in keys.rows()]
    named = {row: ", ".join(map(text, row)) for row in rows}
    if len(set(named.values())) < len(named):
        named = {row: f"{label} ({i})" for i, (row, label) in enumerate(named.items(), 1)}
    return [named[row] for row in rows]


def heading(main: str, *notes: str) -> alt.TitleParams:
    return alt.TitleParams(
        main, subtitle=[note for note in notes if note], anchor="start", subtitleColor="#555555"
    )


def interval_name(options: Options) -> str:
    return f"{100 * options.level:g}% {options.mode} interval"


def tooltip(field: str, title: str | None = None) -> alt.Tooltip:
    """`field` ends in its type, as in "effect:Q"."""
    name, _, kind = field.partition(":")
    # The space stops a column called "image" or "title" from meaning that to the tooltip.
    tip = alt.Tooltip(field, title=f"{text(title or name)} ")
    return tip.format(",.4~r") if kind == "Q" else tip


def colours(field: str, palette: dict[str, str]) -> alt.Color:
    scale = alt.Scale(domain=list(palette), range=list(palette.values()))
    return alt.Color(f"{field}:N", scale=scale, legend=alt.Legend(title=None, orient="bottom"))


def stride(length: int, most: int) -> int:
    """Keep every so many of `length` things to have at most `most`."""
    return max(1, math.ceil(length / most))


def period_columns(periods: pl.Series) -> list[pl.Series]:
    """`x` for `period_axis`, and `when` for tooltips."""
    when = pl.Series("when", labels(periods.to_frame()), pl.String)
    if periods.dtype.is_numeric():
        return [periods.cast(pl.Float64).alias("x"), when]
    if isinstance(periods.dtype, pl.Date | pl.Datetime):
        # The local clock, drawn as UTC, so that the reader's own zone shifts nothing.
        clock = periods.dt.replace_time_zone(None) if periods.dtype == pl.Datetime else periods
        return [clock.cast(pl.Datetime("ms")).dt.epoch("ms").alias("x"), when]
    return [when.alias("x"), when]


def period_axis(periods: pl.Series, order: Sequence[Any]) -> alt.X:
    """`order` lists the values of `x` from first to last."""
    title = text(periods.name)
    if periods.dtype.is_numeric():
        whole = all(x == round(x) for x in order)
        axis = alt.Axis(format="d" if whole else "~f", tickMinStep=int(whole), grid=False)
        return alt.X(
            "x:Q", title=title, axis=axis, scale=alt.Scale(zero=False, nice=False, padding=12)
        )
    if isinstance(periods.dtype, pl.Date | pl.Datetime):
        scale = alt.Scale(type="utc", padding=12)
        return alt.X("x:T", title=title, axis=alt.Axis(grid=False, tickCount=5), scale=scale)
    return alt.X("x:O", title=title, axis=label_axis(), scale=alt.Scale(domain=list(order)))


def label_axis() -> alt.Axis:
    """A row of level labels, with as many left out as would overlap."""
    return alt.Axis(
        labelAngle=0, labelOverlap="greedy", labelSeparation=10, ticks=False, labelPadding=6
    )


def value_axis(field: str, title: str) -> alt.Y:
    return alt.Y(
        f"{field}:Q",
        title=title,
        scale=alt.Scale(zero=False, padding=8),
        axis=alt.Axis(gridOpacity=0.5),
    )


def faceted(
    chart: alt.LayerChart,
    order: Sequence[str],
    title: alt.TitleParams,
    y: Literal["shared", "independent"],
) -> alt.FacetChart:
    """One panel for each value of the field `panel`."""
    header = alt.Header(labelFontSize=12, labelFontWeight="bold", labelLimit=FACET_WIDTH)
    size = (WIDTH, HEIGHT) if len(order) == 1 else (FACET_WIDTH, FACET_HEIGHT)
    facet = alt.Facet("panel:N", title=None, header=header, sort=list(order))
    sized: alt.LayerChart = chart.properties(width=size[0], height=size[1])
    panels = sized.facet(facet, columns=min(len(order), 2), title=title)
    resolved: alt.FacetChart = panels.resolve_axis(x="independent").resolve_scale(y=y)
    return resolved
