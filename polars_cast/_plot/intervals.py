"""Tables of effects, drawn with their intervals."""

import altair as alt
import numpy as np
import polars as pl

from .._common.schema import STATISTICS
from . import style

_MOST_PANELS = 12
_MOST_BARS = 60  # more become a band
_MOST_RANKED = 500
_PALETTE = {"placebo": style.ORANGE, "effect": style.BLUE}
_TIPS = [style.tooltip(f"{name}:Q") for name in STATISTICS]


def over_time(
    table: pl.DataFrame, placebo: pl.DataFrame | None, main: str, note: str
) -> alt.LayerChart | alt.FacetChart:
    """The table's first column is the time axis; any other keys each get a panel."""
    periods, groups = table.to_series(), table[:, 1 : -len(STATISTICS)]
    notes = [note]
    main += f", by {style.text(', '.join(groups.columns))}" if groups.width else ""
    data = table[list(STATISTICS)].with_columns(
        *style.period_columns(periods),
        panel=pl.Series(style.labels(groups)) if groups.width else pl.lit(""),
        series=pl.lit("effect"),
    )
    if placebo is not None:
        before = placebo[list(STATISTICS)].with_columns(
            *style.period_columns(placebo["event_time"]), panel=pl.lit(""), series=pl.lit("placebo")
        )
        data = pl.concat([before, data])
        if (joint := placebo["joint_p_value"][0]) is not None:
            notes.append(f"Joint test that all placebo effects are 0: p = {joint:.2g}.")

    sizes = data.group_by("panel", maintain_order=True).agg(pl.col("n_cells").sum())
    if sizes.height > _MOST_PANELS:
        notes.append(f"The {_MOST_PANELS} largest of {sizes.height:,} groups are shown.")
        sizes = sizes.sort("n_cells", descending=True, maintain_order=True).head(_MOST_PANELS)
    panels = sizes["panel"].sort().to_list()
    order = data["x"].unique(maintain_order=True)
    if (step := style.stride(len(order), style.MOST_ROWS // len(panels))) > 1:
        order = order.gather_every(step)
        notes.append(f"One period in {step} is shown.")
    data = data.filter(pl.col("panel").is_in(panels), pl.col("x").is_in(order.to_list()))

    colour = alt.value(style.BLUE) if placebo is None else style.colours("series", _PALETTE)
    base = alt.Chart(data).encode(
        x=style.period_axis(periods, order.to_list()),
        color=colour,
        tooltip=[style.tooltip("when:N", periods.name), *_TIPS],
    )
    layers, title = _vertical(base, len(order) <= _MOST_BARS), style.heading(main, *notes)
    if groups.width:
        return style.faceted(layers, panels, title, y="shared")
    return layers.properties(width=style.WIDTH, height=style.HEIGHT, title=title)


def ranked(table: pl.DataFrame, main: str, note: str) -> alt.LayerChart:
    """Groups in order of effect: a row for each, or for many a curve through their percentiles."""
    table = table.drop_nulls("effect").sort("effect", maintain_order=True)
    count = table.height
    shown = np.linspace(0, count - 1, min(count, _MOST_RANKED)).round().astype(int)
    keys = table[shown, : -len(STATISTICS)] if table.width > len(STATISTICS) else None
    name = "group" if keys is None else style.text(", ".join(keys.columns))
    data = table[shown, list(STATISTICS)].with_columns(
        label=pl.lit("all") if keys is None else pl.Series(style.labels(keys), dtype=pl.String),
        percentile=100 * shown / max(count - 1, 1),
    )
    base = alt.Chart(data).encode(
        color=alt.value(style.BLUE), tooltip=[style.tooltip("label:N", name), *_TIPS]
    )
    if count > _MOST_BARS:
        axis = alt.X("percentile:Q", title=f"{name}, by percentile of effect")
        sample = f"{len(shown):,} of {count:,} are shown, evenly spaced." * (len(shown) < count)
        return _vertical(base.encode(x=axis), bars=False).properties(
            width=style.WIDTH, height=style.HEIGHT, title=style.heading(main, note, sample)
        )
    rows = base.encode(y=alt.Y("label:N", title=None if keys is None else name, sort=None))
    layers: alt.LayerChart = (
        rows.mark_rule(strokeWidth=2).encode(
            x=alt.X(
                "lower:Q", title="effect", axis=alt.Axis(tickCount=6), scale=alt.Scale(padding=12)
            ),
            x2="upper",
        )
        + rows.mark_circle(size=50, opacity=1).encode(x="effect:Q")
        + alt.Chart().mark_rule(color=style.GREY).encode(x=alt.datum(0))
    )
    return layers.properties(
        width=style.WIDTH, height=max(50, 15 * count), title=style.heading(main, note)
    )


def _vertical(base: alt.Chart, bars: bool) -> alt.LayerChart:
    spread = base.mark_rule(strokeWidth=2) if bars else base.mark_area(opacity=0.25)
    centre = base.mark_circle(size=50, opacity=1) if bars else base.mark_line(strokeWidth=1.5)
    layers: alt.LayerChart = (
        alt.Chart(base.data).mark_rule(color=style.GREY).encode(y=alt.datum(0))
        + spread.encode(y=style.value_axis("lower", "effect"), y2="upper")
        + centre.encode(y="effect:Q")
    )
    return layers
