"""The event study on real panels, and the standard errors on heavy-tailed spending.

python benchmarks/event_study.py [placebos] [peer] [hospital] [--draws N]
"""

import warnings
from functools import partial

import numpy as np
import polars as pl
from harness import NAMES, data, long, papers_adoption, read_matrix, repeat, run_parts, show

import polars_cast

DID = {"estimator": "augmented", "rank": 0, "half_life": 0, "trends": "parallel"}
METHODS = {
    "augmented": {"estimator": "augmented"},
    "DiD": DID,
    "paper's": {"inference": "robust"},
    "locked": {"estimator": "locked"},
}
YEARLY = "cigar", "county_murder", "cps", "gapminder", "guns", "labor", "penn", "produc"
MOST_UNITS = 200
# The file, and its unit, time, outcome and adoption.
ROLLOUTS = {
    "mpdta": ("panels/mpdta.csv", "countyreal", "year", "lemp", "first.treat"),
    "hospital": ("more/hospital.parquet", "hhidpn", "wave", "oop_spend", "wave_hosp"),
}


def without_effect(random):
    rows = []
    for name in YEARLY:
        outcome = read_matrix(data("placebo") / f"{name}.csv")
        outcome = outcome[random.permutation(len(outcome))[:MOST_UNITS]]
        frame = long(outcome, papers_adoption(random, *outcome.shape))
        for method, options in METHODS.items():
            table = polars_cast.fit(frame, **NAMES, **options).event_study(4, simultaneous=True)
            rejects = table["joint_p_value"][0] < 0.05
            covers = ((table["lower"] <= 0) & (table["upper"] >= 0)).all()
            row = {"rejects": 100.0 * rejects, "band covers": 100.0 * covers}
            rows.append({"panel": name, "method": method} | row)
    return {"rows": rows}


def placebos(draws):
    rows = repeat(without_effect, draws or 100, "placebos")["rows"].explode(empty_as_null=False)
    by_panel = rows.struct.unnest().group_by("method", "panel", maintain_order=True).mean()
    figures = pl.col("rejects", "band covers")
    summary = (
        figures.mean(),
        figures.min().name.suffix(", least"),
        figures.max().name.suffix(", most"),
    )
    show(by_panel.group_by("method", maintain_order=True).agg(*summary), 1)


def rollout(name):
    path, *columns = ROLLOUTS[name]
    folder, file = path.split("/")
    frame = (pl.read_csv if file.endswith("csv") else pl.read_parquet)(data(folder) / file)
    return frame.select(**dict(zip(NAMES.values(), columns, strict=True)))


def peers_event_study(frame, control_group):
    from diff_diff import CallawaySantAnna

    model = CallawaySantAnna(control_group=control_group, base_period="universal")
    fitted = model.fit(frame.to_pandas(), "outcome", "unit", "period", "treated_from")
    table = pl.from_pandas(fitted.aggregate("event_study").to_dataframe())
    return table.select(pl.col("event_time").cast(pl.Int64), effect="att", se="se")


def last_cohort_as_controls(frame):
    """Where every unit adopts in the end."""
    adoption = pl.col("treated_from")
    if 0 in frame["treated_from"]:
        return frame
    frame = frame.filter(pl.col("period") < adoption.max())
    return frame.with_columns(treated_from=adoption * (adoption < adoption.max()))


def peer(_):
    warnings.simplefilter("ignore")
    for name in ROLLOUTS:
        frame = rollout(name)
        table = polars_cast.fit(frame, **NAMES, **DID).event_study()["event_time", "effect", "se"]
        for group in "never_treated", "not_yet_treated":
            theirs = peers_event_study(last_cohort_as_controls(frame), group)
            table = table.join(theirs, on="event_time", how="left", suffix=f", {group}")
        show(table, 4)


def spending():
    """(units, waves) in the first four waves, and the wave of each unit's hospital stay."""
    frame = rollout("hospital").sort("unit", "period")
    return frame["outcome"].to_numpy().reshape(-1, 5)[:, :4], frame["treated_from"].to_numpy()[::5]


def spending_draw(design, random):
    """Like cohort 10 in wave 10: 163 treated units and 65 controls, but with no effect."""
    outcome, wave = spending()
    treated, controls = outcome[wave == 10], outcome[wave == 11]
    treated[:, 3] -= np.diff(treated.mean(axis=0))[2] - np.diff(controls.mean(axis=0))[2]
    if design == "people drawn from all cohorts":
        drawn = random.permutation(outcome)[:228]
    elif design == "the two cohorts shuffled":
        drawn = random.permutation(np.vstack([treated, controls]))
    elif design == "each cohort resampled":
        drawn = np.vstack([random.choice(treated, 163), random.choice(controls, 65)])
    else:
        scale = np.where(np.arange(228) < 163, 2500, 1000)[:, None]
        drawn = scale * random.lognormal(0, 0.8, (228, 1)) * random.lognormal(0, 1, (228, 4))
    frame = long(drawn, np.where(np.arange(228) < 163, 3, 4))
    row = polars_cast.effects(frame, "overall", **NAMES, **DID).row(0, named=True)
    change = drawn[:, 3] - drawn[:, 2]
    peers_se = np.sqrt(change[:163].var() / 163 + change[163:].var() / 65)
    return row | {"peer": peers_se}


def hospital(draws):
    designs = [
        *("people drawn from all cohorts", "the two cohorts shuffled", "each cohort resampled"),
        "simulated, with noisier treated units",
    ]
    effect = pl.col("effect")
    figures = {
        "true se": effect.std(),
        "our median se": pl.median("se"),
        "peer's median se": pl.median("peer"),
        "our coverage": 100 * (pl.col("p_value") > 0.05).mean(),
        "peer's coverage": 100 * (effect.abs() < 1.96 * pl.col("peer")).mean(),
    }
    tables = [
        repeat(partial(spending_draw, design), draws or 500, design).select(
            design=pl.lit(design), **figures
        )
        for design in designs
    ]
    show(pl.concat(tables), 1)


if __name__ == "__main__":
    run_parts(__doc__, placebos, peer, hospital)
