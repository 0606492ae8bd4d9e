"""Every released call, on one small panel. It uses public names only, so any commit can run it."""

import inspect
import itertools
import warnings

import polars as pl

import polars_cast

from . import second, third

NAMES = {"unit": "unit", "time": "period", "outcome": "outcome", "treated_from": "treated_from"}
MODES = "cast", "cast_hc3", "robust"
SCALES = "mean", "weighted_mean", "total"
PER = "period", "event_time", "cohort", "overall", "unit"


def make_panel():
    frame = polars_cast.simulate(28, 12, n_cohorts=3, noise_ratio=2, autocorrelation=0.4, seed=11)
    return frame.select(
        *NAMES.values(),
        size=1 + (pl.col("unit") * 7 + pl.col("period")) % 13,
        region=pl.col("unit") % 2,
        kept=(pl.col("unit") * 5 + pl.col("period") * 3) % 17 > 0,
    )


def results(panel, sales, folder):
    """Name → table."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", polars_cast.PanelWarning)
        found = dict(_options(panel))
        for inference, gaps in itertools.product(MODES, ["complete", "gaps"]):
            frame = panel.filter("kept") if gaps == "gaps" else panel
            tables = _questions(frame, folder, NAMES | {"weights": "size", "inference": inference})
            found |= {f"{inference}, {gaps}, {name}": table for name, table in tables}
        if hasattr(polars_cast, "power"):  # which the first release lacks
            found |= dict(second.results(panel, folder))
        if hasattr(polars_cast, "design"):
            found |= dict(third.results(panel, sales))
    return {name: _without_input(table, panel) for name, table in found.items()}


def _without_input(table, panel):
    is_list_of_outliers = "expected" in table.columns
    return table if is_list_of_outliers else table.drop(panel.columns[2:], strict=False)


def _options(panel):
    flag = (pl.col("period") >= pl.col("treated_from")).fill_null(False)
    coded = pl.col("treated_from").fill_null(-1)
    for name, frame, arguments in [
        ("defaults", panel, {}),
        ("rank, level and prefix", panel, {"rank": 3, "level": 0.8, "prefix": "x_"}),
        ("anticipation", panel, {"anticipation": 2}),
        ("treated", panel, {"treated_from": None, "treated": flag}),
        ("never_treated", panel, {"treated_from": coded, "never_treated": -1}),
        ("drop", panel.filter((pl.col("unit") > 3) | pl.col("kept")), {"missing": "drop"}),
    ]:
        yield name, frame.cast_panel.infer(**NAMES | arguments)
    yield "calibration", polars_cast.fit(panel, **NAMES).calibration(3, seed=1)
    yield "simulate", polars_cast.simulate(6, 5, seed=2, noise_ratio=3, autocorrelation=0.5)


def _questions(frame, folder, arguments):
    yield "infer", polars_cast.infer(frame, **arguments)
    yield "lazy over", frame.lazy().cast_panel.infer(**arguments, over="region", rank=1).collect()
    fit = frame.cast_panel.fit(**arguments)
    for per, scale in itertools.product(PER, SCALES):
        yield f"{per} {scale}", fit.effects(per, scale=scale)
    for per in PER:
        yield f"{per} by", fit.effects(per, by=pl.col("region").alias("half"))
    yield "band", fit.effects("event_time", simultaneous=True, seed=3)
    yield "contrast", fit.contrast(pl.col("unit").sin() * (pl.col("period") - 10))
    for name in ("cells", "summary", "placebo", "diagnostics", "spectrum"):
        yield name, getattr(fit, name)()

    arguments |= {"rank": 2, "memory_budget": 80_000}
    scan = frame.lazy().cast_panel.infer_partitioned(folder / "over", **arguments, over="region")
    yield "partitioned over", scan.sort("unit", "period").collect()
    with polars_cast.fit_partitioned(frame, folder / "whole", **arguments) as fit:
        yield "partitioned cells", fit.cells().sort("unit", "period").collect()
        yield "partitioned summary", fit.summary()
        for per in PER[:-1]:
            yield f"partitioned {per}", fit.effects(per, scale="total")


def surface(panel):
    """Public name → its parameters as [name, kind, default], or None if it takes none."""
    owners = {
        "polars_cast": (polars_cast, polars_cast.__all__),
        "cast_panel": (type(panel.cast_panel), None),
        "Fit": (polars_cast.Fit, None),
        "PartitionedFit": (polars_cast.PartitionedFit, None),
        "plot": (type(polars_cast.fit(panel, **NAMES).plot), None),
    }
    return {
        f"{label}.{name}": _parameters(getattr(owner, name))
        for label, (owner, names) in owners.items()
        for name in names or dir(owner)
        if not name.startswith("_")
    }


def _parameters(member):
    if not inspect.isfunction(member):
        return None
    parameters = inspect.signature(member).parameters.values()
    return [[p.name, p.kind.name, repr(p.default)] for p in parameters]
