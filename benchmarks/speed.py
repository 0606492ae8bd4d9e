"""Time whole `infer` calls beside their peers, at rank 3, with half the units adopting late.

python benchmarks/speed.py [peers] [files] [variants] [aggregates] [memory]
"""

import argparse
import itertools
import statistics
import tempfile
import time
import timeit
import warnings
from functools import partial
from pathlib import Path

import polars as pl
from harness import NAMES, in_fresh_process, show

import polars_cast

LARGE = 100_000, 100, 30
TURN = 0.3  # seconds for which a quick call is repeated


def panel(n_units, n_periods, n_cohorts):
    frame = polars_cast.simulate(n_units, n_periods, rank=3, n_cohorts=n_cohorts)
    return frame.select(*NAMES.values())


def infer(frame, **arguments):
    return polars_cast.infer(frame, **NAMES | {"rank": 3} | arguments)


def side_by_side(calls, seconds=20):
    """Each call's median time. They take turns, so that a busy moment falls on all alike."""
    times, deadline = {name: [] for name in calls}, time.perf_counter() + seconds
    for turn in itertools.count():
        if turn >= 3 and time.perf_counter() > deadline:
            break
        for name, call in calls.items():
            spent = 0
            while spent < TURN:
                times[name].append(timeit.timeit(call, number=1))
                spent += times[name][-1]
    return {name: statistics.median(found) for name, found in times.items()}


def cast_panel(frame):
    """The authors' package, given its matrices ready-made."""
    import CAST_panel  # here, so that the processes whose memory is measured do not load it

    n_periods = frame["period"].max()
    outcome = frame["outcome"].to_numpy().reshape(-1, n_periods)
    start = frame["treated_from"].fill_null(n_periods + 1).to_numpy()[::n_periods] - 1
    return lambda: CAST_panel.method(outcome, start, 3).get_average_effect()


def imputation_did(frame):
    from diff_diff import ImputationDiD

    table = frame.fill_null(0).to_pandas()
    return lambda: ImputationDiD().fit(table, "outcome", "unit", "period", "treated_from")


def peers():
    for shape, peer in [
        ((50, 20, 6), cast_panel),
        ((2_000, 100, 10), cast_panel),
        ((20_000, 100, 10), imputation_did),
        ((500, 2_000, 10), imputation_did),
        ((3_000, 730, 200), imputation_did),
    ]:
        frame = panel(*shape)
        ours, theirs = side_by_side({"ours": partial(infer, frame), "peer": peer(frame)}).values()
        yield {
            "units × periods, cohorts": "{:,} × {:,}, {}".format(*shape),
            "peer": peer.__name__,
            "ours (s)": ours,
            "peer (s)": theirs,
            "times faster": theirs / ours,
        }


def cases(frame):
    """Name → (frame, arguments)."""
    shuffled = frame.sample(fraction=1, shuffle=True, seed=0)
    return {
        "sorted, integer ids": (frame, {}),
        "shuffled, text ids": (shuffled.with_columns(unit=pl.format("unit {}", "unit")), {}),
        'rank="auto"': (frame, {"rank": "auto"}),
        'inference="robust"': (frame, {"inference": "robust"}),
        "5% of cells missing": (frame.sample(fraction=0.95, seed=0).sort("unit", "period"), {}),
    }


def relative(times):
    base = next(iter(times.values()))
    return [{"case": name, "seconds": t, "× the first": t / base} for name, t in times.items()]


def files():
    """Parquet to Parquet."""

    def run(source, target, arguments):
        infer(pl.scan_parquet(source), **arguments).sink_parquet(target)

    with tempfile.TemporaryDirectory() as name:
        folder, calls = Path(name), {}
        for i, (case, (frame, arguments)) in enumerate(cases(panel(*LARGE)).items()):
            frame.write_parquet(folder / f"in{i}")
            calls[case] = partial(run, folder / f"in{i}", folder / f"out{i}", arguments)
        calls["copying the first's result"] = lambda: pl.scan_parquet(folder / "out0").sink_parquet(
            folder / "copy"
        )
        return relative(side_by_side(calls))


def variants():
    """The same, frame to frame."""
    found = cases(panel(*LARGE)).items()
    return relative(side_by_side({case: partial(infer, f, **more) for case, (f, more) in found}))


def aggregates():
    """Tables from a fit of the large panel, against making that fit."""
    frame = panel(*LARGE)
    fit = partial(polars_cast.fit, frame, **NAMES, rank=3)
    calls = {"fit": fit}
    for inference in ("cast", "robust"):
        effects = fit(inference=inference).effects
        calls |= {
            f"per {per}, {inference}": partial(effects, per) for per in ("event_time", "unit")
        }
    return relative(side_by_side(calls))


def measure(path):
    frame = pl.read_parquet(path)
    infer(frame.head(10_000))  # load the modules
    began = time.perf_counter()
    result = infer(frame)
    return time.perf_counter() - began, result.estimated_size()


def memory():
    """The whole process's peak, with the interpreter and the input, against the result's size."""
    with tempfile.TemporaryDirectory() as folder:
        for n_units in (10_000, 100_000, 1_000_000):
            in_fresh_process(write_panel, n_units, path := Path(folder) / "panel")
            (seconds, size), peak = in_fresh_process(measure, path)
            yield {
                "units": f"{n_units:,}",
                "seconds": seconds,
                "peak (GB)": peak / 1e9,
                "× input and result": peak / size,
            }


def write_panel(n_units, path):
    panel(n_units, *LARGE[1:]).write_parquet(path)


def main():
    parts = {part.__name__: part for part in (peers, files, variants, aggregates, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    warnings.simplefilter("ignore")
    for name in parser.parse_args().parts:
        print(name)
        show(list(parts[name]()), 4 if name == "peers" else 2)


if __name__ == "__main__":
    main()
