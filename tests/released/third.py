"""The calls that 8e51947 added: the seasonal estimator, `design`, and what defends a result."""

import polars as pl

import polars_cast

PANEL = {"unit": "unit", "time": "period", "outcome": "outcome"}
NAMES = PANEL | {"treated_from": "treated_from"}
ESTIMATORS = {
    "robust": {"inference": "robust"},
    "augmented": {"estimator": "augmented"},
    "seasonal": {"estimator": "seasonal"},
}
LAUNCH = 50
unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
ON = (period >= pl.col("treated_from")).fill_null(False)
PRICE = (unit * 1.7 + period**2).sin().alias("price")
SEASONAL_OPTIONS = {
    "plain": {},
    "settings": {"season": 0, "rank": 2, "level": 0.9},
    "weights": {"weights": "size"},
    "covariates": {"covariates": [PRICE, "region"], "outcome": outcome + 9 * PRICE},
    "clusters": {"cluster": (unit // 2).alias("pair")},
    "logged": {"outcome": outcome.log(), "logged": True},
    "signed": {"outcome": outcome - 600},
    "exits": {"treated_from": None, "treated": ON & (period < LAUNCH + 4), "exits": "follow"},
}
BRIEFS = {
    "plain": {},
    "arms": {"arms": 2, "include": [5], "exclude": [6], "share": (0.05, 0.5), "seed": 2},
    "budget": {"cost": 2, "budget": 400, "estimator": "augmented", "power": 0.9},
}


def make_sales():
    """Eight weeks of 40 stores with weekly patterns of their own. Six get a lift of 8% at once."""
    frame = polars_cast.simulate(40, 56, effect=0, autocorrelation=0.4, noise_ratio=2, seed=12)
    level = 500 * (unit * 2.3).sin().exp()
    week = 0.15 * (period % 7 * 0.9 + unit % 4).sin()
    frame = frame.select(
        "unit",
        "period",
        outcome=level * (week + 0.002 * period + 0.05 * outcome / outcome.std()).exp(),
        treated_from=pl.when(unit < 6).then(LAUNCH),
        size=1 + unit * 7 % 13,
        region=unit % 2,
    )
    return frame.with_columns(outcome * (1 + 0.08 * ON))


def results(panel, sales):
    """Pairs of a name and a table."""
    for option, arguments in SEASONAL_OPTIONS.items():
        fit = polars_cast.fit(sales, **NAMES | arguments, estimator="seasonal")
        yield f"third, {option}, cells", fit.cells().drop_nulls("counterfactual")
        yield f"third, {option}, lift", fit.effects("overall", scale="lift")
        yield f"third, {option}, running total", fit.effects(scale="total", cumulative=True)
    for name, table in _seasonal_checks(sales):
        yield f"third, {name}", table
    for estimator, chosen in ESTIMATORS.items():
        for name, table in _decisions(sales, NAMES | chosen):
            yield f"third, {estimator}, {name}", table

    staggered = polars_cast.fit(panel.filter("kept"), **NAMES, estimator="augmented")
    for restriction in "magnitude", "smoothness":
        yield f"third, staggered, {restriction}", staggered.sensitivity(restriction)


def _seasonal_checks(sales):
    fit = polars_cast.fit(sales, **NAMES, estimator="seasonal")
    yield "season", pl.DataFrame({"season": [fit.season], "rank": [fit.rank]})
    yield "placebo", fit.placebo()
    yield "fitted", fit.fitted().filter(unit < 8)
    yield "control weights", fit.control_weights().sort("unit")
    yield "diagnostics", fit.diagnostics()
    yield "robustness", fit.robustness()

    history = sales.filter(period < LAUNCH)
    plan = polars_cast.power(history, **PANEL, test=unit < 6, periods=[3, 7], estimator="seasonal")
    yield "smallest effects", plan
    for name, brief in BRIEFS.items():
        plans = polars_cast.design(history, **PANEL, periods=[4, 7], n_units=3, top=2, **brief)
        yield f"design, {name}", plans


def _decisions(sales, arguments):
    fit = polars_cast.fit(sales, **arguments)
    yield "magnitude", fit.sensitivity(scale="lift")
    yield "smoothness", fit.sensitivity("smoothness", periods=6)
    yield "one event time", fit.sensitivity(bounds=[0, 1], event_time=2, scale="total")
    yield "returns", fit.returns(900, value=2)
    yield "returns by", fit.returns(pl.col("size") * ON, by="region")
    yield "versus", fit.effects("overall", by="region", versus=0, scale="lift")
    yield "versus so far", fit.effects(by="region", versus=1, cumulative=True)

    outage = (unit == 9) & period.is_between(20, 23) | (unit == 2) & (period == LAUNCH + 2)
    slip = (unit == 12) & (period == 30)
    dirty = sales.with_columns(outcome * ~outage * (1 + 99 * slip))
    yield "outliers", polars_cast.fit(dirty, **arguments).outliers()
    if arguments.get("estimator") != "seasonal":  # whose sizes were wrong where there are gaps
        yield "dropped", polars_cast.effects(dirty, "overall", **arguments, outliers="drop")
