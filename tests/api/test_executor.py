"""`executor` under `over`: the results of a serial run, from other processes."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_cast import PanelError, PanelWarning, effects, infer, problems, simulate
from polars_cast._common import progress

from ..panels import NAMES

pytestmark = pytest.mark.slow

unit, period = pl.col("unit"), pl.col("period")
OVER = NAMES | {"over": "product"}


@pytest.fixture(scope="module")
def products():
    """Numbers 3 and 7 fail, at different steps, and every fifth has a gap."""
    panels = [simulate(20, 12, seed=n).with_columns(product=n, arm=unit % 2) for n in range(12)]
    panels[3] = panels[3].with_columns(treated_from=pl.lit(9, pl.Int64))
    panels[7] = panels[7].with_columns(period.replace(4, 5))
    frame = pl.concat(panels).filter((pl.col("product") % 5 > 0) | (unit != 2) | (period != 3))
    return frame.sample(fraction=1, shuffle=True, seed=0)


def with_warnings(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PanelWarning)
        return call().lazy().collect(), [str(each.message) for each in caught]


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (infer, {}),
        (problems, {}),
        (effects, {"by": "arm", "versus": 0, "audit": True, "estimator": "augmented"}),
        (effects, {"per": "unit", "by": (pl.col("event_time") > 0).alias("late")}),
    ],
)
def test_results_and_warnings_are_a_serial_runs(products, pool, lazy, function, arguments):
    frame = products.lazy() if lazy else products
    arguments = OVER | arguments | {"strict": False}
    expected, heard = with_warnings(lambda: function(frame, **arguments))
    found, warned = with_warnings(lambda: function(frame, **arguments, executor=pool))
    assert_frame_equal(found, expected, check_exact=True)
    assert warned == heard


@pytest.mark.parametrize("function", [infer, effects, problems])
def test_the_first_error_is_the_first_groups(products, pool, function):
    for executor in None, pool:
        with pytest.raises(PanelError, match="In group product=3") as caught:
            function(products, **OVER, strict=True, executor=executor)
        assert caught.value.code == "too_few_controls"


def test_a_dask_client(products, dask):
    assert_frame_equal(problems(products, **OVER, executor=dask), problems(products, **OVER))


class Recording(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.tasks = []

    def submit(self, function, job, members):
        self.tasks.append(pickle.loads(members))
        return super().submit(function, job, members)


def test_groups_travel_in_batches_with_their_own_rows(monkeypatch, products):
    monkeypatch.setattr("polars_cast._fitting.groups._LEAST_TASKS", 3)
    with Recording() as executor:
        problems(products, **OVER, executor=executor)
    assert len(executor.tasks) == 3
    sizes = [len(rows.outcome) for task in executor.tasks for _, rows in task]
    assert sizes == products["product"].value_counts().sort("product")["count"].to_list()


class Dying(ProcessPoolExecutor):
    def submit(self, *_):
        return super().submit(os._exit, 1)


def test_a_dead_worker_is_an_error_even_where_failures_are_rows(products):
    spawn = multiprocessing.get_context("spawn")
    with Dying(1, spawn) as executor, pytest.raises(PanelError, match="worker") as caught:
        problems(products.lazy(), **OVER, executor=executor).collect()
    assert caught.value.code == "worker_lost"


@pytest.mark.parametrize("n_threads", [1, 2])
def test_a_lazy_query_does_not_hang(n_threads):
    script = """
import multiprocessing, warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
import polars as pl, polars_cast
warnings.simplefilter("ignore")
parts = [polars_cast.simulate(20, 12, seed=n).with_columns(k=n)[1:] for n in range(4)]
query = pl.concat(parts).with_columns(pl.col("unit").cast(pl.String)).lazy()
names = dict(unit="unit", time="period", outcome="outcome", treated_from="treated_from", over="k")
for pool in ThreadPoolExecutor(2), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")):
    for function in polars_cast.infer, polars_cast.effects, polars_cast.problems:
        for engine in "in-memory", "streaming":
            assert function(query, **names, executor=pool).collect(engine=engine).height
"""
    environment = os.environ | {"POLARS_MAX_THREADS": str(n_threads)}
    subprocess.run([sys.executable, "-c", script], env=environment, check=True, timeout=120)


@pytest.mark.parametrize("parallel", [False, True])
def test_many_groups_show_a_bar_to_someone_who_watches(
    products, pool, parallel, monkeypatch, capsys
):
    arguments = OVER | {"executor": pool if parallel else None}
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    problems(products, **arguments)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_interactive", lambda: True)
    problems(products, **arguments)
    assert "Fitting" in capsys.readouterr().err


def test_what_cannot_work_is_refused(products, pool):
    with pytest.raises(PanelError, match="needs `over`"):
        infer(products, **NAMES, executor=pool)
    with pytest.raises(PanelError, match=r"must be a concurrent\.futures"):
        infer(products, **OVER, executor=4)
    if "fork" in multiprocessing.get_all_start_methods():
        forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
        with forking, pytest.raises(PanelError, match="spawn"):
            infer(products, **OVER, executor=forking)
