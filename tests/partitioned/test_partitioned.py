"""`infer_partitioned` equals `infer`, wherever it runs, and loses nothing."""

import multiprocessing
import os
import signal
import subprocess
import sys
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from polars_cast import PanelError, PanelWarning, fit_partitioned, infer_partitioned, simulate
from polars_cast._partitioned import output

from ..panels import MODES, NAMES, fit, infer, quietly

pytestmark = pytest.mark.slow

unit, period = pl.col("unit"), pl.col("period")
FEW_BUCKETS = 200_000


def scan(frame, folder):
    """One file for each period."""
    folder.mkdir()
    for (t,), part in frame.group_by("period"):
        part.write_parquet(folder / f"{t}.parquet")
    return pl.scan_parquet(folder / "*.parquet")


def partitioned(source, folder, **arguments):
    return infer_partitioned(
        source, folder / "out", **NAMES | {"memory_budget": FEW_BUCKETS} | arguments
    )


def assert_same(result, expected):
    keys = [name for name in ("side", "unit", "period") if name in expected.columns]
    assert_frame_equal(
        result.collect().sort(keys), expected.sort(keys), rel_tol=1e-8, abs_tol=1e-11
    )


def entries(folder):
    return sorted(entry.name for entry in folder.iterdir())


@pytest.fixture(scope="module", params=["serial", "threads", "spawn", "fork", "dask"])
def executor(request):
    if request.param in ("serial", "dask"):
        yield request.getfixturevalue("dask") if request.param == "dask" else None
    elif request.param == "threads":
        with ThreadPoolExecutor(2) as pool:
            yield pool
    else:
        with ProcessPoolExecutor(2, multiprocessing.get_context(request.param)) as pool:
            yield pool


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("inference", MODES)
def test_equals_infer_on_every_executor(frame, gappy, tmp_path, executor, inference):
    data = gappy if inference == "robust" else frame
    with quietly():
        source = scan(data, tmp_path / "in")
        result = partitioned(source, tmp_path, weights="w", inference=inference, executor=executor)
        assert_same(result, infer(data, weights="w", inference=inference))
    assert entries(tmp_path) == ["in", "out"]
    assert len(entries(tmp_path / "out")) > 1


@pytest.mark.parametrize(
    ("budget", "missing"), [(2**30, "fill"), (60_000, "fill"), (60_000, "drop"), (5_000, "drop")]
)
def test_any_number_of_buckets_gives_the_same_numbers_and_warnings(
    gappy, tmp_path, budget, missing
):
    data = pl.concat([gappy, gappy.clear(2)])
    with pytest.warns(PanelWarning) as expected_warnings:
        expected = infer(data, missing=missing, rank=2)
    with pytest.warns(PanelWarning) as caught:
        result = partitioned(data.lazy(), tmp_path, memory_budget=budget, missing=missing, rank=2)
    assert_same(result, expected)
    counts = [
        [str(w.message).split("(")[0] for w in found] for found in (caught, expected_warnings)
    ]
    assert counts[0] == counts[1]


def test_whole_columns_are_judged_once(frame, tmp_path):
    """Alone, most buckets would find these numbers ambiguous."""
    amount = (pl.col("outcome").abs() + 1).clip(1, 99).cast(pl.Decimal(9, 3)).cast(pl.String)
    text = frame.with_columns(
        outcome=pl.when(unit == "u1").then(amount + "5").otherwise(amount).str.replace(r"\.", ","),
        period=pl.format("wave {}", period),
    )
    text.write_csv(tmp_path / "in.csv")
    source = pl.scan_csv(tmp_path / "in.csv").filter(unit != "u2")
    assert_same(partitioned(source, tmp_path), infer(source.collect()))


def test_expressions_see_whole_columns(frame, tmp_path):
    arguments = {
        "outcome": pl.col("outcome") - pl.col("outcome").mean().over("period"),
        "prefix": "x",
    }
    result = partitioned(scan(frame, tmp_path / "in"), tmp_path, **arguments)
    assert_same(result, infer(frame, **arguments))


def test_a_group_that_fits_is_kept_in_one_bucket(tmp_path):
    sizes = [30, 30, 30, 30, 30, 200]
    groups = [simulate(n, 10, seed=i).with_columns(side=i) for i, n in enumerate(sizes)]
    data = pl.concat(groups).select("side", *NAMES.values())
    result = partitioned(data, tmp_path, over="side", rank=2, memory_budget=400_000)
    assert_same(result, infer(data, over="side", rank=2))
    sides = [set(pl.read_parquet(path)["side"]) for path in (tmp_path / "out").iterdir()]
    assert [sum(side in each for each in sides) for side in range(6)] == [1, 1, 1, 1, 1, 3]


def test_a_fresh_worker_limits_every_blas():
    code = (
        "from polars_cast._core.blocks.threads import serial_blas\n"
        "with serial_blas(): pass\n"
        "import scipy.linalg\n"
        "from threadpoolctl import threadpool_info, threadpool_limits\n"
        "with threadpool_limits(2), serial_blas():\n"
        "    print({x['num_threads'] for x in threadpool_info() if x['user_api'] == 'blas'})"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "{1}"


def test_over(frame, tmp_path):
    both = pl.concat([frame.with_columns(side=1), frame.filter(period > 3).with_columns(side=2)])
    assert_same(partitioned(both, tmp_path, over="side"), infer(both, over="side"))


@pytest.mark.parametrize("inference", MODES)
def test_aggregates_without_loading(gappy, tmp_path, inference):
    arguments = {"weights": "w", "inference": inference, "anticipation": 1}
    with quietly():
        expected = fit(gappy, **arguments)
        with fit_partitioned(
            gappy, tmp_path / "out", **NAMES, **arguments, memory_budget=FEW_BUCKETS
        ) as big:
            assert big.rank == expected.rank
            assert_frame_equal(big.summary(), expected.summary(), rel_tol=1e-8)
            for per in ("period", "event_time", "cohort", "overall"):
                request = {"scale": "weighted_mean", "simultaneous": per == "cohort"}
                assert_frame_equal(
                    big.effects(per, **request), expected.effects(per, **request), rel_tol=1e-8
                )
    assert entries(tmp_path) == []
    with pytest.raises(PanelError, match="`with` block"):
        big.effects()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: pl.concat([f, f.head(1)]), "duplicate rows"),
        (lambda f: pl.concat([f, f.head(1).with_columns(unit=pl.lit("U1 "))]), "only by case"),
        (lambda f: f.clear(), "no rows"),
        (lambda f: f.with_columns(treated_from=99), "No unit is treated"),
        (lambda f: f.with_columns(ite=0), "`prefix`"),
    ],
)
def test_bad_input_leaves_nothing(frame, tmp_path, dask, change, message):
    with pytest.raises(PanelError, match=message):
        partitioned(change(frame), tmp_path, executor=dask)
    assert entries(tmp_path) == []


def test_other_files_and_the_input_are_never_replaced(frame, tmp_path):
    source = scan(frame, tmp_path / "in")
    with pytest.raises(PanelError, match="16 other files"):
        infer_partitioned(source, tmp_path / "in", **NAMES)
    result = partitioned(source, tmp_path)
    with pytest.raises(PanelError, match="input is read from"):
        partitioned(pl.scan_parquet(tmp_path / "out"), tmp_path, prefix="again_")
    assert_same(result, infer(frame))


def test_a_second_run_replaces_the_first_but_not_at_the_same_time(frame, tmp_path):
    partitioned(frame, tmp_path)
    with fit_partitioned(frame, tmp_path / "out", **NAMES, rank=1) as big:
        with pytest.raises(PanelError, match="Another run"):
            partitioned(frame, tmp_path)
        big.cells()
    assert_same(pl.scan_parquet(tmp_path / "out"), infer(frame, rank=1))


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_keeps_the_earlier_result(frame, tmp_path, monkeypatch, failure):
    earlier, write, written = partitioned(frame, tmp_path), pl.DataFrame.write_parquet, []

    def fail_second_part(table, path, **settings):
        written.extend(["ite"] if "ite" in table.columns else [])
        if len(written) == 2:
            raise failure
        write(table, path, **settings)

    monkeypatch.setattr(pl.DataFrame, "write_parquet", fail_second_part)
    with pytest.raises(type(failure)) as caught:
        partitioned(frame, tmp_path, rank=1)
    assert isinstance(failure, KeyboardInterrupt) or "Could not write" in str(caught.value)
    assert entries(tmp_path) == ["out"]
    assert_same(earlier, infer(frame))


def child(folder, setup):
    code = (
        f"import os, resource, signal, polars_cast\n{setup}\n"
        "frame = polars_cast.simulate(900, 16)\n"
        f"polars_cast.infer_partitioned(frame, {str(folder / 'out')!r}, **{NAMES})"
    )
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)


@pytest.mark.parametrize(
    "step", ["driver.write_buckets", "driver._spread_groups", "output.period_values"]
)
def test_a_real_write_failure(tmp_path, step):
    """From this step on, no file may grow past 1 kB."""
    setup = (
        "from polars_cast._partitioned import driver, output\n"
        f"step = {step}\n"
        "limit = lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))\n"
        f"{step} = lambda *args, **kwargs: limit() or step(*args, **kwargs)"
    )
    failed = child(tmp_path, setup)
    assert "OSError: Could not write the result" in failed.stderr
    assert entries(tmp_path) == []


def test_a_rerun_after_a_kill(frame, tmp_path):
    setup = (
        "from polars_cast._partitioned.local.workspace import LocalWorkspace\n"
        "LocalWorkspace.publish = lambda _: os.kill(os.getpid(), signal.SIGKILL)"
    )
    assert child(tmp_path, setup).returncode == -signal.SIGKILL
    assert entries(tmp_path) == [".out.cast-scratch"]
    assert_same(partitioned(frame, tmp_path), infer(frame))
    assert entries(tmp_path) == ["out"]


class Twice(Executor):
    def submit(self, task, /, *arguments):
        task(*arguments)
        future = Future()
        future.set_result(task(*arguments))
        return future


def test_tasks_are_safe_to_retry(frame, tmp_path):
    assert_same(partitioned(scan(frame, tmp_path / "in"), tmp_path, executor=Twice()), infer(frame))


def die_once_while_writing(marker):
    assemble = output.assemble

    def patched(*arguments):
        try:
            os.mkdir(marker)  # noqa: PTH102
        except FileExistsError:
            return assemble(*arguments)
        return os.kill(os.getpid(), signal.SIGKILL)

    output.assemble = patched


def test_killing_a_dask_worker(frame, tmp_path, dask):
    dask.run(die_once_while_writing, tmp_path / "died")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResourceWarning)
        result = partitioned(scan(frame, tmp_path / "in"), tmp_path, executor=dask)
    assert entries(tmp_path) == ["died", "in", "out"]
    assert_same(result, infer(frame))


def test_progress_is_silent_unless_asked(frame, tmp_path, capsys):
    partitioned(frame, tmp_path)
    assert capsys.readouterr().err == ""
    partitioned(frame, tmp_path, progress=True)
    assert "Writing" in capsys.readouterr().err


def test_names_that_polars_would_take_for_patterns(frame, tmp_path):
    names = {"unit": "^u.*$", "outcome": "*"}
    result = partitioned(frame.rename(names), tmp_path, **names).collect()
    result.columns = infer(frame).columns
    assert_same(result.lazy(), infer(frame))
