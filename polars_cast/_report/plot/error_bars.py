"""Effects drawn with their intervals, lying down or standing up."""

from typing import NamedTuple

import altair as alt

from ..._common.options import Request
from ..wording import capitalised
from . import style

_FEW_ROWS = 12  # get more room each


class Measure(NamedTuple):
    """What a table's `effect` is."""

    name: str
    percent: bool

    @staticmethod
    def from_request(request: Request) -> "Measure":
        is_lift = request.scale == "lift"
        name = "lift" if is_lift else f"{request.scale.replace('_', ' ')} effect"
        if request.cumulative:
            name = f"running {name}"
        if request.versus is not None:
            name = f"difference in {name}"
        return Measure(name=name, percent=is_lift)

    @property
    def title(self) -> str:
        return capitalised(self.name)

    @property
    def tips(self) -> list[alt.Tooltip]:
        return [
            style.tooltip("effect:Q", self.title, percent=self.percent),
            style.tooltip("lower:Q", "Interval from", percent=self.percent),
            style.tooltip("upper:Q", "Interval to", percent=self.percent),
            style.tooltip("se:Q", "Standard error", percent=self.percent),
            style.tooltip("p_value:Q", "P-value"),
            style.tooltip("n_cells:Q", "Cells averaged").format(",d"),
        ]


def horizontal(
    base: alt.Chart, measure: Measure, *, name: str | None, labels: list[str]
) -> alt.LayerChart:
    """A row for each of `labels`, even one with no effect. `name` is the title over them."""
    label_axis = alt.Axis(labelLimit=360)
    rows = base.encode(
        y=alt.Y("label:N", title=name, scale=alt.Scale(domain=labels), axis=label_axis)
    )
    number_axis = style.number_axis(measure.percent)
    number_axis["tickCount"] = 6
    lower = alt.X("lower:Q", title=measure.title, axis=number_axis, scale=alt.Scale(padding=12))

    bars = rows.mark_rule(strokeWidth=2).encode(x=lower, x2="upper")
    points = rows.mark_circle(size=50, opacity=1).encode(x="effect:Q")
    zero = alt.Chart().mark_rule(color=style.GREY).encode(x=alt.datum(0))
    layers: alt.LayerChart = bars + points + zero
    row_height = 24 if len(labels) <= _FEW_ROWS else 15
    return layers.properties(width=style.WIDTH, height=max(50, row_height * len(labels)))


def vertical(
    base: alt.Chart, measure: Measure, *, bars: bool, counted: bool = False
) -> alt.LayerChart:
    """Points with `bars`, or else a line in a band. `counted` adds `style.counts`."""
    if bars:
        interval = base.mark_rule(strokeWidth=2)
        centre = base.mark_circle(size=50, opacity=1)
    else:
        interval = base.mark_area(opacity=0.25)
        centre = base.mark_line(strokeWidth=1.5)
    lower = style.value_axis("lower", measure.title, percent=measure.percent, counted=counted)
    zero = alt.Chart(base.data).mark_rule(color=style.GREY).encode(y=alt.datum(0))
    layers: alt.LayerChart = (
        zero + interval.encode(y=lower, y2="upper") + centre.encode(y="effect:Q")
    )
    if counted:
        layers += style.counts(base)
    return layers
