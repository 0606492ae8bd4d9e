"""Stream the source into buckets on disk: each row once, and each unit's rows all in one."""

import math
import pickle
import shutil
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from .._common.errors import PanelError
from .._panel.reading import no_rows
from .._panel.values.columns import Columns, by_name
from .._panel.values.ids import folded
from .guard import sparing_earlier_result
from .runner import Runner
from .source import FAILURES, count_rows, fingerprint, reading, scan_files, shareable, snapshot
from .workspace import ROW_GROUP, Workspace

MOST_BUCKETS = 4096
_MOST_BUCKET_ROWS = 2**30  # on average; a bucket's rows are numbered in 31 bits
_WORK_PER_ROW = 400  # bytes at the peak, beyond the input: matrices, indices and added columns
_MOST_SPLITS = 256

Written = tuple[list[tuple[int, Path]], int, int]  # numbered files, their rows, their fingerprint


@dataclass(frozen=True)
class Bucket:
    number: int
    files: list[Path]

    def read(self, names: list[str] | None = None) -> pl.DataFrame:
        scan = scan_files(self.files)
        if names:
            schema = scan.collect_schema()
            scan = scan.select(by_name(name, schema) for name in names)
        return scan.collect()


def write_buckets(
    source: pl.LazyFrame, columns: Columns, budget: int, space: Workspace, runner: Runner
) -> tuple[list[Bucket], int]:
    """The buckets, and how many rows they hold: those of one reading of the source."""
    if objects := [name for name, dtype in source.collect_schema().items() if dtype == pl.Object]:
        raise PanelError(f"Parquet cannot hold the Python objects in {objects[0]!r}. Drop it.")
    # Expressions are evaluated here, where they still see whole columns.
    source = source.with_columns(s.expr for s in columns.sources if not s.plain)
    split = partial(_Split.of, columns, budget, space)
    with sparing_earlier_result(source, space):
        query = shareable(source)
        shared = None if query is None else _share(source, query, split(source), runner)
        return shared or _copy_and_share(source, space, split, runner)


@dataclass(frozen=True)
class _Split:
    """Ranges of rows, one for each task, and how their rows are dealt into buckets."""

    space: Workspace
    folder: Path
    offsets: range
    bucket: pl.Expr
    version: str = field(default_factory=lambda: pl.__version__)

    @staticmethod
    def of(columns: Columns, budget: int, space: Workspace, source: pl.LazyFrame) -> "_Split":
        if not (n_rows := count_rows(source)):
            raise no_rows()
        with reading():
            sample = source.head(1000).collect(engine="streaming")
        count = bucket_count(n_rows, sample.estimated_size() / max(sample.height, 1), budget)
        offsets = range(0, n_rows, math.ceil(n_rows / min(count, _MOST_SPLITS)))
        schema = sample.schema
        # Folded, so that ids which differ only by case meet in one bucket, and are noticed.
        ids = [
            folded(by_name(s.stored, schema), schema[s.stored]).alias(s.key) for s in columns.unit
        ]
        return _Split(space, space.attempt(), offsets, pl.struct(ids).hash() % count)

    def scatter(self, source: pl.LazyFrame, offset: int) -> list[tuple[int, Path]]:
        if pl.__version__ != self.version:
            raise PanelError(
                f"A worker has Polars {pl.__version__} and the driver {self.version}, and they "
                "would hash units differently. Install the same version everywhere."
            )
        key = self.space.run  # a name that no column has
        keyed = source.slice(offset, self.offsets.step).with_columns(self.bucket.alias(key))
        folder = self.folder / self.space.attempt().name
        target = pl.PartitionBy(folder, key=key, include_key=False, file_path_provider=_file_name)
        with self.space.writing():
            self.folder.mkdir(exist_ok=True)
            folder.mkdir()
            keyed.sink_parquet(
                target, compression="lz4", statistics=False, row_group_size=ROW_GROUP
            )
        paths = sorted(folder.glob("[0-9]*.bucket"))
        return [(int(path.stem.partition("-")[0]), path) for path in paths]


def bucket_count(n_rows: int, row_bytes: float, budget: int) -> int:
    needed = n_rows * (3 * row_bytes + _WORK_PER_ROW)
    count = min(n_rows, math.ceil(needed / budget))
    if count > MOST_BUCKETS:
        raise PanelError(
            f"{n_rows:,} rows would need over {MOST_BUCKETS:,} buckets. "
            f"Raise `memory_budget` to at least {math.ceil(needed / MOST_BUCKETS):,} bytes."
        )
    return max(count, math.ceil(n_rows / _MOST_BUCKET_ROWS))


def _share(
    source: pl.LazyFrame, query: bytes, split: _Split, runner: Runner
) -> tuple[list[Bucket], int] | None:
    """Let each task read its own range, and keep the work if together they wrote what we read."""
    try:
        expected = split.offsets.stop, fingerprint(source)
    except FAILURES:
        return None
    files, *found = runner.total(partial(_try_range, split, query), split.offsets, "Bucketing")
    if tuple(found) == expected:
        return _buckets(files), split.offsets.stop
    shutil.rmtree(split.folder, ignore_errors=True)
    return None


def _try_range(split: _Split, query: bytes, offset: int) -> Written:
    # A failure here leaves rows missing, so the copy is tried, and reports it if it lasts.
    with suppress(*FAILURES):
        files = split.scatter(pickle.loads(query), offset)
        written = scan_files([path for _, path in files])
        return files, count_rows(written), fingerprint(written)
    return [], 0, 0


def _copy_and_share(
    source: pl.LazyFrame,
    space: Workspace,
    plan_split: Callable[[pl.LazyFrame], _Split],
    runner: Runner,
) -> tuple[list[Bucket], int]:
    copy = snapshot(source, space)
    split = plan_split(scan_files([copy]))
    files = runner.total(partial(_copied_range, split, copy), split.offsets, "Bucketing")
    copy.unlink()
    return _buckets(files), split.offsets.stop


def _copied_range(split: _Split, copy: Path, offset: int) -> list[tuple[int, Path]]:
    return split.scatter(scan_files([copy]), offset)


def _buckets(files: list[tuple[int, Path]]) -> list[Bucket]:
    paths: dict[int, list[Path]] = {}
    for number, path in files:
        paths.setdefault(number, []).append(path)
    return [Bucket(number, paths[number]) for number in sorted(paths)]


def _file_name(file: "pl.io.partition.FileProviderArgs") -> str:
    # Not ".parquet", which a glob over the input's folder might pick up.
    return f"{file.partition_keys.item()}-{file.index_in_partition:05}.bucket"
