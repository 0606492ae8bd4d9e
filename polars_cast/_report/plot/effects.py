"""Tables of effects, over time or in order of size. A table has its keys before `STATISTICS`."""

from typing import NamedTuple

import altair as alt
import numpy as np
import polars as pl

from ..._common.options import Request
from ..._common.schema import STATISTICS
from . import error_bars, style, thinning
from .error_bars import Measure

_MOST_RANKED = 500
_PLACEBO = "Placebo, before treatment"
_EFFECT = "Effect"
_SEPARATE_FITS = [
    "Shaded: a separate fit with an earlier baseline, so do not read the two parts as one series.",
    "For leads and lags that share a baseline, use the event study chart.",
]
_WIDEST = 6  # times the first effect's interval, beyond which one would flatten the chart
_PALETTE = {_PLACEBO: style.ORANGE, _EFFECT: style.BLUE}
# Time that is counted from an event gets counts along its axis, and a line at the event.
_RELATIVE_TIME_NOTES = {
    "event_time": "Grey numbers: the units behind each point. Dashed line: treatment starts.",
    "exit_time": "Grey numbers: the exits behind each point. Dashed line: treatment ends.",
}


def over_time(
    table: pl.DataFrame, placebo: pl.DataFrame | None, request: Request, main: str, notes: list[str]
) -> alt.LayerChart | alt.FacetChart:
    """The table's first key is the time axis, and each group of any others gets a panel."""
    notes = list(notes)
    decided = table.get_column("decided") if request.planned is not None else pl.lit(False)
    table = table[:, : table.columns.index("p_value") + 1]
    n_placebo = 0
    if placebo is not None:
        n_placebo = placebo.height
        table = pl.concat([placebo.drop("joint_p_value"), table])
        joint_p_value = placebo["joint_p_value"][0]
        if joint_p_value is not None:
            notes.append(f"Joint test that all placebo effects are 0: p = {joint_p_value:.2g}.")
        notes += _SEPARATE_FITS
    periods = table.to_series(0)
    periods = periods.alias(style.TIME_TITLES.get(request.per, periods.name))
    groups = table[:, 1 : -len(STATISTICS)]

    data = table[list(STATISTICS)].with_columns(
        *style.period_columns(periods),
        panel=style.panel_labels(groups),
        series=np.where(np.arange(table.height) < n_placebo, _PLACEBO, _EFFECT),
    )
    data = data.with_columns(units=_units_behind(cumulative=request.cumulative), decided=decided)
    data = data.with_columns(decides=pl.col("decided").cum_sum().over("panel") == 1)
    shown = _reduce(data, _panels_in_key_order(data["panel"], groups))
    notes += shown.notes

    is_relative = request.per in _RELATIVE_TIME_NOTES
    layers = _time_layers(
        shown,
        periods,
        Measure.from_request(request),
        has_placebo=placebo is not None,
        is_relative=is_relative,
    )
    if is_relative:
        notes.append(_RELATIVE_TIME_NOTES[request.per])
    if request.planned is not None:
        notes.append(_decision_note(shown))
    if groups.width:
        title = style.heading(f"{main}, by {style.names(groups)}", *notes)
        return style.faceted(layers, shown.panels, title, y="shared")
    title = style.heading(main, *notes)
    return layers.properties(width=style.WIDTH, height=style.HEIGHT, title=title)


def event_study(
    table: pl.DataFrame, request: Request, titles: list[str], *, baseline: int, is_whole: bool
) -> alt.LayerChart | alt.FacetChart:
    """`titles` are the main one, and then any notes. Unless it `is_whole`, late lags may be cut."""
    main, *notes = titles
    event_time = table.to_series(0)
    width = (table["upper"] - table["lower"]).to_numpy()
    at_start = width[(event_time == event_time.filter(event_time > baseline).min()).to_numpy()]
    too_wide = event_time.filter((event_time.to_numpy() > 0) & (width > _WIDEST * at_start.max()))
    if not is_whole and len(too_wide):
        table = table.filter(event_time < too_wide[0])
        notes.append(
            f"Event times from {too_wide[0]} on are too uncertain to draw. Pass `lags` to see them."
        )
    joint_p_value = table["joint_p_value"][0]
    if joint_p_value is not None:
        notes.append(f"Joint test that all the leads are 0: p = {joint_p_value:.2g}.")
    notes.append(
        f"Measured from event time {baseline} in one refit, so the lags can differ from effects()."
    )
    return over_time(table, None, request, main, notes)


def ranked(table: pl.DataFrame, measure: Measure, main: str, notes: list[str]) -> alt.LayerChart:
    """Groups in order of effect: a row for each, or for many a curve through their percentiles."""
    table = table.drop_nulls("effect").sort("effect", maintain_order=True)
    n_groups = table.height
    shown = np.linspace(0, n_groups - 1, min(n_groups, _MOST_RANKED)).round().astype(int)
    if table.width > len(STATISTICS):
        keys = table[shown, : -len(STATISTICS)]
        name = style.names(keys)
        labels = style.labels(keys)
    else:
        name = None
        labels = ["All treated units"] * len(shown)
    data = table[shown, list(STATISTICS)].with_columns(
        label=pl.Series(labels, dtype=pl.String), percentile=100 * shown / max(n_groups - 1, 1)
    )
    base = alt.Chart(data).encode(
        color=alt.value(style.BLUE),
        tooltip=style.distinct(style.tooltip("label:N", name or "Group"), *measure.tips),
    )
    if n_groups <= style.MOST_MARKS:
        rows = error_bars.horizontal(base, measure, name=name, labels=labels)
        return rows.properties(title=style.heading(main, *notes))

    if len(shown) < n_groups:
        sample = f"{len(shown):,} of {n_groups:,} are shown, with the highest and the lowest."
        notes = [*notes, sample]
    percentile = alt.X("percentile:Q", title=f"{name}, by percentile of effect")
    curve = error_bars.vertical(base.encode(x=percentile), measure, bars=False)
    title = style.heading(main, *notes)
    return curve.properties(width=style.WIDTH, height=style.HEIGHT, title=title)


def _units_behind(*, cumulative: bool) -> pl.Expr:
    """The cells that each row's own period holds. A running effect counts earlier ones too."""
    n_cells = pl.col("n_cells")
    if cumulative:
        return n_cells - n_cells.shift(fill_value=0).over("panel")
    return n_cells


def _panels_in_key_order(labels: pl.Series, groups: pl.DataFrame) -> list[str]:
    """By the keys' own order and not their labels', so that 2 comes before 10."""
    if groups.width:
        keys = [pl.lit(key.alias(f"key {i}")) for i, key in enumerate(groups)]
        labels = labels.to_frame().sort(keys).to_series()
    return style.in_order(labels)


class _Shown(NamedTuple):
    data: pl.DataFrame
    panels: list[str]
    notes: list[str]  # on what is left out


def _reduce(data: pl.DataFrame, panels: list[str]) -> _Shown:
    """Keep the largest panels, and as many periods of each as a chart can hold."""
    notes = []
    if len(panels) > style.MOST_PANELS:
        notes.append(f"The {style.MOST_PANELS} largest of {len(panels):,} groups are shown.")
        totals = data.group_by("panel", maintain_order=True).agg(pl.col("units").sum())
        largest_first = totals.sort("units", descending=True, maintain_order=True)
        largest = set(largest_first["panel"].head(style.MOST_PANELS))
        panels = [panel for panel in panels if panel in largest]
        data = data.filter(pl.col("panel").is_in(panels))

    series = data["effect", "lower", "upper"].to_numpy().T
    rows_per_panel = style.MOST_ROWS // len(panels)
    kept_by_panel = []
    for panel in panels:
        rows = np.flatnonzero(data["panel"] == panel)
        kept_by_panel.append(rows[thinning.thinned(series[:, rows], rows_per_panel)])
    kept = np.unique(np.concatenate([*kept_by_panel, np.flatnonzero(data["decides"])]))
    notes.append(thinning.note(len(kept), data.height))
    return _Shown(data=data[kept], panels=panels, notes=notes)


def _time_layers(
    shown: _Shown, periods: pl.Series, measure: Measure, *, has_placebo: bool, is_relative: bool
) -> alt.LayerChart:
    data = shown.data
    if is_relative:
        width = style.FACET_WIDTH if len(shown.panels) > 1 else style.WIDTH
        data = style.with_counts(data, width)
    order = style.in_order(data["x"])
    base = alt.Chart(data).encode(
        x=style.period_axis(periods, order),
        color=style.colours("series", _PALETTE) if has_placebo else alt.value(style.BLUE),
        tooltip=style.distinct(style.tooltip("when:N", periods.name), *measure.tips),
    )
    few = len(order) <= style.MOST_MARKS
    layers = error_bars.vertical(base, measure, bars=few, counted=is_relative)
    if is_relative:
        event = alt.Chart(data).mark_rule(color=style.GREY, strokeDash=style.DASHES)
        layers += event.encode(x=alt.datum(-0.5))
    if has_placebo:
        placebos = data.filter(series=_PLACEBO)["x"].to_numpy()
        start, end = (alt.datum(float(x)) for x in (placebos.min() - 0.5, placebos.max() + 0.5))
        shade = alt.Chart(data).transform_sample(1).mark_rect(color=style.PALE, opacity=0.6)
        layers = shade.encode(x=start, x2=end) + layers
    if data["decides"].any():
        decision = base.transform_filter(alt.datum.decides).mark_rule(strokeWidth=2)
        layers += decision.encode(color=alt.value(style.ORANGE))
    return layers


def _decision_note(shown: _Shown) -> str:
    decisions = shown.data.filter("decides")["when"]
    if decisions.is_empty():
        return "Not decided: no planned look's interval excludes 0."
    when = f" at {style.text(decisions.item())}" if len(shown.panels) == 1 else ""
    return f"Orange line: decided{when}, when the interval first excluded 0."
