"""Read outcomes and weights as floats, also from text such as "1.234,5" or "12%"."""

from typing import Literal, TypeAlias

import polars as pl

from ..._common.errors import Code, PanelError, show
from ..._core.blocks.arrays import Floats
from .codes import is_text
from .columns import Source

DecimalMark: TypeAlias = Literal[".", ","]

MISSING_WORDS = frozenset(
    {"", ".", "..", "...", "-", "--", "–", "—", "na", "n/a", "n.a.", "#n/a", "<na>"}
    | {"nan", "nat", "null", "none", "missing", "\\n"}
)
_MOST_LISTED = 10
_SYMBOL = r"[%\p{Sc}]"  # per cent, or any currency

# Conditions on the table that `_classify` gives.
_FITS_POINT = pl.col("fits_point")
_FITS_COMMA = pl.col("fits_comma")
_IS_NUMBER = _FITS_POINT | _FITS_COMMA


def format_samples(column: pl.Series) -> pl.Series:
    """A value of each kind, and the first unreadable ones: all that `decimal_mark` needs to see."""
    if not is_text(column):
        return column.clear()
    kinds = _classify(column.cast(pl.String).unique())
    unreadable = _texts(kinds, ~_IS_NUMBER).sort().head(_MOST_LISTED)
    one_of_each_kind = kinds.group_by(pl.exclude("text")).agg(pl.col("text").min())
    return pl.concat([one_of_each_kind["text"], unreadable]).unique()


def share_of_numbers(values: pl.Series) -> float:
    """Among the texts that do not mean missing; 0 if there are none."""
    kinds = _classify(values)
    return len(_texts(kinds, _IS_NUMBER)) / max(kinds.height, 1)


def decimal_mark(source: Source, examples: pl.Series) -> DecimalMark:
    """Decide how the whole column is written."""
    if not is_text(examples):
        if not (examples.dtype.is_numeric() or examples.dtype in (pl.Boolean, pl.Null)):
            raise PanelError(
                f"{source} is {examples.dtype}. Convert it to numbers.", Code.UNREADABLE_VALUES
            )
        return "."
    kinds = _classify(examples.sort())
    _check_readable(source, kinds)
    need_point = _texts(kinds, ~_FITS_COMMA)
    need_comma = _texts(kinds, ~_FITS_POINT)
    if len(need_point) and len(need_comma):
        raise PanelError(
            f"{source} mixes decimal points and decimal commas, as in {show(need_point[0])} and "
            f"{show(need_comma[0])}. Write all its numbers one way.",
            Code.UNREADABLE_VALUES,
        )
    _check_one_unit(source, kinds)
    if len(need_comma):
        return ","
    if not len(need_point):
        _check_unmarked(source, kinds)
    return "."


def to_floats(column: pl.Series, mark: DecimalMark) -> Floats:
    """NaN where a value is missing. "12%" is 0.12."""
    if is_text(column):
        text = pl.first().cast(pl.String)
        ungrouped = _bare(text).str.replace_all(rf"[^0-9a-z+\-{mark}]", "")
        number = ungrouped.str.replace(",", ".").cast(pl.Float64)
        scale = pl.when(text.str.contains("%")).then(100).otherwise(1)
        column = column.to_frame().select(number / scale).to_series()
    if column.dtype != pl.Float64:
        column = column.cast(pl.Float64)
    return column.to_numpy()


def _check_readable(source: Source, kinds: pl.DataFrame) -> None:
    unreadable = _texts(kinds, ~_IS_NUMBER).head(_MOST_LISTED).to_list()
    if unreadable:
        raise PanelError(
            f"{source} has text that is not a number, such as {show(unreadable[0])}. Correct it, "
            f"or if it means missing, pass {source.role}={source.text}.replace({unreadable}, "
            "None).",
            Code.UNREADABLE_VALUES,
        )


def _check_one_unit(source: Source, kinds: pl.DataFrame) -> None:
    shows_unit = pl.col("symbol") != ""
    # Plain numbers may stand among amounts of money, but among percentages 12 is 12% or 1200%.
    if (kinds["symbol"] == "%").any():
        shows_unit |= ~pl.col("is_zero")
    examples = kinds.filter(shows_unit).unique("symbol")["text"].sort()
    if len(examples) > 1:
        raise PanelError(
            f"{source} mixes units, as in {show(examples[0])} and {show(examples[1])}. Convert all "
            "its values to the same unit of measurement.",
            Code.UNREADABLE_VALUES,
        )


def _check_unmarked(source: Source, kinds: pl.DataFrame) -> None:
    """In a column that fits either decimal mark, a value such as "1,234" has two meanings."""
    marked = _texts(kinds, pl.col("has_mark"))
    if len(marked):
        raise PanelError(
            f"{source} is ambiguous: the mark in {show(marked[0])} could separate decimals or "
            f'thousands. For thousands, pass {source.role}={source.text}.str.replace_all("[.,]", '
            f'""). For decimals, pass {source.role}={source.text}'
            '.str.replace("([.,][0-9]{3})", "${1}0").',
            Code.AMBIGUOUS_VALUES,
        )


def _texts(kinds: pl.DataFrame, condition: pl.Expr) -> pl.Series:
    return kinds.filter(condition)["text"]


def _bare(text: pl.Expr) -> pl.Expr:
    """The signed digits, without symbols or padding; null for a missing value."""
    bare = (
        text.str.to_lowercase()
        .str.replace(rf"^([^0-9]*){_SYMBOL}|{_SYMBOL}([^0-9]*)$", "$1$2")
        .str.strip_chars()
        .str.replace(r"^\((.*)\)$", "-$1")  # accountants write −5 as (5)
        .str.replace(r"^[-−–]\s*([0-9.,])", "-$1")
        .str.strip_chars()
    )
    return pl.when(~bare.is_in(list(MISSING_WORDS))).then(bare)


def _number_pattern(*, decimal: str, thousands: str) -> str:
    spaced = r"[1-9][0-9]{0,2}(?:[\s'’][0-9]{3})+"
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    digits = rf"(?:[0-9]+|{spaced}|{grouped}|{lakhs})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"^[+-]?(?:(?:{digits})(?:e[+-]?[0-9]+)?|inf|infinity)$"


def _classify(values: pl.Series) -> pl.DataFrame:
    """A row for each text that does not mean missing, with the traits of its format."""
    text = pl.col("text")
    bare = pl.col("bare")
    return (
        pl.DataFrame({"text": values})
        .with_columns(bare=_bare(text))
        .drop_nulls("bare")
        .select(
            text,
            fits_point=bare.str.contains(_number_pattern(decimal=".", thousands=",")),
            fits_comma=bare.str.contains(_number_pattern(decimal=",", thousands=".")),
            has_mark=bare.str.contains("[.,]"),
            is_zero=~bare.str.contains("[1-9]"),
            symbol=text.str.extract(_SYMBOL, 0).fill_null(""),
        )
    )
