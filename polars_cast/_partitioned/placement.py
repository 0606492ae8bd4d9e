"""Which bucket each row goes to. A unit's rows stay together, and so do a small group's."""

import math

import polars as pl

from .._common.errors import Code, PanelError
from .._panel.values.columns import Columns, Source, by_name
from .._panel.values.ids import folded
from .source import reading

MOST_BUCKETS = 4096  # a task that deals out rows keeps a file open for each
_MOST_BUCKET_ROWS = 2**30  # on average; a bucket's rows are numbered in 31 bits
# At its peak, a task is allowed so many copies of a row, and so many bytes for the row's share of
# matrices, indices and added columns.
_COPIES_OF_ROW = 3
_WORK_PER_ROW = 400


def bucket_capacity(row_bytes: float, budget: int) -> int:
    """The rows that one task can fit within the budget."""
    n_rows = int(budget / _peak_bytes_per_row(row_bytes))
    return max(1, min(n_rows, _MOST_BUCKET_ROWS))


def bucket_count(n_rows: int, row_bytes: float, budget: int) -> int:
    """The fewest buckets that keep each task within the budget."""
    peak_bytes = n_rows * _peak_bytes_per_row(row_bytes)
    n_buckets = min(n_rows, math.ceil(peak_bytes / budget))
    if n_buckets > MOST_BUCKETS:
        least_budget = math.ceil(peak_bytes / MOST_BUCKETS)
        raise PanelError(
            f"{n_rows:,} rows would need over {MOST_BUCKETS:,} buckets. "
            f"Raise `memory_budget` to at least {least_budget:,} bytes.",
            Code.TOO_LARGE_A_PANEL,
        )
    return max(n_buckets, math.ceil(n_rows / _MOST_BUCKET_ROWS))


def _peak_bytes_per_row(row_bytes: float) -> float:
    return _COPIES_OF_ROW * row_bytes + _WORK_PER_ROW


def bucket_of_row(source: pl.LazyFrame, columns: Columns, n_buckets: int, capacity: int) -> pl.Expr:
    """`n_buckets` would just hold the rows, and one may take `capacity` of them."""
    schema = source.collect_schema()
    unit_hash = _hash(columns.unit, schema)
    if not columns.over or n_buckets == 1:
        return unit_hash % n_buckets

    group_hash = _hash(columns.over, schema)
    with reading():
        groups = source.group_by(group=group_hash).len().sort("group").collect(engine="streaming")
    ranges = _pack(groups["len"].to_list(), capacity)
    firsts = [buckets.start for buckets in ranges]
    counts = [len(buckets) for buckets in ranges]
    # A group that arrives after this count goes to the first bucket.
    hashes = groups["group"]
    first_bucket = group_hash.replace_strict(hashes, firsts, default=0, return_dtype=pl.UInt64)
    n_group_buckets = group_hash.replace_strict(hashes, counts, default=1, return_dtype=pl.UInt64)
    return first_bucket + unit_hash % n_group_buckets


def _hash(sources: tuple[Source, ...], schema: pl.Schema) -> pl.Expr:
    ids = []
    for source in sources:
        column = by_name(source.stored, schema)
        # Folded, so that ids which differ only by case meet in one bucket, and are noticed.
        ids.append(folded(column, schema[source.stored]).alias(source.key))
    return pl.struct(ids).hash()


def _pack(group_rows: list[int], capacity: int) -> list[range]:
    """Each group's buckets. Groups that fit in one share it, and a larger group has its own."""
    ranges = []
    n_buckets = 0
    room = 0  # in the last bucket
    for n_rows in group_rows:
        needed = math.ceil(n_rows / capacity)
        if n_rows > room:
            n_buckets += needed
            room = capacity
        room = max(room - n_rows, 0)
        ranges.append(range(n_buckets - needed, n_buckets))
    return ranges
