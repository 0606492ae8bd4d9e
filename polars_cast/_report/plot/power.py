"""The smallest effect that a test would find, against how long it lasts."""

import altair as alt
import polars as pl

from ..._common.errors import PanelError
from . import designs, paths, plans, style

_COLUMNS = "periods", "se", "mde", "mde_lift"


def chart(table: pl.DataFrame) -> alt.LayerChart | alt.FacetChart:
    """Of the table of `power`, or of `design`."""
    if set(designs.COLUMNS) <= set(table.columns):
        return designs.chart(table)
    if not set(_COLUMNS) <= set(table.columns):
        raise PanelError(
            "`plot_power` draws the table that `power` gives, with the columns "
            f"{', '.join(_COLUMNS)}, or the table that `design` gives, with "
            f"{', '.join(designs.COLUMNS)}. Call `power(...)` or `design(...)` on the history "
            "first."
        )
    plan = plans.PlannedTests.from_table(
        table, columns=_COLUMNS, row_keys=["periods"], effect="mde", effect_name="mean effect"
    )
    base = alt.Chart().encode(x=plans.length_axis("periods"), tooltip=plan.tips)
    layers = [
        base.mark_line(color=style.BLUE).encode(y=plan.y(plan.field)),
        base.mark_circle(color=style.BLUE, size=60, opacity=1).encode(y=plan.y(plan.field)),
    ]
    if plan.has_range:
        lower = plan.y(plans.LOWER)
        bounded = base.transform_filter(plans.HAS_ENDS)
        layers[:0] = paths.band(bounded, lower, plans.UPPER, style.BLUE, few=True)
    note = "From backtests on the history, so neighbouring lengths can differ by chance."
    return plan.finished(alt.LayerChart(data=plan.data, layer=layers), note)
