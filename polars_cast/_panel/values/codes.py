"""Number a column's distinct values, so that every later rule works on those few."""

from typing import NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

from ..._core.blocks.arrays import Ints, slabs

TEXT = (pl.String, pl.Categorical, pl.Enum)
_SAMPLE = 2048  # the first rows, which choose between equivalent routes
_CODE = np.int32  # half the memory traffic of the default


class Coded(NamedTuple):
    """A column, as values[codes]."""

    values: pl.Series  # distinct and sorted, any null last
    codes: Ints  # one for each row


def is_text(values: pl.Series) -> bool:
    return isinstance(values.dtype, TEXT)


def encode(column: pl.Series) -> Coded:
    """Sorting the values makes the codes, and so every result, independent of row order."""
    # Under a plain name, since some Series methods read "*" and "^…$" as patterns.
    plain = column.alias("values")
    coded = _encode_runs(plain) if _has_long_runs(plain) else _encode_rows(plain)
    return Coded(values=coded.values.alias(column.name), codes=coded.codes)


def gather(column: pl.Series, positions: Ints | pl.Series) -> pl.Series:
    """`column.gather`, which itself would read a name such as "^x$" as a pattern."""
    return column.alias("values").gather(positions).alias(column.name)


def renumber(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """The codes below `size` that occur, and each row's position among them."""
    if _is_sparse(codes, size):
        return np.unique(codes, return_inverse=True)
    present = occurring(codes, size)
    if len(present) == size:
        return present, codes
    position = np.zeros(size, _CODE)
    position[present] = np.arange(len(present))
    return present, recode(position, codes)


def distinct_codes(codes: Ints, size: int) -> Ints:
    """The first part of what `renumber` gives."""
    return np.unique(codes) if _is_sparse(codes, size) else occurring(codes, size)


def _is_sparse(codes: Ints, size: int) -> bool:
    """Whether sorting is cheaper than a table of that size."""
    return size > 4 * len(codes) + _SAMPLE


def occurring(codes: Ints, size: int) -> Ints:
    """The codes below `size` that occur, in order. It needs no sort."""
    occurs = np.zeros(size, dtype=bool)
    occurs[codes[:_SAMPLE]] = True  # often enough to see every period
    if not occurs.all():
        occurs[codes] = True
    return np.flatnonzero(occurs)


def recode(table: Ints, codes: Ints) -> Ints:
    """table[codes], in pieces that stay in the cache."""
    table = table.astype(_CODE)
    recoded = np.empty(len(codes), _CODE)
    for part in slabs(len(codes), 32):
        table.take(codes[part], mode="clip", out=recoded[part])
    return recoded


def some_row(codes: Ints, size: int) -> Ints:
    """A row for each code, which must all occur."""
    rows = np.full(size, -1)
    rows[codes[:_SAMPLE]] = np.arange(min(len(codes), _SAMPLE))
    if rows.min(initial=0) < 0:
        rows[codes] = np.arange(len(codes))
    return rows


def _has_long_runs(column: pl.Series) -> bool:
    """Whether equal values lie together, as in sorted input."""
    if column.dtype.is_nested() or column.len() <= _SAMPLE:
        return False
    n_runs = len(_run_heads(column.slice(0, _SAMPLE)))
    return 3 * n_runs <= _SAMPLE


def _encode_runs(column: pl.Series) -> Coded:
    """Look up only the first value of each run."""
    heads = _run_heads(column)
    runs = _encode_rows(column[heads])
    run_lengths = np.diff(heads, append=column.len())
    return Coded(values=runs.values, codes=np.repeat(runs.codes, run_lengths))


def _run_heads(column: pl.Series) -> Ints:
    previous = column.slice(0, column.len() - 1)
    changes = column.slice(1).ne_missing(previous)
    return np.concatenate([[0], np.flatnonzero(changes.to_numpy()) + 1])


class _Numbering(NamedTuple):
    """Codes from 0 to size − 1, which all occur. They follow the values' order, except for text."""

    codes: Ints
    size: int


def _encode_rows(column: pl.Series) -> Coded:
    if column.null_count() == column.len():
        return Coded(values=column.head(1), codes=np.zeros(column.len(), _CODE))
    numbering = _number_with_nulls(column) if column.null_count() else _number(column)
    values = column[some_row(numbering.codes, numbering.size)]
    if not isinstance(column.dtype, pl.String | pl.Categorical):
        return Coded(values=values, codes=numbering.codes)
    order = values.cast(pl.String).arg_sort(nulls_last=True).to_numpy()
    return Coded(values=values.gather(order), codes=recode(np.argsort(order), numbering.codes))


def _number_with_nulls(column: pl.Series) -> _Numbering:
    """Null gets the last code."""
    is_given = column.is_not_null()
    given = _number(column.filter(is_given))
    codes = np.full(column.len(), given.size, _CODE)
    codes[is_given.to_numpy()] = given.codes
    return _Numbering(codes=codes, size=given.size + 1)


def _number(column: pl.Series) -> _Numbering:
    """Number a column without nulls, by the quickest route that suits it."""
    if column.dtype == pl.String:
        by_hash = _number_by_hash(column)
        if by_hash is not None:
            return by_hash
    physical = column if column.dtype.is_integer() else column.to_physical()
    if not physical.dtype.is_numeric() or physical.dtype in (pl.Int128, pl.UInt128):
        physical = column.rank("dense")
    array = physical.to_numpy()
    if array.dtype.kind in "iu":
        by_offset = _number_by_offset(array)
        if by_offset is not None:
            return by_offset
    distinct = np.sort(physical.unique().to_numpy())
    return _Numbering(codes=distinct.searchsorted(array), size=len(distinct))


def _number_by_hash(column: pl.Series) -> _Numbering | None:
    """None if two texts collide. With that check, it is still faster than numbering the text."""
    hashes = pa.array(column.hash().to_numpy()).dictionary_encode()
    codes = hashes.indices.to_numpy()
    size = len(hashes.dictionary)
    values = column[some_row(codes, size)]
    if (values[codes] == column).all():
        return _Numbering(codes=codes, size=size)
    return None


def _number_by_offset(integers: Ints) -> _Numbering | None:
    """None if they lie too far apart for a table of every number between them."""
    low = int(integers.min())
    high = int(integers.max())
    if high - low > min(4 * len(integers), 2**31 - 1):
        return None
    # The subtraction may wrap around, and is right all the same.
    offsets = integers.astype(_CODE)
    offsets -= np.array(low, integers.dtype).astype(_CODE)
    present, codes = renumber(offsets, high - low + 1)
    return _Numbering(codes=codes, size=len(present))
