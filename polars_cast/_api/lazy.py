"""A lazy `infer`: fit on the columns in use, and then lay the answers along the streaming rows.

The answers are for each treated cell and each period. Of every row they keep only a slot, which is
its period's place among them, and a stamp to show that it is still the same row.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from uuid import uuid4

import polars as pl

from .._common.errors import Code, PanelError
from .._common.schema import (
    ADDED_COLUMNS,
    CELL_PARTS,
    LAZY_SCHEMA,
    PERIOD_COLUMNS,
    PERIOD_PARTS,
    cell_columns,
)
from .._panel.values.columns import Columns, by_name
from .call import Call
from .laziness import keeping_codes, on_whole_frame
from .rereading import can_read_twice


def infer_lazily(call: Call, names: Sequence[str]) -> pl.LazyFrame:
    sources = call.columns.sources
    source = call.frame.lazy().with_columns(s.expr for s in sources if not s.plain)
    values = {s.key: by_name(s.name, call.schema) if s.plain else pl.col(s.key) for s in sources}
    stamp = _stamp(call.columns, values)

    def fit(load: Callable[[], pl.DataFrame]) -> pl.DataFrame:
        from .._tables.lazy_result import lazy_result

        with call.batch() as batch:
            return lazy_result(load, call.columns, call.options, batch)

    if can_read_twice(source):
        # Apart from the query, or Polars would read once, and hold every column until the fit ends.
        load = source.select(**values, stamp=stamp).collect
        result = on_whole_frame(pl.LazyFrame({"once": [0]}), lambda _: fit(load), LAZY_SCHEMA)
    else:
        source = source.cache()
        data = source.select(**values, stamp=stamp)
        result = on_whole_frame(data, lambda data: fit(lambda: data), LAZY_SCHEMA)
    return _beside_rows(source, stamp, result.cache(), len(call.schema), names)


def _beside_rows(
    source: pl.LazyFrame, stamp: pl.Expr, result: pl.LazyFrame, width: int, names: Sequence[str]
) -> pl.LazyFrame:
    """The first `width` columns of the source, and the result's under these names."""
    tag = f"__cast_{uuid4().hex}_"  # no column of the user's begins so

    def ours(name: str) -> pl.Expr:
        return pl.col(tag + name)

    def exploded(name: str) -> pl.Expr:
        return pl.col(name).explode(empty_as_null=False).alias(tag + name)

    cell_parts = [_along_rows(name).alias(tag + name) for name in CELL_PARTS]
    by_row = result.select(exploded("slot"), exploded("stamp"), *cell_parts)
    by_period = result.select(map(exploded, PERIOD_PARTS)).with_row_index(tag + "slot")
    added = cell_columns(
        counterfactual=ours("counterfactual"),
        ite=ours("ite"),
        ite_se=ours("ite_se"),
        critical=ours("critical"),
    )
    added |= {name: ours(name) for name in PERIOD_COLUMNS}
    renamed = [added[own].alias(name) for own, name in zip(ADDED_COLUMNS, names, strict=True)]
    return (
        pl.concat([source, by_row], how="horizontal_extend")
        .with_columns(_or_refuse(stamp == ours("stamp")).alias(tag + "same"))
        # Every added column is made from these, so no query can keep one and skip the check.
        .with_columns(pl.when(ours("same")).then(ours(name)) for name in ("slot", *CELL_PARTS))
        .join(by_period, on=tag + "slot", how="left", maintain_order="left")
        .select(pl.nth(range(width)), *renamed)
    )


def _along_rows(part: str) -> pl.Expr:
    """An expression of its own, so that a query which has no use for it never makes it."""

    def spread(lists: pl.Series) -> pl.Series:
        from .._tables.lazy_result import along_rows

        field = lists.struct.field
        return along_rows(rows=field("row"), values=field(part), n_rows=field("n_rows"))

    inputs = pl.struct("row", part, n_rows=pl.col("slot").list.len())
    return inputs.map_batches(spread, pl.Float64)


def _stamp(columns: Columns, values: Mapping[str, pl.Expr]) -> pl.Expr:
    """A hash of everything in a row that the fit has used."""
    hashes = []
    for source in columns.sources:
        value = values[source.key]
        # A category's number can differ between two reads, and its text cannot.
        hashes.append((value.cast(pl.String) if source.dtype == pl.Categorical else value).hash())
    mixed = reduce(lambda earlier, latest: (earlier * 1_000_003).xor(latest), hashes)
    return mixed.cast(pl.UInt32, wrap_numerical=True)


def _or_refuse(check: pl.Expr) -> pl.Expr:
    def refuse(passed: pl.Series) -> pl.Series:
        if not passed.all():
            raise PanelError(
                "The input's rows, their values or their order changed between the fit and the "
                "result. A lazy `infer` reads its input once to fit it, and again to add the "
                "result's columns. Run the query again once its files are complete. To read the "
                "input only once, call .cache() or .collect() on the frame before `infer`.",
                Code.INPUT_CHANGED,
            )
        return passed

    return check.fill_null(False).map_batches(
        keeping_codes(refuse), pl.Boolean, is_elementwise=True
    )
