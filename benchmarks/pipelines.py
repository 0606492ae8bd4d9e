"""Memory and time of the calls that pipelines make, beside those of an earlier commit.

python benchmarks/pipelines.py [lazy] [groups] [growth] [--against COMMIT]
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import polars as pl
from harness import NAMES, in_fresh_process, peak_memory, show
from speed import write_panel

import polars_cast

TURNS = 3
LAZY_UNITS, PERIODS = 200_000, 100


def sink(path):
    polars_cast.infer(pl.scan_parquet(path), **NAMES).sink_parquet(f"{path}.out")


def atets(path):
    result = polars_cast.infer(pl.scan_parquet(path), **NAMES)
    result.group_by("period").agg(pl.first("atet")).collect(engine="streaming")


def over(path):
    pl.read_parquet(path).cast_panel.infer(**NAMES, over="product")


def write_groups(count, path):
    products = (polars_cast.simulate(40, 20, seed=i).with_columns(product=i) for i in range(count))
    pl.concat(products).select("product", *NAMES.values()).write_parquet(path)


def side_by_side(runs):
    """The median seconds and peak bytes of each (query, path, package), in fresh processes."""

    def run(query, path, package):
        command = [sys.executable, __file__, "--measure", query.__name__, path]
        return json.loads(
            subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)})
        )

    turns = [[run(*arguments) for arguments in runs] for _ in range(TURNS)]
    return [list(map(statistics.median, zip(*x, strict=True))) for x in zip(*turns, strict=True)]


def lazy(folder, packages):
    in_fresh_process(write_panel, LAZY_UNITS, path := folder / "panel")
    for query in (sink, atets):
        (now, peak), (then, earlier) = side_by_side([(query, path, x) for x in packages])
        yield {
            "query": query.__name__,
            "peak bytes a row": peak / (LAZY_UNITS * PERIODS),
            "earlier": earlier / (LAZY_UNITS * PERIODS),
            "seconds": now,
            "times as fast": then / now,
        }


def groups(folder, packages):
    write_groups(count := 2_000, path := folder / "groups")
    (now, _), (then, _) = side_by_side([(over, path, x) for x in packages])
    yield {"ms a group": 1e3 * now / count, "times as fast": then / now}


def growth(folder, packages):
    cases = {"groups": (write_groups, 500, over), "units": (write_panel, 20_000, sink)}
    for name, (write, count, query) in cases.items():
        for times in (1, 10):
            in_fresh_process(write, count * times, folder / str(times))
        small, large = side_by_side([(query, folder / x, packages[0]) for x in ("1", "10")])
        time, memory = (after / before for before, after in zip(small, large, strict=True))
        yield {"ten times": f"{count:,} {name}", "× the time": time, "× the peak": memory}


def measure(query, path):
    warnings.simplefilter("ignore")
    polars_cast.infer(polars_cast.simulate(), **NAMES)  # load the modules
    began = time.perf_counter()
    globals()[query](path)
    print(json.dumps([time.perf_counter() - began, peak_memory()]))


def main():
    parts = {part.__name__: part for part in (lazy, groups, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--against", default="3e2609f")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    arguments, checkout = parser.parse_args(), Path(__file__).parents[1]
    if arguments.measure:
        measure(*arguments.measure)
        return
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "-C", checkout, "archive", arguments.against, "polars_cast"]
        subprocess.run(["tar", "-xC", folder], input=subprocess.check_output(archive), check=True)
        for name in arguments.parts:
            print(name)
            show(list(parts[name](Path(folder), (checkout, folder))), 2)


if __name__ == "__main__":
    main()
