"""A run on an object store equals `infer`, and leaves a whole result with its marker or nothing."""

import multiprocessing
import pickle
import re
import signal
import threading
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from uuid import uuid4

import polars as pl
import pytest
from object_server import BUCKET, KEY_ID, SECRET, options_for, serve
from polars.testing import assert_frame_equal

from polars_cast import PanelError, fit_partitioned, infer_partitioned
from polars_cast._partitioned import output
from polars_cast._partitioned.failures import StorageError
from polars_cast._partitioned.remote.location import RemoteLocation

from ..panels import NAMES, fit, infer, quietly
from .test_input import Meddling
from .test_partitioned import Twice, assert_same, die_once_while_writing, period, unit

pytestmark = pytest.mark.slow

SMALL = {"memory_budget": 150_000, "rank": 2}  # two buckets of `panel`
TOKEN = "example-session-token"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serve(tmp_path_factory.mktemp("store")) as running:
        yield running


class Prefix:
    """A new prefix, and what an independent client sees in it."""

    def __init__(self, server, name="out"):
        self.client = server.client
        self.options = server.options
        self.key = f"{uuid4().hex}/{name}"
        self.url = f"s3://{BUCKET}/{self.key}"

    def infer(self, source, **arguments):
        arguments = {"storage_options": self.options} | arguments
        return infer_partitioned(source, self.url, **NAMES | SMALL | arguments)

    def fit(self, source, **arguments):
        arguments = NAMES | SMALL | arguments
        return fit_partitioned(source, self.url, storage_options=self.options, **arguments)

    def scan(self, pattern=""):
        return pl.scan_parquet(f"{self.url}/{pattern}", storage_options=self.options)

    def put(self, name, contents=b"mine"):
        self.client.put_object(Bucket=BUCKET, Key=f"{self.key}/{name}", Body=contents)

    def get(self, name):
        return self.client.get_object(Bucket=BUCKET, Key=f"{self.key}/{name}")["Body"].read()

    def names(self):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket=BUCKET, Prefix=f"{self.key}/"
        )
        keys = [entry["Key"] for page in pages for entry in page.get("Contents", [])]
        return sorted(key.removeprefix(f"{self.key}/") for key in keys)

    def assert_finished(self, expected):
        marker, *parts = self.names()
        assert marker == "_SUCCESS"
        assert all(re.fullmatch(r"cast-[0-9a-f]{32}-\d{5}\.parquet", name) for name in parts)
        assert_same(self.scan(), expected)


@pytest.fixture
def out(server):
    return Prefix(server)


@pytest.fixture(scope="module")
def expected(panel):
    return infer(panel, rank=2)


@pytest.fixture(scope="module")
def stored_panel(server, panel):
    prefix = Prefix(server, "in")
    for (early,), rows in panel.group_by(period < 8):
        rows.write_parquet(f"{prefix.url}/{early}.parquet", storage_options=server.options)
    return prefix.scan("*.parquet")


def test_from_the_store_to_the_store(stored_panel, out, expected):
    assert_same(out.infer(stored_panel), expected)
    out.assert_finished(expected)


def test_a_lazy_infer_from_scan_to_sink(stored_panel, out, expected):
    infer(stored_panel, rank=2).sink_parquet(f"{out.url}/all.parquet", storage_options=out.options)
    assert_same(out.scan(), expected)


@pytest.mark.parametrize("estimator", ["augmented", "seasonal"])
def test_gaps_groups_and_our_estimators(panel, out, estimator):
    gappy = panel.filter((unit != 3) | (period != 4))
    both = pl.concat([gappy.with_columns(side=1), panel.filter(unit < 30).with_columns(side=2)])
    arguments = {"over": "side", "estimator": estimator, "rank": 1}
    with quietly():
        result = out.infer(both, **arguments, memory_budget=230_000)
        assert_same(result, infer(both, **arguments))


def test_a_fit_gives_tables_and_cells_again_and_again(panel, out):
    whole = fit(panel, rank=2)
    with out.fit(panel) as big:
        by_parity = {"per": "overall", "by": (unit % 2).alias("odd")}
        assert_frame_equal(big.effects(**by_parity), whole.effects(**by_parity), rel_tol=1e-8)
        assert_frame_equal(big.outliers(), whole.outliers())
        for prefix in "a_", "":
            assert_same(big.cells(prefix=prefix), infer(panel, rank=2, prefix=prefix))
        assert_same(out.scan("*.parquet"), infer(panel, rank=2))
        assert "_SUCCESS" not in out.names()
    out.assert_finished(infer(panel, rank=2))


def test_a_fit_that_writes_no_cells_leaves_nothing(panel, out):
    with out.fit(panel) as big:
        big.summary()
    assert out.names() == []


def test_cells_outlast_an_error_later_in_the_block(panel, out, expected):
    def study():
        with out.fit(panel) as big:
            big.cells()
            raise FileNotFoundError("the user's own")

    with pytest.raises(FileNotFoundError, match="the user's own"):
        study()
    out.assert_finished(expected)


def test_a_killed_worker_loses_nothing(stored_panel, out, expected, dask, tmp_path):
    dask.run(die_once_while_writing, tmp_path / "died")
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        out.infer(stored_panel, executor=dask)
    assert (tmp_path / "died").exists()
    out.assert_finished(expected)


def test_a_retried_task_repeats_no_row(stored_panel, out, expected):
    out.infer(stored_panel, executor=Twice())
    out.assert_finished(expected)


def test_a_prefix_is_taken_as_it_stands(server, panel, expected):
    odd = Prefix(server, "a b%41+é#[1]")
    assert_same(odd.infer(panel), expected)
    assert len(odd.names()) == 3


def test_a_reader_never_takes_a_part_for_the_whole(panel, out, monkeypatch):
    assemble = output.assemble
    n_files_seen = []

    def read_meanwhile(*arguments):
        for pattern in "", "*.parquet", "cast-*":
            with pytest.raises(pl.exceptions.PolarsError):
                out.scan(pattern).collect()
        assert "_SUCCESS" not in out.names()
        n_files_seen.append(sum(name.startswith("cast-") for name in out.names()))
        return assemble(*arguments)

    monkeypatch.setattr(output, "assemble", read_meanwhile)
    out.infer(panel)
    assert n_files_seen == [1, 2]


def test_the_marker_comes_after_all_else(panel, out, monkeypatch):
    write = RemoteLocation.write_bytes
    before_marker = []

    def watched(file, contents):
        if file.name == "_SUCCESS":
            before_marker.extend(out.names())
        write(file, contents)

    monkeypatch.setattr(RemoteLocation, "write_bytes", watched)
    out.infer(panel)
    assert ["_SUCCESS", *before_marker] == out.names()


@pytest.mark.parametrize("failure", [OSError("disk on fire"), KeyboardInterrupt()])
def test_a_failed_run_leaves_nothing(panel, out, monkeypatch, failure):
    assemble = output.assemble

    def fail_second_part(*arguments):
        if any(name.endswith("00000.parquet") for name in out.names()):
            raise failure
        return assemble(*arguments)

    monkeypatch.setattr(output, "assemble", fail_second_part)
    with pytest.raises(type(failure)):
        out.infer(panel)
    assert out.names() == []


def test_bad_input_leaves_nothing(panel, out):
    with ThreadPoolExecutor(2) as pool, pytest.raises(PanelError, match="duplicate rows"):
        out.infer(pl.concat([panel, panel.head(1)]), executor=pool)
    assert out.names() == []


def test_scratch_files_past_one_page_of_a_listing_are_removed(panel, out):
    with out.fit(panel) as big:
        scratch = big._run.plan.space.scratch
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(lambda n: (scratch / f"more-{n}").write_bytes(b""), range(1001)))
    assert out.names() == []


@pytest.mark.parametrize("name", ["notes.txt", "deep/er/rows.parquet", "_SUCCESS", "_RUNNING"])
def test_a_prefix_that_holds_anything_is_refused_and_untouched(panel, out, name):
    out.put(name)
    with pytest.raises(PanelError, match=f"is not empty.*{name}"):
        out.infer(panel)
    assert (out.names(), out.get(name)) == ([name], b"mine")


def test_an_earlier_result_is_not_replaced(panel, out, expected):
    out.infer(panel)
    with pytest.raises(PanelError, match=r"never replaced.*an earlier run finished"):
        out.infer(panel, rank=1)
    for inside in ("again", "2026/06"):
        with pytest.raises(PanelError, match="inside another result"):
            infer_partitioned(panel, f"{out.url}/{inside}", **NAMES, storage_options=out.options)
    out.assert_finished(expected)


def test_an_empty_folder_and_a_neighbour_are_no_obstacle(panel, out, expected):
    neighbour = {"Bucket": BUCKET, "Key": f"{out.key}-old/notes.txt"}
    out.client.put_object(**neighbour, Body=b"mine")
    out.put("", b"")
    assert_same(out.infer(panel), expected)
    assert out.names()[:2] == ["", "_SUCCESS"]
    assert out.client.get_object(**neighbour)["Body"].read() == b"mine"


def test_a_file_is_not_a_prefix(panel, out):
    out.client.put_object(Bucket=BUCKET, Key=out.key, Body=b"mine")
    with pytest.raises(PanelError, match="is a file"):
        out.infer(panel)


def test_a_file_that_arrives_stops_the_run_and_stays(panel, out):
    name = f"cast-{uuid4().hex}-00000.parquet"
    with pytest.raises(PanelError, match=f"is not empty.*{name}"):
        out.infer(panel, executor=Meddling(lambda: out.put(name)))
    assert out.names() == [name]


@pytest.mark.parametrize("store", ["keeps conditions", "ignores conditions"])
def test_two_runs_that_start_together_do_not_mix(panel, out, monkeypatch, store):
    both_found_it_empty = threading.Barrier(2, timeout=60)
    honest = store == "keeps conditions"
    write = RemoteLocation.write_unless_present if honest else RemoteLocation.write_bytes

    def claim_together(file, contents):
        both_found_it_empty.wait()
        write(file, contents)

    monkeypatch.setattr(RemoteLocation, "write_unless_present", claim_together)
    with ThreadPoolExecutor(2) as pool:
        runs = {rank: pool.submit(out.infer, panel, rank=rank) for rank in (1, 2)}
    winners = [rank for rank, run in runs.items() if run.exception() is None]
    assert all("is not empty" in str(runs[rank].exception()) for rank in runs.keys() - winners)
    if honest or winners:
        (rank,) = winners
        out.assert_finished(infer(panel, rank=rank))
    else:
        assert out.names() == []


def test_a_missing_bucket(server, panel):
    with pytest.raises(OSError, match=r"NoSuchBucket\. Check that s3://absent exists"):
        infer_partitioned(panel, "s3://absent/out", **NAMES, storage_options=server.options)


def test_a_server_that_stops(panel, tmp_path):
    with serve(tmp_path) as doomed:
        out = Prefix(doomed)
        stopping = Meddling(lambda: (doomed.process.kill(), doomed.process.wait()), before=2)
        with pytest.raises(OSError, match="its server is running") as caught:
            out.infer(panel, executor=stopping, storage_options=out.options | {"max_retries": 1})
    assert caught.value.__notes__ == [
        f"The run could not clean up. Empty {out.url} before you reuse it."
    ]


def test_a_server_that_freezes_while_polars_writes(panel, server, out, monkeypatch):
    assemble = output.assemble

    def freeze(*arguments):
        server.process.send_signal(signal.SIGSTOP)
        return assemble(*arguments)

    monkeypatch.setattr(output, "assemble", freeze)
    try:
        with pytest.raises(OSError, match=r'performing (PUT|POST).*longer "timeout"'):
            out.infer(panel, storage_options=out.options | {"timeout": "2s", "max_retries": 0})
    finally:
        server.process.send_signal(signal.SIGCONT)
    assert "_SUCCESS" not in out.names()


class Refusing(BaseHTTPRequestHandler):
    """Refuses every request as S3 refuses a wrong key: with the key and token in its answer."""

    def do_GET(self):
        body = (
            f"<Error><Code>SignatureDoesNotMatch</Code><AWSAccessKeyId>{KEY_ID}</AWSAccessKeyId>"
            f"<Request>{TOKEN}</Request><Bytes>{TOKEN.encode().hex(' ')}</Bytes></Error>"
        )
        self.send_response(403)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body.encode())

    do_HEAD = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def refused():
    """Options for a server that refuses them."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as mock:
        threading.Thread(target=mock.serve_forever, args=(0.01,)).start()
        yield options_for(mock.server_port) | {"aws_session_token": TOKEN}
        mock.shutdown()


def assert_no_credentials(text):
    assert not any(secret in text for secret in (KEY_ID, SECRET, TOKEN, TOKEN.encode().hex(" ")))


def test_a_wrong_key(panel, refused):
    with pytest.raises(
        OSError, match=r"403 Forbidden: SignatureDoesNotMatch\. Check the keys"
    ) as caught:
        infer_partitioned(panel, "s3://studies/out", **NAMES, storage_options=refused)
    assert_no_credentials("".join(traceback.format_exception(caught.value)))


def test_a_wrong_key_for_the_input(panel, refused, tmp_path):
    source = pl.scan_parquet(
        "s3://studies/in.parquet", schema=panel.schema, storage_options=refused
    )
    # Only recent versions of Polars tell a refusal from any other failure.
    with pytest.raises((PanelError, OSError), match="403 Forbidden") as caught:
        infer_partitioned(source, tmp_path / "out", **NAMES)
    assert_no_credentials("".join(traceback.format_exception(caught.value)))


def test_no_task_file_or_repr_shows_credentials(stored_panel, out):
    shown = []

    class Logging(Twice):
        def submit(self, task, /, *arguments):
            shown.append(repr((task, arguments)))
            return super().submit(pickle.loads(pickle.dumps(task)), *arguments)

    with out.fit(stored_panel, executor=Logging()) as big:
        result = big.cells()
        shown += [repr(big), repr(big._run), repr(result), result.explain()]
        shown += [str(out.get(name)) for name in out.names()]
    assert_no_credentials("".join(shown))


def test_keys_and_address_from_an_aws_profile(panel, out, expected, tmp_path, monkeypatch):
    endpoint = out.options["aws_endpoint_url"]
    (tmp_path / "config").write_text(
        f"[profile study]\naws_access_key_id = {KEY_ID}\naws_secret_access_key = {SECRET}\n"
        f"endpoint_url = {endpoint}\nregion = us-east-1\n"
    )
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    # Should the profile be missed, the client's next resort is then this server too.
    monkeypatch.setenv("AWS_METADATA_ENDPOINT", endpoint)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{endpoint}/missed")
    monkeypatch.setenv("AWS_REGION", "us-east-1")
    options = {"aws_profile": "study"}
    assert_same(out.infer(panel, storage_options=options, memory_budget=2**30), expected)


def test_keys_that_reach_only_under_the_prefix(panel, out, expected, monkeypatch):
    is_file = RemoteLocation.is_file

    def forbidden_outside(file):
        if not file.key.startswith(f"{out.key}/"):
            raise StorageError("403 Forbidden")
        return is_file(file)

    monkeypatch.setattr(RemoteLocation, "is_file", forbidden_outside)
    assert_same(out.infer(panel), expected)


def test_every_kind_of_polars_option_is_taken(panel, out, expected):
    more = {
        "aws_allow_http": "true",
        "connect_timeout": "9s",
        "retry_timeout_ms": 9000,
        "aws_endpoint_url_s3": out.options["aws_endpoint_url"],
        "disable_system_certificates": "false",
        "AWS_S3_ALLOW_UNSAFE_RENAME": "true",
    }
    assert_same(out.infer(panel, storage_options=out.options | more), expected)


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_pool_that_forks_is_refused(panel, out):
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(PanelError, match=r"forks.*spawn"):
        out.infer(panel, executor=pool)
    assert out.names() == []


@pytest.mark.parametrize(
    ("directory", "change", "message"),
    [
        (Path("s3://studies/out"), {}, "lost a slash"),
        ("studies/out", {}, "is a local directory"),
        (f"ftp://{KEY_ID}:{SECRET}@host/out", {}, "begins with s3://"),
        ("s3:///out", {}, "with a bucket"),
        (f"s3://{KEY_ID}:{SECRET}@studies/out", {}, "has a password"),
        (f"az://studies/out?sig={SECRET}", {}, "or a query"),
        ("s3://studies/a//b", {}, "is empty"),
        ("s3://studies/a/../b", {}, "only dots"),
        ("s3://studies/out", {"secret": SECRET}, "does not know.*'secret'"),
        ("s3://studies/out", {"aws_secret_access_key": SECRET.encode()}, "must be text"),
        (
            "s3://studies/out",
            {"aws_access_key_id": f"{KEY_ID}\n"},
            "key_id.*no space or line break",
        ),
        ("s3://studies/out", {"aws_endpoint_url": "127.0.0.1:9"}, "endpoint_url.*begin with https"),
        ("s3://studies/out", {"timeout": 600}, '"600s"'),
        ("s3://studies/out", {"max_retries": "1"}, "must be a number"),
        ("s3://my studies/out", {}, "name of a bucket"),
        ("s3://studies/out/*.parquet", {}, "a glob"),
    ],
)
def test_a_bad_address_is_refused(server, panel, monkeypatch, tmp_path, directory, change, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(PanelError, match=message) as caught:
        infer_partitioned(panel, directory, **NAMES, storage_options=server.options | change)
    assert_no_credentials(str(caught.value))
    assert not any(tmp_path.iterdir())


def test_options_must_be_a_mapping(panel):
    with pytest.raises(PanelError, match=r"must be a dict.*got list\.$"):
        infer_partitioned(panel, "s3://studies/out", **NAMES, storage_options=[SECRET])
