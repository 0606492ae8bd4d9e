"""The effect's interval under each bound on the bias, beside the headline interval."""

import altair as alt
import polars as pl

from ..._analyses.sensitivity.table import Sensitivity
from ..._common.options import Options, Restriction
from . import style
from .error_bars import Measure

_HEADLINE = "Headline result"
_EXCLUDES_ZERO = "The finding holds"
_HOLDS_ZERO = "The effect could be 0"
_PALETTE = {_HEADLINE: style.DARK, _EXCLUDES_ZERO: style.BLUE, _HOLDS_ZERO: style.ORANGE}
_AXIS_TITLES = {
    "magnitude": "Bias allowed per period, as a multiple of its largest step before treatment",
    "smoothness": "Change allowed in the bias’s slope per period, in the outcome’s units",
}


def chart(
    result: Sensitivity,
    measure: Measure,
    outcome: str,
    options: Options,
    *,
    restriction: Restriction,
    event_time: int | None,
) -> alt.LayerChart:
    table = result.table.unique("bound").sort("bound")
    holds_zero = (pl.col("lower") <= 0) & (pl.col("upper") >= 0)
    bounded = table.select(
        label=pl.Series([f"{bound:,.10g}" for bound in table["bound"]]),
        effect="adjusted_effect",
        lower="lower",
        upper="upper",
        role=pl.when(holds_zero).then(pl.lit(_HOLDS_ZERO)).otherwise(pl.lit(_EXCLUDES_ZERO)),
    )
    headline = pl.DataFrame(result.headline.columns()).select(
        label=pl.lit("Headline"),
        effect="effect",
        lower="lower",
        upper="upper",
        role=pl.lit(_HEADLINE),
    )
    data = pl.concat([headline, bounded])

    x = alt.X(
        "label:N",
        title=_AXIS_TITLES[restriction],
        scale=alt.Scale(domain=data["label"].to_list()),
        axis=style.label_axis(),
    )
    tips = [
        style.tooltip("label:N", "Bound"),
        style.tooltip("effect:Q", measure.title, percent=measure.percent),
        style.tooltip("lower:Q", "Interval from", percent=measure.percent),
        style.tooltip("upper:Q", "Interval to", percent=measure.percent),
    ]
    base = alt.Chart(data.drop_nulls()).encode(
        x=x, color=style.colours("role", _PALETTE), tooltip=tips
    )
    lower = style.value_axis("lower", measure.title, percent=measure.percent)
    zero = alt.Chart().mark_rule(color=style.GREY).encode(y=alt.datum(0))
    bars = base.mark_rule(strokeWidth=2).encode(y=lower, y2="upper")
    points = base.mark_circle(size=50, opacity=1).encode(y="effect:Q")

    when = "" if event_time is None else f", in period {event_time} since adoption"
    n_null = data["lower"].null_count()
    title = style.heading(
        f"How much bias would overturn the effect on {outcome}{when}?",
        f"{_verdict(table['breakdown'][0])} Bars are {100 * options.level:g}% intervals.",
        "They measure from the last placebo period, so a bound of 0 is not the headline interval.",
        f"No {measure.name} can be given for {n_null} of them." if n_null else "",
    )
    layers: alt.LayerChart = zero + bars + points
    return layers.properties(title=title, width=style.WIDTH, height=style.HEIGHT)


def _verdict(breakdown: float) -> str:
    if breakdown == 0:
        return "Even at a bound of 0, there could be no effect."
    if breakdown == float("inf"):
        return "No bound overturns it."
    rounded = float(f"{breakdown:.3g}")
    return f"The interval first reaches 0 at a bound of {rounded:,.10g}."
