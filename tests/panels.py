"""Small panels for tests, as matrices and as long frames."""

import warnings
from contextlib import contextmanager

import numpy as np
from harness import NAMES, long  # noqa: F401 (the tests take `long` from here)
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast._common.schema import CELL_COLUMNS, PERIOD_COLUMNS

ADDED = [*CELL_COLUMNS, *PERIOD_COLUMNS]
MODES = ["cast", "cast_hc3", "robust"]

# Periods, and each unit's count of untreated ones.
DESIGNS = {
    "one cohort": (12, [8] * 10 + [12] * 14),
    "many cohorts": (16, [*range(6, 16)] * 3 + [16] * 12),
    "single-unit cohorts": (14, [5, 7, 8, 11, 13] + [14] * 15),
    "more periods than units": (60, [35, 35, 48, 52, 52] + [60] * 9),
    "many more units than periods": (7, [4] * 30 + [5] * 25 + [7] * 70),
}


def design(name, seed=0, rank=2, noise=0.3):
    n_periods, a = DESIGNS[name]
    random = np.random.default_rng(seed)
    a = random.permutation(a)
    mean = random.normal(1, 1, (len(a), rank)) @ random.normal(1, 1, (rank, n_periods))
    y = mean + noise * random.uniform(0.5, 2, (len(a), 1)) * random.normal(size=mean.shape)
    return y + (np.arange(n_periods) >= a[:, None]), a


def matrix(result, column):
    ordered = result.sort("unit", "period")
    return ordered[column].to_numpy().reshape(ordered["unit"].n_unique(), -1)


def infer(frame, **arguments):
    return polars_cast.infer(frame, **NAMES | arguments)


def fit(frame, **arguments):
    return polars_cast.fit(frame, **NAMES | arguments)


@contextmanager
def quietly():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", polars_cast.PanelWarning)
        yield


def assert_same_estimates(left, right, tolerance=1e-8):
    assert_frame_equal(left.select(ADDED), right.select(ADDED), rel_tol=tolerance, abs_tol=1e-11)
