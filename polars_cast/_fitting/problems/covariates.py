"""Problems with covariates: those that are left out, and slopes that cannot be trusted."""

import re
from collections.abc import Iterator

from ..._common.errors import Code, Problem, counted
from ..._common.options import Options
from ..._core.covariates.adjustment import Adjustment
from ..._core.covariates.slopes import Slopes
from ..._core.covariates.terms import Codes, Terms
from ..._panel.input_format import InputFormat
from ..._panel.values.columns import Columns, Source, as_words

# Hints in a column's name, and a judgement for when there is none. They decide only a warning.
_CODE_WORDS = re.compile(
    r"\b(id|code|\w*fips?|zip|st|state|region|county|district|type|group|category|sector)\b"
)
_AMOUNT_WORDS = re.compile(r"\b(n|num|count|age|years?|size|pop\w*|income|price|score)\b")
_UNITS_PER_CATEGORY = 4


def covariate_problems(
    adjustment: Adjustment, input_format: InputFormat, options: Options
) -> Iterator[Problem]:
    yield from _term_problems(adjustment.terms, input_format.columns)
    slopes = adjustment.slopes
    if slopes is None:
        return
    for i, term in enumerate(adjustment.terms.varying):
        name = input_format.covariates[term.covariate].describe(term.category)
        message = _slope_message(slopes, i, name, input_format.columns.outcome, options)
        if message is not None:
            code = Code.DOUBTFUL_SLOPE if slopes.model.used[i] else Code.UNUSED_COVARIATE
            yield Problem(code, message, topic=f"slope {term.covariate} {term.category}")


def _term_problems(terms: Terms, columns: Columns) -> Iterator[Problem]:
    for i in terms.constant:
        message = (
            f"{columns.covariates[i]} has only one value, so it cannot help to predict the outcome "
            "and is left out."
        )
        yield Problem(Code.UNUSED_COVARIATE, message, topic=f"constant {i}")
    for i, n_units in terms.almost_traits.items():
        source = columns.covariates[i]
        unit_keys = ", ".join(key.code for key in (*columns.over, *columns.unit))
        yield Problem(
            Code.ALMOST_A_TRAIT,
            f"{source} changes within only {counted(n_units, 'unit')}. Because it changes at all, "
            "it gets one slope for all periods, whereas a trait (a covariate that is constant "
            "within each unit) gets a separate slope in each period. If it is meant to be a trait, "
            "correct the values that differ, or pass "
            f"{source.code}.drop_nulls().mode().min().over({unit_keys}).",
            topic=f"almost a trait {i}",
        )
    for i, codes in terms.coded_traits.items():
        source = columns.covariates[i]
        if _looks_like_category(source, codes):
            yield Problem(
                Code.CODES_OR_AMOUNTS,
                f"{source} has only {codes.n_values} different whole numbers among "
                f"{codes.n_units:,} units, so it may be a code for a category. The fit reads it as "
                f"an amount. If it is a category, pass {source.code}.cast(pl.String).cast("
                f"pl.Categorical). If it is an amount, pass {source.code}.cast(pl.Float64) to stop "
                "this warning.",
                topic=f"coded trait {i}",
            )
    if terms.weights is not None and terms.weights.lacking:
        yield Problem(
            Code.MISSING_WEIGHTS,
            f"{columns.weights} is null throughout {counted(terms.weights.lacking, 'unit')}, so "
            "the fit assumes that those units have the average weight. Give the controls their "
            "weights too, or weighted effects may be biased.",
        )


def _looks_like_category(source: Source, codes: Codes) -> bool:
    words = as_words(source.name)
    is_integer = source.dtype.is_integer()
    is_cast_to_amount = source.column is None and not is_integer
    if is_cast_to_amount or _AMOUNT_WORDS.search(words):
        return False
    if _CODE_WORDS.search(words):  # which may have become floats in a file that lacks some
        return 2 * codes.n_values <= codes.n_units
    return is_integer and _UNITS_PER_CATEGORY * codes.n_values <= codes.n_units


def _slope_message(
    slopes: Slopes, i: int, name: str, outcome: Source, options: Options
) -> str | None:
    """At most one for slope `i`: each trouble explains those after it."""
    if not slopes.model.used[i]:
        return (
            f"{name} gets no slope, and is left out. In untreated cells it does not change, or "
            "changes only in step with the period or with other covariates. If this covariate does "
            "affect the outcome, its influence is counted as part of the treatment's effect."
        )
    support = slopes.support
    if support.few_cells[i]:
        return (
            f"The slope of {name} rests on only a few untreated cells, in which the covariate is "
            "far from its usual value. The estimated effects may therefore be badly wrong. Correct "
            "those cells if they are mistakes, or leave the column out of `covariates`."
        )
    if support.extrapolated[i]:
        return (
            f"The slope of {name} is extrapolated far beyond the untreated range: the covariate "
            "moves several times as far in treated cells as in any untreated cell. The estimated "
            "effects may therefore be badly wrong. If the covariate is part of the treatment, as a "
            "campaign's spend is, leave it out of `covariates`."
        )
    if support.size_trend[i] > 0 and not options.logged:
        return (
            f"The slope of {name} grows with a unit's size, but the model gives all units the same "
            "slope, so the estimated effects may be badly wrong. If the covariate changes "
            f"{outcome} by a percentage rather than by a fixed amount, pass "
            f"outcome={outcome.code}.log() with logged=True."
        )
    if support.size_trend[i]:
        return (
            f"The slope of {name} changes with a unit's size, but the model gives all units the "
            "same slope, so the estimated effects may be badly wrong. If the covariate is an "
            "amount, such as spend, divide it by the unit's size. Otherwise, group the units by "
            "size and fit each group separately."
        )
    return None
