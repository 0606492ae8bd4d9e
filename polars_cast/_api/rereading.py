"""Whether a query is cheap to run again, and sure to give the same rows in the same order.

Polars describes a query only in text, which is no API. So a query passes only if every word of its
plan is known here. A new word costs memory, since the input is then held, but never a result.
"""

import re

import polars as pl

# What says nothing of the steps: users' text, paths, and a union that keeps its order.
_PASSED_OVER = re.compile(
    r'"[^"\n]*"|(Parquet|Csv|Ipc|NDJson) SCAN \[.*\]|ROW_INDEX: .*|UNION\[maintain_order: true\]'
)
_WORD = re.compile(r"\b[A-Za-z_]\w*")
_STEPS = "COLUMNS DF END ESTIMATED FILTER FROM PLAN PROJECT ROWS SELECT WITH_COLUMNS"
_VALUES = "Series dyn false float int null true ms ns"
_TYPES = "Boolean Categorical Date Datetime Enum Float32 Float64 String"
_INTEGER_TYPES = "Int8 Int16 Int32 Int64 UInt8 UInt16 UInt32 UInt64"
# Each of these makes a row's value from that row alone.
_EXPRESSIONS = (
    "abs alias as_struct cast clip coalesce col exp fill_null is_between is_finite is_in is_nan "
    "is_not_nan is_not_null is_null log log1p not otherwise pow round sqrt strict_cast then when "
    "dt convert_time_zone date day month offset_by replace_time_zone truncate weekday year "
    "str contains ends_with starts_with strip_chars to_lowercase to_uppercase"
)
_KNOWN = frozenset(f"{_STEPS} {_VALUES} {_TYPES} {_INTEGER_TYPES} {_EXPRESSIONS}".split())


def can_read_twice(query: pl.LazyFrame) -> bool:
    try:
        plan = query.explain(optimized=False)
    except pl.exceptions.PolarsError:
        return False
    return _KNOWN.issuperset(_WORD.findall(_PASSED_OVER.sub("", plan)))
