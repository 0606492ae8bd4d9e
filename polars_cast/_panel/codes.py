"""Number a column's distinct values, so that every later rule works on those few."""

from typing import NamedTuple

import numpy as np
import polars as pl

from .._core.arrays import Ints

TEXT = (pl.String, pl.Categorical, pl.Enum)
_SAMPLE = 2048


class Coded(NamedTuple):
    values: pl.Series  # distinct and sorted, any null last
    codes: Ints  # one for each row


def is_text(values: pl.Series) -> bool:
    return isinstance(values.dtype, TEXT)


def encode(column: pl.Series) -> Coded:
    """Sorting the values makes the codes, and so every result, independent of row order."""
    if column.dtype.is_nested() or column.len() <= _SAMPLE:
        return _encode_rows(column)
    sample = column.head(_SAMPLE)
    if sample.ne_missing(sample.shift()).sum() * 3 > _SAMPLE:
        return _encode_rows(column)
    # Equal values lie together, as in sorted input: only the first of each run needs looking up.
    changes = column.slice(1).ne_missing(column.slice(0, column.len() - 1)).arg_true()
    heads = np.concatenate([[0], changes.to_numpy() + 1])
    values, codes = _encode_rows(column.gather(heads))
    return Coded(values, np.repeat(codes, np.diff(heads, append=column.len())))


def renumber(codes: Ints, size: int) -> tuple[Ints, Ints]:
    """The codes below `size` that occur, and each row's position among them."""
    if size > 4 * len(codes) + _SAMPLE:
        return np.unique(codes, return_inverse=True)
    occurs = np.zeros(size, dtype=bool)
    occurs[codes] = True
    present = np.flatnonzero(occurs)
    return present, codes if len(present) == size else (occurs.cumsum() - 1)[codes]


def some_row(codes: Ints, size: int) -> Ints:
    """A row for each code, which must all occur."""
    rows = np.full(size, -1)
    rows[codes[:_SAMPLE]] = np.arange(min(len(codes), _SAMPLE))
    if rows.min(initial=0) < 0:
        rows[codes] = np.arange(len(codes))
    return rows


def _encode_rows(column: pl.Series) -> Coded:
    if column.null_count() == column.len():
        return Coded(column.head(1), np.zeros(column.len(), dtype=np.intp))
    if column.null_count():
        values, known = _encode_rows(column.drop_nulls())
        codes = np.full(column.len(), values.len())
        codes[column.is_not_null().to_numpy()] = known
        return Coded(values.extend_constant(None, 1), codes)
    codes, size = _dense_codes(column)
    values = column.gather(some_row(codes, size))
    if isinstance(column.dtype, pl.String | pl.Categorical):
        order = values.cast(pl.String).arg_sort().to_numpy()
        values, codes = values.gather(order), np.argsort(order)[codes]
    return Coded(values, codes)


def _dense_codes(column: pl.Series) -> tuple[Ints, int]:
    if column.dtype == pl.String:
        # Private categories, since the default ones are shared by the whole process.
        column = column.cast(pl.Categorical(pl.Categories.random()))
    physical = column.to_physical()
    if not physical.dtype.is_numeric() or physical.dtype in (pl.Int128, pl.UInt128):
        physical = column.rank("dense")
    array = physical.to_numpy()
    if array.dtype.kind in "iu":
        low, high = int(array.min()), int(array.max())
        if high - low <= 4 * len(array) and high < 2**63:
            present, codes = renumber(np.subtract(array, low, dtype=np.intp), high - low + 1)
            return codes, len(present)
    distinct = np.sort(physical.unique().to_numpy())
    return distinct.searchsorted(array), len(distinct)
