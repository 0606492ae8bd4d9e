"""The treated units together: their paths, the gap between those, and its running total."""

from functools import partial

import altair as alt
import numpy as np
import polars as pl

from ..._analyses.paths import PathGroup, group_sizes, mean_paths, path_groups
from ..._common.errors import counted
from ..._common.options import Per
from ..._core.blocks.arrays import Ints
from ..._core.blocks.block import Block
from ..._fitting.study import Study
from ..._tables.labels import Splits
from . import paths, results, style, thinning

_TIP_TITLES = paths.TIP_TITLES | {
    "effect": "Gap",
    "lower": "Its interval from",
    "upper": "Its interval to",
    "total": "Running total",
    "units": "Units averaged",
}
CHANGING_UNITS_NOTE = (
    "Units come and go (grey numbers, pale steps). The lines are adjusted for that; the gap is not."
)
_PATHS_HEIGHT = 220
_STRIP_HEIGHT = 110
_ROW_SPACING = 8
_GROUP_SPACING = 24
# Given as a chart is made, since `resolve_scale` would copy all its layers once more.
_SHARED_TIME = alt.Resolve(scale=alt.ScaleResolveMap(x="shared"))


def chart(
    study: Study, per: Per, splits: Splits, history: int | None
) -> alt.VConcatChart | alt.ConcatChart:
    """The three rows of panels, for each group of `splits`."""
    sizes = group_sizes(study, splits)
    shown = style.largest_groups(list(sizes.values()))
    labels = np.array(list(sizes))[shown.positions].tolist()
    groups = path_groups(study, splits, labels)
    tables = mean_paths(study, per, splits, groups)
    switches = [
        _switches(study, per, group, table) for group, table in zip(groups, tables, strict=True)
    ]

    # The groups share one axis, so their histories are cut at the same place.
    whole = pl.concat(tables)
    positions = whole["position"].unique().sort()
    n_pre = int((positions < whole.filter("treated")["position"].min()).sum())
    crop = thinning.crop_history(n_pre, len(positions), history)
    tables = [table.filter(pl.col("position") >= positions[crop.first]) for table in tables]
    data = _thin([_with_stretches(table) for table in tables], switches)
    if per == "period":
        periods = study.panel.periods[data["position"]]
    else:
        periods = (data["position"] - study.options.anticipation).alias(style.TIME_TITLES[per])
    data = _with_chart_fields(data, periods)

    units_vary = any(map(_units_vary, tables))
    notes = [
        *_notes(study, data, n_pre=n_pre, stops=max(map(len, switches)) > 1, units_vary=units_vary),
        crop.note,
        thinning.note(data.height, sum(table.height for table in tables)),
    ]
    width = style.WIDTH if len(groups) == 1 else style.FACET_WIDTH
    rows = _rows(study, data, periods, counted=units_vary, width=width)
    outcome = style.text(study.panel.columns.outcome.name)
    overall = results.overall_results(study, splits, labels)
    data = style.with_counts(data, width)
    if not splits.table.width:
        main = f"{overall[0].name} on {outcome}: {overall[0].effect}"
        title = style.heading(main, overall[0].lift, *notes)
        return alt.vconcat(
            *rows, data=data, spacing=_ROW_SPACING, title=title, resolve=_SHARED_TIME
        )

    main = f"Effect on {outcome}, by {style.names(splits.table)}"
    title = style.heading(main, *notes, *_group_notes(study, groups), shown.note)
    stacks = _stacks(rows, style.labels(splits.table[labels]), overall)
    # One grid, and not rows of pairs: each level of nesting doubles the copies that Altair makes.
    return alt.concat(
        *stacks, columns=2, data=data, spacing=_GROUP_SPACING, title=title, resolve=_SHARED_TIME
    )


def _units_vary(table: pl.DataFrame) -> bool:
    """As many may come as go, and then only the shift shows it."""
    counts = table.filter(pl.col("units") > 0)["units"]
    shifted = table["shift"].abs() > 1e-9 * table["observed"].abs()  # beyond rounding
    return counts.n_unique() > 1 or shifted.any()


def _with_stretches(table: pl.DataFrame) -> pl.DataFrame:
    """Under treatment, a new `stretch` begins where units come or go, as their effects differ."""
    changes = pl.col("treated") & (pl.col("units").diff() != 0).fill_null(False)
    return table.with_columns(stretch=changes.cum_sum())


def _stacks(
    rows: list[alt.LayerChart | alt.FacetChart], labels: list[str], overall: list[results.Result]
) -> list[alt.VConcatChart]:
    """The `rows` once for each group."""
    stacks = []
    for panel, label in enumerate(labels):
        title = style.panel_title(label, *overall[panel].lines)
        only_this_group = [alt.FilterTransform(f"datum.panel == {panel}")]
        stack = alt.vconcat(
            *rows,
            transform=only_this_group,
            spacing=_ROW_SPACING,
            title=title,
            resolve=_SHARED_TIME,
        )
        stacks.append(stack)
    return stacks


def _switches(study: Study, per: Per, group: PathGroup, table: pl.DataFrame) -> list[int]:
    """Where treatment starts. By period, also where its last unit stops, or one starts again."""
    adoption = table.filter("treated")["position"][0] + study.options.anticipation
    if per != "period":
        return [adoption]
    any_treated = study.panel.blocks.map_reduce(partial(_count_treated, group.units)) > 0
    changes = np.flatnonzero(np.diff(any_treated)) + 1
    return [adoption, *(int(period) for period in changes if period > adoption)]


def _count_treated(units: Ints, block: Block) -> Ints:
    """(T,) how many of these units are being treated."""
    treated = ~block.untreated() & ~block.off() & np.isin(block.unit, units)
    return np.asarray(treated.sum(axis=1))


def _thin(tables: list[pl.DataFrame], switches: list[list[int]]) -> pl.DataFrame:
    """The rows to draw, with each table's number as `panel`. Its `switches` stay, `marked`."""
    rows_per_panel = style.MOST_ROWS // (3 * len(tables))
    parts = []
    for panel, table in enumerate(tables):
        kept = thinning.thinned(table["observed", "effect"].to_numpy().T, rows_per_panel)
        marked = table["position"].is_in(switches[panel])
        numbered = table.with_columns(marked=marked, panel=panel)
        parts.append(numbered[np.union1d(kept, marked.arg_true())])
    return pl.concat(parts)


def _with_chart_fields(data: pl.DataFrame, periods: pl.Series) -> pl.DataFrame:
    treated = pl.col("treated")
    expected = pl.col("expected")
    return data.with_columns(
        *style.period_columns(periods),
        fitted=pl.when(~treated).then(expected),
        counterfactual=pl.when(treated).then(expected),
        # The counterfactual's bounds, from the effect's.
        floor=pl.col("observed") - pl.col("upper"),
        ceiling=pl.col("observed") - pl.col("lower"),
    )


def _rows(
    study: Study, data: pl.DataFrame, periods: pl.Series, *, counted: bool, width: int
) -> list[alt.LayerChart | alt.FacetChart]:
    """The paths, the gap and the running total. Only the last has a title on its time axis."""
    order = style.in_order(data.sort("position")["x"])
    few = len(order) <= style.MOST_MARKS
    tips = [style.tooltip(f"{field}:Q", title) for field, title in _TIP_TITLES.items()]
    if counted:
        tips.append(style.tooltip("shift:Q", "Both lines adjusted by").format(",.4~f"))
    time_axis = style.period_axis(periods, order)
    base = alt.Chart().encode(x=time_axis.title(None))

    mean_name = mean_title(study)
    total_name = f"Running total of the effect on {style.total_of(study)}"

    axis = style.titled_above(style.value_axis("floor", mean_name, counted=counted))
    levels = paths.layers(base, axis, upper="ceiling", few=few)
    if counted:
        levels.append(style.counts(base))

    gap_name = "Gap between the two lines"
    gap = _strip(base, gap_name, value="effect", lower="lower", upper="upper", few=few)
    residual = base.transform_filter("!datum.treated").encode(y="effect:Q")
    gap.append(residual.mark_line(color=style.DARK, strokeWidth=1.5, strokeDash=paths.DOTS))

    titled = base.encode(x=time_axis)
    total = _strip(
        titled, total_name, value="total", lower="total_lower", upper="total_upper", few=few
    )
    hover = paths.hover(base, periods.name, tips)
    return [
        alt.layer(*levels, hover, width=width, height=_PATHS_HEIGHT),
        alt.layer(*gap, hover, width=width, height=_STRIP_HEIGHT),
        alt.layer(*total, hover.encode(x=time_axis), width=width, height=_STRIP_HEIGHT),
    ]


def _strip(
    base: alt.Chart, title: str, *, value: str, lower: str, upper: str, few: bool
) -> list[alt.Chart]:
    """The field `value` in the treated periods, in a band from `lower` to `upper`."""
    treated = base.transform_filter("datum.treated")
    # One row of the data is enough to draw a rule from.
    zero = alt.Chart().transform_sample(1).mark_rule(color=style.GREY).encode(y=alt.datum(0))
    axis = style.titled_above(style.value_axis(lower, title))
    series = treated.encode(y=f"{value}:Q", color=alt.value(style.DARK))
    return [
        zero,
        paths.markers(base),
        *paths.band(treated, axis, upper, style.GREY, few=few),
        *paths.line_in_stretches(series, few=few),
    ]


def mean_title(study: Study) -> str:
    return f"Mean {style.text(study.columns.outcome.name)} of the treated units"


def _notes(
    study: Study, data: pl.DataFrame, *, n_pre: int, stops: bool, units_vary: bool
) -> list[str]:
    options = study.options
    weights = study.panel.columns.weights
    legend = f"Bands: {style.interval_name(options)}. {paths.marker_note(stops=stops)}"
    if weights:
        legend += f" Weighted by {style.text(weights.name)}."
    notes = [
        legend,
        paths.FIT_NOTE if n_pre else "No earlier period has an outcome and a weight to draw.",
        style.anticipation_note(options),
        style.caveat(options),
    ]
    if units_vary:
        notes.append(CHANGING_UNITS_NOTE)
    if options.exits == "follow":
        notes.append("Units stay in the paths and the gap after they exit, but leave the total.")
    if data["total_lower"].is_null().all():
        notes.append("The running total has too many periods for a band.")
    return notes


def _group_notes(study: Study, groups: list[PathGroup]) -> list[str]:
    notes = [
        "Each group shows the same units before treatment as during it. Scales differ by group."
    ]
    n_groups_by_unit = np.bincount(np.concatenate([group.units for group in groups]))
    n_shared = int((n_groups_by_unit > 1).sum())
    if n_shared:
        notes.append(
            f"In several groups while treated: {counted(n_shared, 'unit')}, whose earlier periods "
            "are drawn in each."
        )
    if study.options.exits == "follow":
        notes.append("After an exit, a unit stays in the group that it was last treated in.")
    return notes
