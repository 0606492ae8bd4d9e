"""A lazy `infer` runs late, reads little, and is not changed by what follows it."""

import inspect
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from threadpoolctl import threadpool_info

import polars_cast

from ..panels import ADDED, NAMES, infer

REGIONS = pl.LazyFrame({"unit": range(1, 20), "region": list("ab" * 9 + "c")})
QUERIES = {
    "nothing": lambda q: q,
    "filter on unit": lambda q: q.filter(pl.col("unit") < 9),
    "filter on time": lambda q: q.filter(pl.col("period") > 12),
    "filter on a result": lambda q: q.filter(pl.col("ite") > 1),
    "head": lambda q: q.head(29),
    "head then filter": lambda q: q.head(200).filter(pl.col("period") == 15),
    "tail": lambda q: q.tail(31),
    "slice": lambda q: q.slice(100, 50),
    "select": lambda q: q.select("ite", "atet_se"),
    "select an input": lambda q: q.select("unit"),
    "join": lambda q: q.join(REGIONS, on="unit").sort("unit", "period"),
    "group": lambda q: q.group_by("period").agg(pl.col("ite").mean()).sort("period"),
}


@pytest.mark.parametrize("engine", ["in-memory", "streaming"])
@pytest.mark.parametrize("name", QUERIES)
def test_lazy_equals_eager(panel, tmp_path, engine, name):
    panel.write_parquet(tmp_path / "in.parquet", row_group_size=70)
    query = QUERIES[name](infer(pl.scan_parquet(tmp_path / "in.parquet")))
    expected = QUERIES[name](infer(panel).lazy()).collect()
    assert_frame_equal(query.collect(engine=engine), expected)
    query.sink_parquet(tmp_path / "out.parquet", engine=engine)
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), expected)


def test_nothing_runs_until_collect_and_then_once(panel):
    calls = []

    def spy(column):
        calls.append(len(column))
        return column

    query = infer(panel.lazy(), outcome=pl.col("outcome").map_batches(spy, pl.Float64))
    assert query.collect_schema() == panel.schema | dict.fromkeys(ADDED, pl.Float64)
    assert calls == []
    query.collect()
    assert calls == [panel.height]


def test_columns_that_nothing_needs_are_never_made(panel):
    spoilt = panel.lazy().with_columns(spare=pl.format("x{}", "unit").cast(pl.Int8))
    assert infer(spoilt).select("ite").collect().equals(infer(panel).select("ite"))
    with pytest.raises(pl.exceptions.InvalidOperationError):
        infer(spoilt).collect()


def test_results_chain_with_a_prefix(panel):
    first = panel.lazy().cast_panel.infer(**NAMES)
    both = first.cast_panel.infer(**NAMES, prefix="robust_", inference="robust").collect()
    assert both["ite"].equals(both["robust_ite"])
    assert both["robust_ite_se"].mean() > both["ite_se"].mean()


SEVERAL_FITS = """
import polars as pl, polars_cast

def text(name):
    return pl.format("p{}", name).alias(name)

frame = polars_cast.simulate(20_000, 20).with_columns(
    *map(text, ["unit", "period", "treated_from"]), half=pl.col("unit") % 2
)
names = {name: name for name in ["unit", "outcome", "treated_from"]} | {"time": "period"}
for engine in ["in-memory", "streaming"]:
    options = [{"rank": 1}, {"rank": 2}, {"rank": 1, "over": "half"}]
    queries = [polars_cast.infer(frame.lazy(), **names, **more) for more in options]
    print(*(result.height for result in pl.collect_all(queries, engine=engine)))
"""


@pytest.mark.parametrize("threads", ["1", "2"])
@pytest.mark.slow
def test_several_fits_in_one_query_finish(threads):
    done = subprocess.run(
        [sys.executable, "-c", SEVERAL_FITS],
        env=os.environ | {"POLARS_MAX_THREADS": threads},
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    )
    assert done.stdout.split() == ["400000"] * 6


def test_the_namespace_shows_the_functions_signature(panel):
    parameters = list(inspect.signature(polars_cast.infer).parameters)
    assert list(inspect.signature(panel.cast_panel.infer).parameters) == parameters[1:]


def test_importing_loads_nothing_heavy():
    code = (
        "import sys, polars; before = set(sys.modules); import polars_cast; "
        "print(*{name.partition('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert set(loaded.stdout.split()) - sys.stdlib_module_names == {"polars_cast"}


def test_thread_settings_are_left_as_they_were(panel):
    infer(panel)
    before = threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(infer, [panel] * 12))
    assert threadpool_info() == before
