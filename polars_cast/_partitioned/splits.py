"""Label every cell on disk by the keys of a table. Expressions see all buckets at once."""

from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple, cast

import numpy as np
import polars as pl

from .._common.errors import PanelError
from .._core.blocks.block import Blocks
from .._fitting.batch import Batch
from .._panel.event_time import derived_key_columns
from .._panel.values.columns import by_name
from .._panel.values.ids import Ids
from .._panel.values.keys import Keys
from .._tables.labels import Splits
from .bucketing import Bucket
from .location import Location, scan_files, sink_query, write_table
from .plan import Plan, stored_names
from .runner import Runner
from .source import count_rows
from .stored import OnDisk, save_arrays
from .workspace import ROW_GROUP


class _Part(NamedTuple):
    bucket: Bucket
    files: list[Location]  # its rows, with any clocks that the keys refer to
    n_rows: int
    offset: int = 0  # where they begin among those of all parts, once that is known


def split_on_disk(plan: Plan, runner: Runner, buckets: list[Bucket], keys: Keys) -> Splits:
    parts = runner.map_reduce(partial(_prepare, plan, keys), buckets, "Splitting")
    rows = scan_files([file for part in parts for file in part.files])
    values = plan.space.attempt()
    with plan.space.writing():
        _check_order(keys, max(parts, key=lambda part: part.n_rows))
        sink_query(_keyed(keys, rows), values, row_group_size=ROW_GROUP)
        distinct = scan_files([values]).unique().collect(engine="streaming")
    table = Ids.from_sources(distinct, keys.splits).table

    offsets = accumulate((part.n_rows for part in parts), initial=0)
    parts = [part._replace(offset=offset) for offset, part in zip(offsets, parts, strict=False)]
    labels = runner.map_reduce(partial(_label, plan, keys, values, table), parts, "Splitting")

    def attach(blocks: Blocks) -> Blocks:
        stored = cast("OnDisk", blocks)
        return replace(stored, labels=dict(zip(stored.folders, labels, strict=True)))

    return Splits(table=table, attach=attach)


def _prepare(plan: Plan, keys: Keys, bucket: Bucket) -> list[_Part]:
    if not keys.clocks:
        return [
            _Part(bucket=bucket, files=bucket.files, n_rows=count_rows(scan_files(bucket.files)))
        ]
    frame = bucket.read()
    panels = [panel for _, panel in plan.panels(bucket, frame, Batch(strict=True))]
    clocks = derived_key_columns(
        keys.clocks, frame.height, panels, plan.input_format.calendar.labels
    )
    path = plan.space.attempt()
    with plan.space.writing():
        write_table(frame.hstack(clocks), path, compression="lz4")
    return [_Part(bucket=bucket, files=[path], n_rows=frame.height)]


def _keyed(keys: Keys, rows: pl.LazyFrame) -> pl.LazyFrame:
    """Units were evaluated before the rows were dealt out, and are stored."""
    stored = rows.collect_schema()
    units = (by_name(source.stored, stored).alias(source.key) for source in keys.units)
    return keys.split_values(rows.with_columns(units))


def _check_order(keys: Keys, part: _Part) -> None:
    """Buckets do not keep the input's order, so nothing may depend on it."""
    expressions = [key for key in keys.by if not key.source.plain]
    rows = scan_files(part.files).collect() if expressions else pl.DataFrame()
    order = np.random.default_rng(0).permutation(rows.height)
    for key in expressions:
        as_stored = key.values(rows.lazy()).collect()
        shuffled = key.values(rows[order].lazy()).collect()
        if not as_stored[order].equals(shuffled):
            raise PanelError(
                f"{key.source} depends on the order of the rows, which a partitioned fit does not "
                "keep. Add it to the frame as a column before fitting."
            )


def _label(
    plan: Plan, keys: Keys, values: Location, table: pl.DataFrame, part: _Part
) -> list[Location]:
    """Save the label (N, T) of each of a bucket's cells, which is its row of `table`."""
    bucket = part.bucket
    own_values = scan_files([values]).slice(part.offset, part.n_rows).collect()
    ids = Ids.from_sources(own_values, keys.splits).among(table)
    frame = bucket.read(stored_names(plan.input_format.columns))
    paths = []
    # A bucket has one panel, or none if all its rows are blank.
    for _, panel in plan.panels(bucket, frame, Batch(strict=True)):
        path = plan.space.attempt()
        with plan.space.writing():
            save_arrays({"labels": panel.spread(panel.rows.among(ids.codes))}, path)
        paths.append(path)
    return paths
