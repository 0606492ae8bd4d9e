"""What the studies share: running draws in parallel, making panels, and printing tables."""

import argparse
import multiprocessing
import os
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

import numpy as np
import polars as pl
from tqdm import tqdm

import polars_cast

DATA = Path(os.environ.get("CAST_DATA", Path(__file__).parents[2] / "shared"))
NAMES = {"unit": "unit", "time": "period", "outcome": "outcome", "treated_from": "treated_from"}


ESTIMATORS = {"cast": {"inference": "robust"}, "augmented": {"estimator": "augmented"}}


def data(folder):
    if not (DATA / folder).is_dir():
        raise SystemExit(
            f"Skipped: this needs real data. Set CAST_DATA to a folder with {folder}/."
        )
    return DATA / folder


def seeded(draw, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", polars_cast.PanelWarning)
        return draw(np.random.default_rng(seed))


def repeat(draw, draws, label):
    """The rows that `draw(random)` returns for seeds 0, 1, …"""
    rows = _pool().map(partial(seeded, draw), range(draws), chunksize=max(1, draws // 50))
    rows = tqdm(rows, label, draws, leave=False, disable=None)
    return pl.DataFrame(list(rows), infer_schema_length=None)


@cache
def _pool():
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))


def in_fresh_process(function, *arguments):
    """The function's result, and the most memory that its process ever held, in bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), peak_memory()


def peak_memory():
    # Not getrusage, whose peak a new process inherits from its parent. Linux only.
    return 1024 * int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1])


def papers_adoption(random, n_units, n_periods):
    """Counts of untreated periods, uniform from 0.7 T to 1.3 T; T means never treated."""
    return np.ceil(random.uniform(0.7, 1.3, n_units) * n_periods).astype(int).clip(max=n_periods)


def long(outcome, start, **matrices):
    """Periods count from 1, so unit i is treated from start[i] + 1."""
    unit, period = np.indices(outcome.shape)
    columns = {
        "unit": unit,
        "period": period + 1,
        "outcome": outcome,
        "treated_from": start[unit] + 1,
    }
    return pl.DataFrame({name: x.ravel() for name, x in (columns | matrices).items()})


def read_matrix(path):
    """A panel of `placebo/`, as units × periods."""
    frame = pl.read_csv(path, infer_schema_length=None).sort("unit", "period")
    return frame["outcome"].to_numpy().reshape(frame["unit"].n_unique(), -1)


def covers(table, truth, prefix=""):
    """The share of a table's intervals that hold `truth`."""
    return table.select(
        ((pl.col(f"{prefix}lower") <= truth) & (truth <= pl.col(f"{prefix}upper"))).mean()
    ).item()


def show(rows, decimals=3):
    """Print a Markdown table."""
    with pl.Config(
        tbl_formatting="MARKDOWN",
        tbl_hide_column_data_types=True,
        tbl_hide_dataframe_shape=True,
        tbl_rows=-1,
        tbl_cols=-1,
        tbl_width_chars=250,
        fmt_str_lengths=100,
        float_precision=decimals,
    ):
        print(pl.DataFrame(rows), end="\n\n", flush=True)


def run_parts(description, *parts, draws=None):
    """Run the parts that the command line names, or all. Each is given `--draws`, or `draws`."""
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(by_name))
    parser.add_argument("--draws", type=int, default=draws)
    arguments = parser.parse_args()
    for name in arguments.parts:
        print(name)
        by_name[name](arguments.draws)
