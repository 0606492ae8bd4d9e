"""Read each covariate as numbers, by the rules for outcomes, or as categories."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError, show
from ..._core.blocks.arrays import Floats
from .codes import encode, is_text
from .columns import Source
from .ids import check_spelling
from .numbers import DecimalMark, decimal_mark, format_samples, share_of_numbers, to_floats

# Both limits are judgements.
_MOST_LISTED = 10_000  # distinct texts: more can only be numbers, or ids
_MOST_CODES = 60  # distinct whole numbers, written as text, that are taken for categories


def covariate_samples(column: pl.Series) -> pl.Series:
    """All that `Covariate.infer` needs to see. Those of a column's parts may be joined."""
    if not is_text(column):
        return column.clear()
    distinct = column.unique().drop_nulls().cast(pl.String)
    if len(distinct) <= _MOST_LISTED:
        return distinct
    one_too_many = distinct.bottom_k(_MOST_LISTED + 1)
    return pl.concat([one_too_many, format_samples(distinct)]).unique()


@dataclass(frozen=True)
class Covariate:
    """How one covariate is written."""

    source: Source
    mark: DecimalMark = "."
    categories: list[str] | None = None  # None if it holds numbers
    warning: str = ""

    @staticmethod
    def infer(source: Source, samples: pl.Series) -> "Covariate":
        if not source.holds_text:
            return Covariate(source=source, mark=decimal_mark(source, samples))
        texts = samples.filter(samples.str.strip_chars() != "").sort()
        if _mostly_numbers(source, texts):
            return _as_codes_or_amounts(source, texts)
        return _as_categories(source, texts)

    def read(self, data: pl.DataFrame) -> Floats:
        """NaN where there is no value; a category's position among them all."""
        column = data[self.source.key]
        if self.categories is None:
            return to_floats(column, self.mark)
        coded = encode(column)
        position = {category: i for i, category in enumerate(self.categories)}
        positions = np.array([position.get(value, np.nan) for value in coded.values], np.float64)
        return positions[coded.codes]

    def label(self, category: int | None) -> str:
        if self.categories is None or category is None:
            return self.source.name
        return f"{self.source.name}={self.categories[category]}"

    def describe(self, category: int | None) -> str:
        if self.categories is None or category is None:
            return str(self.source)
        return f"The category {show(self.categories[category])} of {self.source}"

    def too_many(self, categories: int, units: int) -> PanelError:
        return _like_an_id(self.source, f"{categories:,} categories among {units:,} units")


def _mostly_numbers(source: Source, texts: pl.Series) -> bool:
    """Only plain text can be. A Categorical or an Enum is the user's word that it is not."""
    return source.dtype == pl.String and share_of_numbers(texts.head(_MOST_LISTED + 1)) > 0.5


def _as_categories(source: Source, texts: pl.Series, warning: str = "") -> Covariate:
    if len(texts) > _MOST_LISTED:
        raise _like_an_id(source, f"over {_MOST_LISTED:,} categories")
    check_spelling(texts.alias(source.name).to_frame(), [source])
    return Covariate(source=source, categories=texts.to_list(), warning=warning)


def _as_codes_or_amounts(source: Source, texts: pl.Series) -> Covariate:
    """Numbers written as text are amounts, unless they are whole, and either padded or few."""
    as_categorical = f"{source.code}.cast(pl.Categorical)"
    all_whole = texts.str.contains(r"^\s*[0-9]+\s*$").all()
    some_padded = texts.str.contains("^0[0-9]+$").any()
    if all_whole and some_padded:
        return _as_categories(source, texts)
    if all_whole and 2 < len(texts) <= _MOST_CODES:
        warning = (
            f"{source} holds whole numbers as text, and they are read as {len(texts)} categories. "
            f"If they are categories, pass {as_categorical} to stop this warning. If they are "
            f"amounts, pass {source.code}.str.strip_chars().cast(pl.Float64, strict=False)."
        )
        return _as_categories(source, texts, warning)
    try:
        return Covariate(source=source, mark=decimal_mark(source, texts))
    except PanelError as error:
        raise PanelError(
            f"{error} For categories, pass {as_categorical}.", error.problem.code
        ) from None


def _like_an_id(source: Source, count: str) -> PanelError:
    return PanelError(
        f"{source} has {count}, which is too many to estimate. If it is an id, leave it out of "
        "`covariates`, because the model already gives each unit its own level. If it is an "
        "amount, cast it to numbers. Otherwise, merge its categories, or pass it as `cluster`.",
        Code.TOO_MANY_CATEGORIES,
    )
