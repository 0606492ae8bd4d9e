"""The backtests' overall effects, above the real one."""

import altair as alt
import polars as pl

from ..._common.schema import STATISTICS
from . import error_bars, style

_BACKTEST = "Backtest, with no treatment"
_REAL = "The real test"
_PALETTE = {_BACKTEST: style.ORANGE, _REAL: style.BLUE}


def chart(
    backtests: pl.DataFrame, real: pl.DataFrame, measure: error_bars.Measure, notes: list[str]
) -> alt.LayerChart:
    """Both tables begin with the same keys. The first of `notes` is the title."""
    n_keys = real.width - len(STATISTICS)
    dates = zip(backtests["when"], backtests["start"], backtests["end"], strict=True)
    names = [style.text(f"{when.capitalize()}: {start} to {end}") for when, start, end in dates]
    data = pl.concat([backtests[list(STATISTICS)], real[list(STATISTICS)]]).with_columns(
        label=pl.Series([*names, *[_REAL] * real.height]),
        series=pl.Series([_BACKTEST] * backtests.height + [_REAL] * real.height),
    )
    if n_keys:
        groups = pl.Series(style.labels(pl.concat([backtests[:, :n_keys], real[:, :n_keys]])))
        shown = style.largest_groups(real["n_cells"].fill_null(0).to_list())
        place = {group: i for i, group in enumerate(groups.tail(real.height)[shown.positions])}
        data = data.with_columns(
            label=groups + ": " + data["label"], place=groups.replace_strict(place, default=None)
        )
        data = data.drop_nulls("place").sort("place", maintain_order=True)
        notes = [*notes, shown.note]

    joint = backtests["joint_p_value"][0]
    if joint is not None:
        notes = [*notes, f"Joint test that every backtest's effect is 0: p = {joint:.2g}."]
    base = alt.Chart(data).encode(color=style.colours("series", _PALETTE), tooltip=measure.tips)
    rows = error_bars.horizontal(base, measure, name=None, labels=data["label"].to_list())
    return rows.properties(title=style.heading(*notes))
