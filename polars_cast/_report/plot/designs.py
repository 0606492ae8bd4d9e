"""The table of `design`: curves over the test's length, or for one length a row for each arm."""

import altair as alt
import polars as pl

from ..._common.errors import counted
from . import plans, style
from .plans import LOWER, UPPER, PlannedTests

COLUMNS = "design", "arm", "periods", "units", "mde_lift", "mde_total"
_ARM_COLOURS = style.BLUE, style.VERMILION, style.GREEN, style.ORANGE, style.SKY, style.DARK
_FAINT = 0.35  # the opacity of a design that is not the best
_ARM_GAP = 0.018  # between the arms' marks at one length, as a share of the axis
_ROW_HEIGHT = 22  # in pixels
_MOST_LETTERS = 45  # of a list of units


def chart(table: pl.DataFrame) -> alt.LayerChart | alt.FacetChart:
    plan = PlannedTests.from_table(
        table,
        columns=[*COLUMNS, "share", "spend"],
        row_keys=["design", "arm", "periods"],
        effect="mde_total",
        effect_name="total effect",
    )
    data = plan.data.sort("periods", "design", "arm")
    design = pl.col("design")
    data = data.with_columns(
        units=pl.Series([_listed(units) for units in data["units"].to_list()]),
        best=design == design.min().over("panel", "periods"),  # of those that a filter has left
    )
    plan = plan._replace(data=data)
    has_one_length = data["periods"].n_unique() == 1
    if has_one_length and plan.panels is None and data.height <= style.MOST_MARKS:
        return _rows(plan)
    return _curves(plan)


def _curves(plan: PlannedTests) -> alt.LayerChart | alt.FacetChart:
    lengths = plan.data["periods"].unique().sort().to_list()
    span = max(lengths[-1] - lengths[0], 1)
    place = pl.col("arm").rank("dense").cast(pl.Float64)
    shift = (place - (place.max() + 1) / 2) * _ARM_GAP * span
    data = plan.data.with_columns(x=pl.col("periods") + shift)

    axis = alt.Axis(format="d", values=lengths, grid=False, labelOverlap="greedy")
    base = _base(plan).encode(x=plans.length_axis("x").axis(axis))
    best = base.transform_filter("datum.best")
    others = base.transform_filter("!datum.best")
    y = plan.y(plan.field)
    layers = [
        others.mark_circle(size=30, opacity=_FAINT).encode(y=y),
        best.mark_line().encode(y=y),
        best.mark_circle(size=80, opacity=1).encode(y=y),
    ]
    if plan.has_range:
        bars = best.transform_filter(plans.HAS_ENDS).mark_rule(opacity=0.6)
        layers.insert(0, bars.encode(y=plan.y(LOWER), y2=UPPER))
    note = "Large dots: the best design of each length."
    if not data["best"].all():
        note += " Faint dots: the others."
    return plan.finished(alt.LayerChart(data=data, layer=layers), note)


def _rows(plan: PlannedTests) -> alt.LayerChart:
    data = plan.data
    name = pl.format("{}, arm {}", "design", "arm") if _has_arms(data) else pl.col("design")
    data = data.with_columns(label=pl.format("Design {}: {}", name, "units"))
    labels = data["label"].to_list()
    base = _base(plan).encode(
        y=alt.Y(
            "label:N", title=None, scale=alt.Scale(domain=labels), axis=alt.Axis(labelLimit=400)
        ),
        opacity=alt.condition("datum.best", alt.value(1), alt.value(_FAINT)),
    )

    def x(field: str) -> alt.X:
        return alt.X(f"{field}:Q", title=plan.axis_title, axis=style.number_axis(plan.as_lift))

    layers = [base.mark_circle(size=70).encode(x=x(plan.field))]
    if plan.has_range:
        bars = base.transform_filter(plans.HAS_ENDS).mark_rule(strokeWidth=2)
        layers.insert(0, bars.encode(x=x(LOWER), x2=UPPER))
    length = counted(data["periods"][0], "period")
    return alt.LayerChart(
        data=data,
        layer=layers,
        width=style.WIDTH,
        height=_ROW_HEIGHT * max(len(labels), 2),
        title=plan.heading(f"For a test of {length}. The best design comes first."),
    )


def _base(plan: PlannedTests) -> alt.Chart:
    """Colours and tooltips. An arm keeps its colour when others are filtered out."""
    arms = plan.data["arm"].unique().sort().to_list()
    colours = [_ARM_COLOURS[(arm - 1) % len(_ARM_COLOURS)] for arm in arms]
    legend = alt.Legend(title="Arm", orient="bottom", symbolOpacity=1)
    colour = alt.Color(
        "arm:N",
        scale=alt.Scale(domain=arms, range=colours),
        legend=legend if _has_arms(plan.data) else None,
    )
    base: alt.Chart = alt.Chart().encode(
        color=colour, tooltip=[style.tooltip("units:N", "Test units"), *plan.tips]
    )
    return base


def _has_arms(data: pl.DataFrame) -> bool:
    return bool((data["arm"] > 1).any())


def _listed(units: object) -> str:
    """As many ids as there is room for, and a count of the rest."""
    # A table that went through a CSV file has its lists as text.
    if not isinstance(units, list):
        return style.text(units)
    names = [_name(unit) for unit in units]
    n_shown = 1
    while n_shown < len(names) and len(", ".join(names[: n_shown + 1])) <= _MOST_LETTERS:
        n_shown += 1
    text = ", ".join(names[:n_shown])
    if n_shown < len(names):
        return f"{text} and {len(names) - n_shown:,} more"
    return text


def _name(unit: object) -> str:
    """With several `unit` columns, an id is a dict."""
    if isinstance(unit, dict):
        return " / ".join(map(style.text, unit.values()))
    return style.text(unit)
