"""What was released still holds. Each archive here is one release, as `regenerate.py` saw it."""

import io
import json
import zipfile
from pathlib import Path

import polars as pl
import pytest
from object_server import BUCKET, serve
from polars.testing import assert_frame_equal

import polars_cast

from . import calls

RELEASES = sorted(Path(__file__).parent.glob("*.zip"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def release(request):
    with zipfile.ZipFile(request.param) as archive:
        yield zipfile.Path(archive)


def table(path):
    return pl.read_ipc_stream(path.read_bytes())


def test_every_release_is_here():
    assert [path.stem for path in RELEASES] == ["046c354", "3e2609f", "8e51947"]


def test_no_result_moves(tmp_path):
    """All releases were recorded on one panel, so the calls are made once."""
    releases = {path.stem: zipfile.Path(io.BytesIO(path.read_bytes())) for path in RELEASES}
    panel = table(releases["3e2609f"] / "panel")
    found = calls.results(panel, table(releases["8e51947"] / "sales"), tmp_path)
    for commit, release in releases.items():
        assert_frame_equal(table(release / "panel"), panel)
        stored = list((release / "results").iterdir())
        assert len(stored) > 200
        for path in stored:
            expected, now = table(path), found[path.name]
            if path.name.endswith("power"):  # it may gain columns, after those that it had
                now = now[:, : expected.width]
            try:
                assert_frame_equal(now, expected, rel_tol=1e-8, abs_tol=1e-11)
            except AssertionError as error:
                pytest.fail(f"{commit}, {path.name}: {error}")


def test_names_arguments_and_defaults_remain(release):
    now = calls.surface(table(release / "panel"))
    for name, then in json.loads((release / "surface.json").read_text()).items():
        assert name in now
        current = {parameter[0]: parameter for parameter in now[name] or []}
        for position, (argument, kind, default) in enumerate(then or []):
            assert current[argument][1] == kind, (name, argument)
            assert kind == "KEYWORD_ONLY" or list(current).index(argument) == position
            # Left out, `inference` follows the estimator. The results show that it is the same.
            assert current[argument][2] == ("None" if argument == "inference" else default)
        added = current.keys() - {parameter[0] for parameter in then or []}
        assert not [argument for argument in added if "_empty" in current[argument][2]]


def test_a_stored_result_is_read_and_replaced(release, tmp_path):
    directory, panel = tmp_path / "result", table(release / "panel")
    directory.mkdir()
    for path in (release / "directory").iterdir():
        (directory / path.name).write_bytes(path.read_bytes())
    earlier, expected = (
        set(directory.iterdir()),
        release / "results/robust, gaps, partitioned cells",
    )
    stored = pl.read_parquet(directory).sort("unit", "period").drop(panel.columns[2:])
    assert len(earlier) > 1
    assert_frame_equal(stored, table(expected))

    polars_cast.infer_partitioned(panel, directory, **calls.NAMES)
    assert not earlier & set(directory.iterdir())
    replaced = pl.read_parquet(directory).sort("unit", "period")
    assert_frame_equal(replaced, polars_cast.infer(panel, **calls.NAMES))


def test_a_result_on_an_object_store_is_read_and_left_whole(tmp_path):
    release = zipfile.Path(io.BytesIO(RELEASES[2].read_bytes()))
    sales = table(release / "sales")
    url = f"s3://{BUCKET}/result"
    with serve(tmp_path) as server:

        def names():
            listing = server.client.list_objects_v2(Bucket=BUCKET)["Contents"]
            return {entry["Key"].removeprefix("result/") for entry in listing}

        def stored():
            rows = pl.read_parquet(f"{url}/", storage_options=server.options)
            return rows.sort("unit", "period")

        for path in (release / "prefix").iterdir():
            key = f"result/{path.name}"
            server.client.put_object(Bucket=BUCKET, Key=key, Body=path.read_bytes())
        earlier = names()
        assert len(earlier) > 2
        assert_frame_equal(stored(), polars_cast.infer(sales, **calls.NAMES, estimator="seasonal"))

        with pytest.raises(polars_cast.PanelError, match="an earlier run finished here"):
            polars_cast.infer_partitioned(sales, url, **calls.NAMES, storage_options=server.options)
        assert names() == earlier
