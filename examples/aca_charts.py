"""Maps of the states, one tile for each."""

import altair as alt
import polars as pl

GRID = """
AK .. .. .. .. .. .. .. .. .. ME
.. .. .. .. .. .. .. .. .. VT NH
WA ID MT ND MN WI MI .. NY MA RI
OR NV WY SD IA IL IN OH PA NJ CT
CA UT CO NE MO KY WV VA MD DE ..
.. AZ NM KS AR TN NC SC .. .. ..
.. .. .. OK LA MS AL GA .. .. ..
HI .. .. TX .. .. .. .. FL .. ..
"""
TILES = pl.DataFrame(
    {"code": code, "row": row, "column": column}
    for row, line in enumerate(GRID.strip().splitlines())
    for column, code in enumerate(line.split())
)


def tile_map(states, colour, tooltip, title):
    """`states` has `code`, `label`, and `dark` for tiles that need white text."""
    base = alt.Chart(states.join(TILES, on="code"), title=title).encode(
        x=alt.X("column:O", axis=None), y=alt.Y("row:O", axis=None), tooltip=["state", *tooltip]
    )
    tiles = base.mark_rect(stroke="white", strokeWidth=2).encode(color=colour)
    ink = alt.when(alt.datum.dark).then(alt.value("white")).otherwise(alt.value("black"))
    labels = base.mark_text().encode(text="label", color=ink)
    chart = (tiles + labels).properties(width=495, height=360).configure_view(stroke=None)
    return chart.configure_scale(invalid={"color": {"value": "#CCCCCC"}})


def adoption_map(cells):
    year = pl.when(pl.col("expanded") < 2025).then("expanded")
    states = cells.unique("code").with_columns(expanded=year, label="code", dark=year < 2019)
    colour = alt.Color("expanded:Q").scale(scheme="viridis").legend(format="d", tickMinStep=1)
    title = alt.Title("Year of expansion, as the paper codes it", subtitle="Grey: not by 2025.")
    return tile_map(states, colour, ["expanded:N"], title)


def effect_map(cells, name):
    year = cells["year"].max()
    states = cells.filter(year=year)
    reach = states["ite"].abs().max()
    significant = (pl.col("ite_lower") > 0) | (pl.col("ite_upper") < 0)
    states = states.with_columns(
        label=pl.when(significant).then(pl.col("code") + "*").otherwise("code"),
        dark=pl.col("ite").abs() > 0.6 * reach,
    )
    colour = alt.Color("ite:Q", title="effect").scale(scheme="blueorange", domain=[-reach, reach])
    title = alt.Title(
        f"Effect on {name.replace('_', ' ')} in {year}",
        subtitle=[
            "*: the paper's 95% interval excludes 0, which is not a test of an effect.",
            "Grey: not expanded.",
        ],
    )
    return tile_map(states, colour, ["ite", "ite_lower", "ite_upper"], title)
