"""Stream the source into buckets on disk, so that each unit's rows all lie in one."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from .._errors import PanelError
from .._panel.columns import Columns, by_name
from .._panel.ids import folded
from .._panel.reading import no_rows
from .runner import Runner
from .workspace import Workspace

MOST_BUCKETS = 4096
_WORK_PER_ROW = 400  # bytes at the peak, beyond the input: matrices, indices and added columns
_MOST_SPLITS = 256


@dataclass(frozen=True)
class Bucket:
    number: int
    files: list[Path]

    def read(self, names: list[str] | None = None) -> pl.DataFrame:
        scan = pl.scan_parquet(self.files, glob=False, hive_partitioning=False)
        if names:
            schema = scan.collect_schema()
            scan = scan.select(by_name(name, schema) for name in names)
        return scan.collect()


def write_buckets(
    source: pl.LazyFrame, columns: Columns, budget: int, space: Workspace, runner: Runner
) -> list[Bucket]:
    if objects := [name for name, dtype in source.collect_schema().items() if dtype == pl.Object]:
        raise PanelError(f"Parquet cannot hold the Python objects in {objects[0]!r}. Drop it.")
    # Expressions are evaluated here, where they still see whole columns.
    source = source.with_columns(s.expr for s in columns.sources if not s.plain)
    n_rows = source.select(pl.len()).collect(engine="streaming").item()
    if not n_rows:
        raise no_rows()
    sample = source.head(1000).collect(engine="streaming")
    needed = n_rows * (3 * sample.estimated_size() / max(sample.height, 1) + _WORK_PER_ROW)
    count = min(n_rows, math.ceil(needed / budget))
    if count > MOST_BUCKETS:
        raise PanelError(
            f"{n_rows:,} rows would need over {MOST_BUCKETS:,} buckets. "
            f"Raise `memory_budget` to at least {math.ceil(needed / MOST_BUCKETS):,} bytes."
        )

    if _splits_cheaply(source):
        step = math.ceil(n_rows / min(count, _MOST_SPLITS))
        parts = [source.slice(offset, step) for offset in range(0, n_rows, step)]
    else:
        parts, runner = [source], runner.here()
    schema = sample.schema
    # Folded, so that ids which differ only by case meet in one bucket, and are noticed.
    ids = [folded(by_name(s.stored, schema), schema[s.stored]).alias(s.key) for s in columns.unit]
    task = partial(_scatter, space, pl.struct(ids).hash() % count, pl.__version__)
    files: dict[int, list[Path]] = {}
    for path in runner.total(task, parts, "Bucketing"):
        files.setdefault(int(path.stem.partition("-")[0]), []).append(path)
    return [Bucket(number, files[number]) for number in sorted(files)]


def _splits_cheaply(source: pl.LazyFrame) -> bool:
    """Whether a range of rows can be read alone: Polars pushes the slice into one Parquet scan."""
    plan = source.slice(1, 1).explain()
    return plan.count("SCAN") == plan.count("Parquet SCAN") == plan.count("SLICE") == 1 and (
        "SLICE: Positive" in plan
    )


def _scatter(space: Workspace, bucket: pl.Expr, version: str, part: pl.LazyFrame) -> list[Path]:
    if pl.__version__ != version:
        raise PanelError(
            f"A worker has Polars {pl.__version__} and the driver {version}, and they would hash "
            "units differently. Install the same version everywhere."
        )
    folder, keyed = space.attempt(), part.with_columns(bucket.alias(space.run))
    target = pl.PartitionBy(
        folder,
        key=space.run,  # a name that no column has
        include_key=False,
        # Not ".parquet", which a glob over the input's folder might pick up.
        file_path_provider=lambda f: f"{f.partition_keys.item()}-{f.index_in_partition:05}.bucket",
    )
    with space.writing():
        folder.mkdir()
        keyed.sink_parquet(target, compression="lz4", statistics=False, row_group_size=2**15)
    return sorted(folder.iterdir())
