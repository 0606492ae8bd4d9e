"""A fit that is too large is refused, and one with time zones needs nothing of the system."""

import subprocess
import sys

import polars as pl
import pytest

import polars_cast
from polars_cast import PanelError
from polars_cast._core.blocks.cohort_qr import CohortQR

from ..panels import NAMES


def test_too_many_cohorts_and_periods_are_refused():
    units = pl.DataFrame({"unit": range(1100)}).with_columns(treated_from=pl.col("unit") + 10)
    frame = units.join(pl.DataFrame({"period": range(5000)}), how="cross")
    frame = frame.with_columns(outcome=pl.col("period") % 7 + pl.int_range(pl.len()) % 11)
    with pytest.raises(PanelError, match=r"cohorts × 5,000 periods.*coarser periods") as caught:
        polars_cast.infer(frame, **NAMES)
    assert caught.value.code == "too_large_a_panel"


def test_a_lack_of_memory_is_explained(panel, monkeypatch):
    def fail(*_, **__):
        raise MemoryError

    monkeypatch.setattr(CohortQR, "__init__", fail)
    with pytest.raises(PanelError, match=r"not enough memory.*infer_partitioned"):
        polars_cast.infer(panel, **NAMES)


def test_time_zones_on_a_system_that_has_none():
    script = f"""
import zoneinfo
zoneinfo.reset_tzpath([])
import polars as pl, polars_cast
days = pl.col("period", "treated_from").cast(pl.Date).cast(pl.Datetime)
panel = polars_cast.simulate(24, 14).with_columns(days.dt.replace_time_zone("Europe/London"))
print(polars_cast.fit(panel, **{NAMES}))
"""
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", script], encoding="utf-8"
    )
    assert "1970-01-15 00:00:00+01:00" in printed
