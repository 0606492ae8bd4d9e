"""Observed and counterfactual paths of chosen units."""

from dataclasses import replace

import altair as alt
import numpy as np
import polars as pl

from .._common.errors import PanelError
from .._core.blocks.arrays import Floats
from .._core.blocks.block import Block, InMemory
from .._core.inference.critical import critical_value
from .._panel.roster import Status
from .._panel.values.ids import find_units
from .._results.study import Study
from . import style

MOST_UNITS = 24
_PALETTE = {
    "observed": style.DARK,
    "observed, treated": style.BLUE,
    "fitted": style.ORANGE,
    "counterfactual": style.VERMILION,
}
_FIELDS = "observed", "fitted", "counterfactual", "lower", "upper"


def chart(study: Study, ids: object) -> alt.FacetChart:
    panel, options = study.panel, study.options
    units = find_units(panel.roster.ids, ids)
    if not 1 <= len(units) <= MOST_UNITS:
        raise PanelError(
            f"`ids` must name 1 to {MOST_UNITS} units; got {len(units):,}. For all units at once, "
            "use `plot.heatmap()`."
        )
    names = style.labels(panel.roster.ids[units])
    names = [
        name + (f" ({Status(status).label})" if status > Status.FILLED else "")
        for name, status in zip(names, study.status[units], strict=True)
    ]
    step = style.stride(len(panel.periods), style.MOST_ROWS // len(units) - 1)
    axis = style.period_columns(panel.periods)
    data = pl.concat(_table(study, *pair, axis, step) for pair in zip(units, names, strict=True))
    order = data.sort("position")["x"].unique(maintain_order=True).to_list()
    base = alt.Chart().encode(x=style.period_axis(panel.periods, order))
    outcome = style.text(panel.columns.outcome.name)

    def line(field: str, series: str) -> alt.Chart:
        drawn = base.transform_calculate(series=repr(series)).encode(
            y=style.value_axis(field, outcome), color=style.colours("series", _PALETTE)
        )
        dash = [4, 2] if series == "fitted" else []
        marked: alt.Chart = drawn.mark_line(strokeWidth=1.8, strokeDash=dash)
        return marked

    tips = [
        style.tooltip("when:N", panel.periods.name),
        *(style.tooltip(f"{f}:Q") for f in _FIELDS),
    ]
    marks = base.transform_filter("isValid(datum.counterfactual)")
    few = data["position"].n_unique() <= 60
    layers = alt.LayerChart(
        data=data,
        layer=[
            marks.mark_area(color=style.VERMILION, opacity=0.2).encode(
                y=style.value_axis("lower", outcome), y2="upper"
            ),
            # A band one period wide has no area.
            marks.mark_rule(color=style.VERMILION, opacity=0.3 * few).encode(
                y="lower:Q", y2="upper"
            ),
            base.transform_filter("datum.adopts").mark_rule(color=style.GREY, strokeDash=[4, 3]),
            line("fitted", "fitted"),
            line("observed", "observed"),
            line("observed", "observed, treated").transform_filter("datum.treated"),
            line("counterfactual", "counterfactual"),
            *(
                layer.mark_circle(size=22, opacity=int(few)).encode(tooltip=tips)
                for layer in (
                    line("counterfactual", "counterfactual"),
                    line("observed", "observed").transform_filter("!datum.treated"),
                    line("observed", "observed, treated").transform_filter("datum.treated"),
                )
            ),
        ],
    )
    title = style.heading(
        f"{outcome}, with and without treatment",
        f"Band: {style.interval_name(options)}. Dashed line: adoption.",
        f"One period in {step} is shown." if step > 1 else "",
    )
    return style.faceted(layers, names, title, y="independent")


def _table(study: Study, unit: int, name: str, axis: list[pl.Series], step: int) -> pl.DataFrame:
    panel = study.panel
    position, adoption = np.arange(len(panel.periods)), panel.roster.adoption[unit]
    table = pl.DataFrame(dict(zip(_FIELDS, _paths(study, unit), strict=True)), nan_to_null=True)
    return table.with_columns(
        *axis,
        panel=pl.lit(name),
        position=position,
        adopts=position == adoption,
        treated=position >= adoption,
    ).filter((position % step == 0) | (position == adoption))


def _paths(study: Study, unit: int) -> Floats:
    """(_FIELDS, T)"""

    def pick(block: Block) -> list[Block]:
        found = np.flatnonzero(block.unit == unit)
        return [block.take(found)] if len(found) else []

    estimate, rows = study.estimate, study.panel.grid[unit]
    (block,) = estimate.blocks.total(pick)
    paths = np.full((len(_FIELDS), len(rows)), np.nan)
    paths[0] = np.where(rows >= 0, study.panel.rows.outcome[rows], np.nan)
    paths[1] = estimate.fitted(block)[:, 0] + (0 if block.offset is None else block.offset[:, 0])
    critical = critical_value(study.options.level, estimate.noise.freedom)
    for cells in replace(estimate, blocks=InMemory([block])).cells.total(list):
        level = cells.counterfactual[:, 0]
        margin = cells.margin(estimate.noise, critical)[:, 0]
        paths[2:, cells.periods] = level, level - margin, level + margin
    return paths
