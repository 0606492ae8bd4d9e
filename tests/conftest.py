import gc
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import pytest
from distributed import Client, LocalCluster
from harness import DATA
from hypothesis import settings

import polars_cast

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=1000)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every collection of garbage walks all the modules that the tests import


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is not part of the project."""
    if not (DATA / "aca").is_dir():
        pytest.skip("no real data here: set CAST_DATA to a folder with aca/, panels/ and placebo/")
    return DATA


@pytest.fixture(scope="session")
def panel():
    """40 units over periods 1 to 15; half adopt, in periods 12 to 15."""
    return polars_cast.simulate(40, 15, seed=3).select("unit", "period", "outcome", "treated_from")


@pytest.fixture(params=["eager", "lazy"])
def run(request):
    """`infer` on an eager or a lazy frame, collected."""
    from .panels import infer

    if request.param == "eager":
        return infer
    return lambda frame, **arguments: infer(frame.lazy(), **arguments).collect()


@pytest.fixture(scope="session")
def pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as workers:
        yield workers


@pytest.fixture(scope="module")
def dask():
    """Closed after a file's tests, since even an idle cluster keeps the cores busy."""
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **options) as cluster,
        Client(cluster) as client,
    ):
        yield client
