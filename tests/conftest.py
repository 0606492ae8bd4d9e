import os
from pathlib import Path

import pytest
from hypothesis import settings

import polars_cast

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is not part of the project."""
    folder = Path(os.environ.get("CAST_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "aca").is_dir():
        pytest.skip("no real data here: set CAST_DATA to a folder with aca/, panels/ and placebo/")
    return folder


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
