"""The overall effect as fitted and under other choices, with a row for each."""

import altair as alt
import polars as pl

from ..._analyses.robustness import COLUMNS
from ..._common.errors import counted
from ..._common.options import Options
from ..._fitting.registry import lookup
from ..wording import capitalised, check_phrase
from . import error_bars, style

_PALETTE = {"as fitted": style.VERMILION, "check": style.BLUE}


def chart(
    table: pl.DataFrame, measure: error_bars.Measure, outcome: str, options: Options
) -> alt.LayerChart | alt.VConcatChart:
    """The table has any keys, and then the `COLUMNS`. Each group's first row is the fit itself."""
    keys = table[:, : -len(COLUMNS)]
    checks = table[:, -len(COLUMNS) :]
    main = f"Overall {measure.name} on {outcome}, under other choices"
    legend = f"With the {style.interval_name(options)}. Dashed line: as fitted"
    if not keys.width:
        n_cells = counted(checks["n_cells"][0], "cell")
        title = style.heading(main, f"{legend}, over {n_cells}.", style.caveat(options))
        return _rows(checks, measure, options).properties(title=title)

    label_of_row = pl.Series(style.labels(keys))
    labels = style.in_order(label_of_row)
    groups = [checks.filter(label_of_row == label) for label in labels]
    shown = style.largest_groups([group["n_cells"][0] for group in groups])
    panels = []
    for i in shown.positions:
        n_cells = counted(groups[i]["n_cells"][0], "cell")
        header = style.panel_title(f"{labels[i]} ({n_cells})")
        panels.append(_rows(groups[i], measure, options).properties(title=header))
    title = style.heading(
        f"{main}, by {style.names(keys)}", f"{legend}.", style.caveat(options), shown.note
    )
    stack: alt.VConcatChart = alt.vconcat(*panels, title=title).resolve_scale(x="shared")
    return stack


def _rows(checks: pl.DataFrame, measure: error_bars.Measure, options: Options) -> alt.LayerChart:
    labels = _labels(checks, options)
    roles = ["as fitted"] + ["check"] * (checks.height - 1)
    estimators = [capitalised(lookup(name).name_in_prose) for name in checks["estimator"]]
    data = checks.drop("check", "inference", "error").with_columns(
        label=pl.Series(labels), role=pl.Series(roles), estimator=pl.Series(estimators)
    )

    tips = [style.tooltip("estimator:N", "Estimator"), style.tooltip("rank:N", "Factors")]
    base = alt.Chart(data).encode(
        color=style.colours("role", _PALETTE).legend(None), tooltip=[*tips, *measure.tips]
    )
    rows = error_bars.horizontal(base, measure, name=None, labels=labels)
    as_fitted = alt.Chart(data).transform_filter("datum.role == 'as fitted'").encode(x="effect:Q")
    layers: alt.LayerChart = rows + as_fitted.mark_rule(
        color=style.VERMILION, strokeDash=style.DASHES
    )
    return layers


def _labels(table: pl.DataFrame, options: Options) -> list[str]:
    """Each check's name, with whatever makes it unlike the fit itself."""
    n_cells = pl.col("n_cells")
    phrases = pl.Series([check_phrase(row) for row in table.iter_rows(named=True)])
    cells = pl.Series([counted(count or 0, "cell") for count in table["n_cells"]])
    label = (
        pl.lit(phrases)
        + _text_where(n_cells != n_cells.first(), ", " + pl.lit(cells))
        # Another estimator is always given robust intervals.
        + _text_where(pl.col("inference") != options.inference, pl.lit(" (robust interval)"))
        + _text_where(pl.col("effect").is_null(), pl.lit(": no result"))
    )
    return style.labels(table.select(label))


def _text_where(condition: pl.Expr, text: pl.Expr) -> pl.Expr:
    return pl.when(condition).then(text).otherwise(pl.lit(""))
