"""Read a treatment flag, however it is spelt, as 0 or 1."""

import re
from collections.abc import Hashable

import numpy as np
import polars as pl

from .._common.errors import Code, Offenders, PanelError, show
from .time.conversions import packing
from .time.moments import lookup_keys
from .time.periods import NO_VALUE, Lookup
from .values.codes import Coded
from .values.columns import Source
from .values.ids import Ids
from .values.numbers import MISSING_WORDS

_UNTREATED_WORDS = frozenset(
    {"0", "false", "f", "no", "n", "off", "control", "controls", "comparison"}
    | {"untreated", "not treated", "non treated", "nontreated", "no treatment"}
    | {"never", "never treated", "not yet treated", "unexposed", "pre", "before"}
)
_TREATED_WORDS = frozenset(
    {"1", "true", "t", "yes", "y", "on", "treated", "treatment", "treat"}
    | {"exposed", "post", "after"}
)


def read_flags(source: Source, values: pl.Series) -> Lookup:
    """Each distinct value of `treated` or `test` → 0, 1 or NO_VALUE."""
    if values.dtype.is_nested() or values.dtype.is_temporal():
        raise PanelError(
            f"{source} is {values.dtype}, not true/false or 0/1. "
            "If it holds each unit's first treated period, pass it as `treated_from`.",
            Code.UNREADABLE_VALUES,
        )
    flags = {value: _read_flag(value) for value in lookup_keys(values)}
    unreadable = [value for value, flag in flags.items() if flag is None]
    if unreadable:
        others = Offenders.from_names("other value", len(unreadable), map(show, unreadable))
        raise PanelError(
            f"{source} must be true/false or 0/1, but has {others}. {_cure(source, flags)}",
            Code.UNREADABLE_VALUES,
        )
    return Lookup({value: flag for value, flag in flags.items() if flag is not None})


def some_unit_switches(units: Ids, flags: Coded) -> bool:
    """Whether a unit has both a row that is treated and one that is not."""
    if flags.values.dtype.is_nested():
        return False
    means_treated = np.array([_read_flag(value) == 1 for value in lookup_keys(flags.values)])
    is_on = means_treated[flags.codes]
    ever_on = np.zeros(units.table.height, dtype=bool)
    ever_on[units.codes[is_on]] = True
    return bool((ever_on[units.codes] & ~is_on).any())


def _read_flag(value: object) -> int | None:
    """0, 1 or NO_VALUE; None if the value is none of those."""
    text = str(value).strip().casefold()
    if text in MISSING_WORDS:
        return NO_VALUE
    whole, mark, decimals = text.replace(",", ".").partition(".")
    if whole and mark and not decimals.strip("0"):  # as in "1.0"
        text = whole
    words = re.sub(r"(?<=[a-z])[-_ ]+", " ", text).removesuffix(" group")
    if words in _TREATED_WORDS:
        return 1
    return 0 if words in _UNTREATED_WORDS else None


def _cure(source: Source, flags: dict[Hashable, int | None]) -> str:
    """What to pass in place of a column that has unreadable flags."""
    if source.role == "test":
        return "Name the units that the test will treat, as in test=pl.col(...).is_in([...])."
    given = [value for value, flag in flags.items() if flag != NO_VALUE]
    as_launches = f"If it holds first treated periods, use treated_from={source.code} instead."

    if source.dtype.is_numeric():
        numbers = [float(str(value)) for value in given]
        untreated_dose = min(numbers) if len(numbers) == 2 else 0
        if min(numbers) > untreated_dose or any(packing([number]) for number in numbers):
            return as_launches
        is_dosed = f"{source.without_blanks('')} > {untreated_dose:g}"
        return (
            f"If a value over {untreated_dose:g} means treated, pass treated={is_dosed}. "
            f"{as_launches}"
        )

    treated_values = [value for value in given if flags[value] == 1]
    if not treated_values:
        unreadable = [value for value in given if flags[value] is None]
        treated_values = unreadable[-1:]  # a guess, to show the form
    return (
        f"Name the values that mean treated, as in treated={source.text}.is_in({treated_values}). "
        f"{as_launches}"
    )
