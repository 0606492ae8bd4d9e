"""A lazy `infer` reads its input twice only where that is known to be safe."""

import polars as pl
import pytest

from polars_cast._api.rereading import can_read_twice

from .test_lazy_sources import UNSTEADY


@pytest.mark.parametrize("step", UNSTEADY)
def test_a_source_in_no_set_order_is_read_once(panel, step):
    assert not can_read_twice(UNSTEADY[step](panel.lazy()))


def test_a_scan_with_steps_row_by_row_is_read_twice(panel, tmp_path):
    path = tmp_path / "sort and join.parquet"
    panel.write_parquet(path)
    query = pl.scan_parquet(path).filter(pl.col("unit") > 2).rename({"outcome": "sum()"})
    query = query.with_columns(pl.col("sum()").abs().log(), pl.col("unit").cast(pl.String))
    assert can_read_twice(query)
    assert not can_read_twice(query.with_columns(pl.col("sum()").rank("random")))
