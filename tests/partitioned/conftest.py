import polars as pl
import pytest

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
