import polars as pl
import pytest
from distributed import Client, LocalCluster

from polars_cast import simulate

from ..panels import NAMES

unit = pl.col("unit")


@pytest.fixture(scope="session")
def frame():
    panel = simulate(90, 16, seed=4).select(
        *NAMES.values(), w=unit % 7, note=pl.format("n{}", unit)
    )
    return panel.with_columns(unit=pl.format("u{}", unit))


@pytest.fixture(scope="session")
def gappy(frame):
    return frame.sample(fraction=0.93, seed=1)


@pytest.fixture(scope="package")
def dask():
    """Closed after these tests, since even an idle cluster keeps the cores busy."""
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
