"""The earlier result is replaced only when that loses nothing, and survives any failure."""

import signal
import stat
from contextlib import ExitStack

import polars as pl
import pytest

from polars_cast import PanelError, PanelWarning, fit_partitioned
from polars_cast._partitioned.local import guard
from polars_cast._partitioned.local.workspace import LocalWorkspace

from ..panels import NAMES, infer
from .test_partitioned import assert_same, child, entries, partitioned, scan, unit

SMALL = {"memory_budget": 150_000, "rank": 2}


@pytest.fixture
def earlier(panel, tmp_path):
    """The files of a result for other units, with their contents."""
    partitioned(panel.with_columns(unit + 100), tmp_path, **SMALL)
    return contents(tmp_path / "out")


@pytest.fixture(params=["access times", "none"])
def _any_file_system(request, monkeypatch):
    if request.param == "none":
        monkeypatch.setattr(guard, "_access_time", lambda _: 0)


def contents(folder):
    return {path: path.read_bytes() for path in sorted(folder.iterdir())}


def loosely(files):
    return pl.scan_parquet(files, extra_columns="ignore")


def linked(folder, files):
    (folder / "link.parquet").symlink_to(files[-1])
    return pl.scan_parquet(folder / "link.parquet")


def from_open_files(files):
    with ExitStack() as stack:
        return pl.scan_parquet([stack.enter_context(path.open("rb")) for path in files])


ROUTES = {
    "long list": lambda folder, files: loosely([*sorted(folder.glob("in/*")), *files]),
    "glob": lambda folder, _: loosely(folder / "[io]*/*.parquet"),
    "directory": lambda folder, _: pl.scan_parquet(folder / "out"),
    "link": linked,
    "open files": lambda folder, files: from_open_files(files),
    "join": lambda folder, files: loosely(folder / "in").join(
        pl.scan_parquet(files[-1]).select("unit"), on="unit", how="anti"
    ),
    "python": lambda folder, files: pl.defer(
        lambda: pl.read_parquet(files[-1].read_bytes()), schema=pl.read_parquet_schema(files[-1])
    ),
}


@pytest.mark.usefixtures("_any_file_system")
@pytest.mark.parametrize("route", ROUTES)
def test_an_input_that_reads_the_earlier_result(panel, tmp_path, earlier, route):
    scan(panel, tmp_path / "in")
    with pytest.raises(PanelError, match="input is read from"):
        partitioned(ROUTES[route](tmp_path, list(earlier)), tmp_path, **SMALL, prefix="again_")
    assert contents(tmp_path / "out") == earlier


@pytest.mark.usefixtures("_any_file_system")
def test_an_input_that_does_not_may_be_random_and_bear_its_names(panel, tmp_path, earlier):
    (tmp_path / "in").mkdir()
    namesake = tmp_path / "in" / next(iter(earlier)).name
    panel.write_parquet(namesake)
    source = pl.scan_parquet(namesake).with_columns(draw=unit.shuffle())
    assert_same(partitioned(source, tmp_path, **SMALL).drop("draw"), infer(panel, rank=2))
    assert not set(earlier) & set(contents(tmp_path / "out"))


def test_the_earlier_result_is_not_moved_without_need(panel, tmp_path, earlier, monkeypatch):
    if not guard._leaves_trace(guard._first_row, next(iter(earlier))):
        pytest.skip("this file system keeps no access times")
    monkeypatch.setattr(LocalWorkspace, "unreadable", None)
    assert_same(partitioned(panel, tmp_path, **SMALL), infer(panel, rank=2))


KILL = "os.kill(os.getpid(), signal.SIGKILL)"


@pytest.mark.parametrize("moved_to", ["aside", "replaced"])
def test_a_kill_while_the_earlier_result_is_away(panel, tmp_path, earlier, moved_to):
    setup = (
        "from pathlib import Path\n"
        "from polars_cast._partitioned.local import guard\n"
        "guard._access_time, rename = lambda _: 0, Path.rename\n"
        f"Path.rename = lambda old, new: {KILL} if {moved_to!r} in rename(old, new).parts else new"
    )
    assert child(tmp_path, setup).returncode == -signal.SIGKILL
    with pytest.raises((OSError, pl.exceptions.ComputeError)):
        pl.read_parquet(tmp_path / "out")
    with pytest.raises(PanelError, match="no rows"):
        partitioned(panel.clear(), tmp_path)
    assert contents(tmp_path / "out") == earlier
    assert entries(tmp_path) == ["out"]


def test_cells_can_be_asked_for_again_and_again(panel, tmp_path, earlier):
    with fit_partitioned(panel, tmp_path / "out", **NAMES, **SMALL) as big:
        for prefix in ("", "a_", "", "b_"):
            assert_same(big.cells(prefix=prefix), infer(panel, rank=2, prefix=prefix))
    assert not set(earlier) & set(contents(tmp_path / "out"))
    assert entries(tmp_path) == ["out"]


@pytest.mark.parametrize("mode", [0o700, 0o2770, 0o777])
def test_the_directory_keeps_its_mode_and_lends_it_to_the_scratch(panel, tmp_path, mode):
    (tmp_path / "out").mkdir()
    (tmp_path / "out").chmod(mode)
    with fit_partitioned(panel, tmp_path / "out", **NAMES, rank=2) as big:
        for _ in range(2):
            big.cells()
            assert [stat.S_IMODE(path.stat().st_mode) for path in tmp_path.iterdir()] == [mode] * 2


@pytest.mark.parametrize("inside", ["out", "out/2026/06"])
def test_a_result_inside_another_is_warned_of(panel, tmp_path, earlier, inside):
    with pytest.warns(PanelWarning, match="inside another result"):
        partitioned(panel, tmp_path / inside, rank=2)


def test_a_file_managers_litter_does_not_block_a_run(panel, tmp_path, earlier):
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", f"._{next(iter(earlier)).name}"):
        (tmp_path / "out" / name).write_text("litter")
    partitioned(panel, tmp_path, **SMALL)
    assert_same(pl.scan_parquet(tmp_path / "out"), infer(panel, rank=2))


@pytest.mark.parametrize("name", [".notes", "._folder/notes"])
def test_a_users_hidden_file_does(panel, tmp_path, name):
    path = tmp_path / "out" / name
    path.parent.mkdir(parents=True)
    path.write_text("mine")
    with pytest.raises(PanelError, match="1 other file"):
        partitioned(panel, tmp_path)
    assert path.read_text() == "mine"
