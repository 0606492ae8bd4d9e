"""Time and peak memory of `infer_partitioned`, from one Parquet file per period.

python benchmarks/scale.py [--millions 10 24 200] [--folder DIR]

200 million rows need about 10 GB of disk.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl
from harness import NAMES, in_fresh_process, show
from tqdm import trange

import polars_cast

PERIODS, RANK = 100, 3
FITS_IN_MEMORY = 24  # million rows


def write_files(folder, n_units):
    """As `simulate` with an effect of 1, but a period at a time."""
    random, unit = np.random.default_rng(0), np.arange(n_units)
    loadings = random.standard_normal((n_units, RANK)) + 3 * np.eye(RANK)[0]
    adoption = np.where(unit % 2, random.integers(71, PERIODS + 1, n_units), PERIODS + 1)
    for period in trange(1, PERIODS + 1, desc="Writing the input", leave=False):
        outcome = loadings @ (random.standard_normal(RANK) + 3 * np.eye(RANK)[0])
        outcome += 0.5 * random.standard_normal(n_units) + (period >= adoption)
        rows = {"unit": unit, "period": period, "outcome": outcome, "treated_from": adoption}
        pl.DataFrame(rows).write_parquet(folder / f"in-{period}.parquet")


def partitioned(folder):
    began = time.perf_counter()
    polars_cast.infer_partitioned(pl.scan_parquet(folder / "in-*"), folder / "out", **NAMES)
    return time.perf_counter() - began


def in_memory(folder):
    began = time.perf_counter()
    polars_cast.infer(pl.scan_parquet(folder / "in-*"), **NAMES).sink_parquet(folder / "whole")
    return time.perf_counter() - began


def measure(folder, millions):
    write_files(folder, millions * 10**6 // PERIODS)
    seconds, peak = in_fresh_process(partitioned, folder)
    result = pl.scan_parquet(folder / "out")
    row = {
        "million rows": result.select(pl.len()).collect().item() // 10**6,
        "buckets": len(list((folder / "out").iterdir())),
        "seconds": seconds,
        "peak (GB)": peak / 1e9,
        "result (GB)": sum(path.stat().st_size for path in (folder / "out").iterdir()) / 1e9,
        "mean ITE": result.select(pl.mean("ite")).collect(engine="streaming").item(),
    }
    if millions <= FITS_IN_MEMORY:
        whole, whole_peak = in_fresh_process(in_memory, folder)
        row |= {"× in-memory time": seconds / whole, "in-memory peak (GB)": whole_peak / 1e9}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, nargs="+", default=[10, 24, 200])
    parser.add_argument("--folder", help="where to put the temporary files")
    arguments, rows = parser.parse_args(), []
    for millions in arguments.millions:
        with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
            rows.append(measure(Path(folder), millions))
    show(rows, 2)


if __name__ == "__main__":
    main()
