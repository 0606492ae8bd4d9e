"""Overall effects on real staggered panels, beside `diff-diff`'s ImputationDiD on the same cells.

python benchmarks/real_panels.py
"""

import warnings

import polars as pl
from harness import NAMES, data, show

import polars_cast

# File → unit, time, outcome, and the treatment's argument and column.
PANELS = {
    "prop99": ("State", "Year", "PacksPerCapita", "treated", "treated"),
    "castle": ("state", "year", "l_homicide", "treated_from", "effyear"),
    "mpdta": ("countyreal", "year", "lemp", "treated_from", "first.treat"),
    "turnout": ("abb", "year", "turnout", "treated", "policy_edr"),
    "divorce_female": ("st", "year", "suicrt", "treated_from", "divyear"),
    "walmart_counties": ("cty_fips", "year", "emps_n10", "treated_from", "super_year"),
    "av_laws_weekly": ("state", "date", "vpn", "treated", "post_treat"),
    "jel_county_mortality": ("county_code", "year", "crude_rate_20_64", "treated_from", "yaca"),
    "hh2019": ("bfs", "year", "nat_rate_ord", "treated", "indirect"),
}
EARLIER = 2  # periods by which the placebo moves adoption
ADOPTION = pl.col("treated_from")
UNTREATED = (ADOPTION == 0) | (pl.col("period") < ADOPTION)


def arguments(unit, time, outcome, role, treatment):
    return {"unit": unit, "time": time, "outcome": outcome, role: treatment}


def numbered(frame, unit, time, outcome, role, treatment):
    """The panel with periods 1, 2, … and 0 for never treated, as the peer wants it."""
    value, period = pl.col(treatment).cast(pl.Float64), pl.col(time).rank("dense").cast(pl.Int64)
    treated = value == 1 if role == "treated" else (value > 0) & (pl.col(time) >= value)
    return frame.select(unit=unit, period=period, outcome=outcome, on=treated).select(
        "unit",
        "period",
        "outcome",
        treated_from=pl.col("period").filter("on").min().over("unit").fill_null(0),
    )


def both(table, rank):
    """Each method's overall effect and its error, over the treated cells that CAST estimates."""
    from diff_diff import ImputationDiD

    fit = polars_cast.fit(table, **NAMES, rank=rank, inference="robust")
    cells = fit.cells().filter(UNTREATED | pl.col("ite").is_not_null()).drop_nulls("outcome")
    peer = ImputationDiD().fit(cells.to_pandas(), "outcome", "unit", "period", "treated_from")
    ours = fit.effects("overall").select("effect", "se").row(0)
    return ["{:.4g} ({:.4g})".format(*pair) for pair in (ours, (peer.overall_att, peer.overall_se))]


def main():
    warnings.simplefilter("ignore")
    rows = []
    for name, columns in PANELS.items():
        frame = pl.read_csv(data("panels") / f"{name}.csv")
        rank, table = polars_cast.fit(frame, **arguments(*columns)).rank, numbered(frame, *columns)
        earlier = table.filter(UNTREATED).with_columns(
            pl.when(ADOPTION > 0).then((ADOPTION - EARLIER).clip(1)).otherwise(0)
        )
        found = name, rank, *both(table, rank), *both(earlier, "auto")
        titles = "panel", "rank", "CAST", "ImputationDiD", "CAST, placebo", "ImputationDiD, placebo"
        rows.append(dict(zip(titles, found, strict=True)))
    show(rows)


if __name__ == "__main__":
    main()
