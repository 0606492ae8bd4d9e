"""Find each unit's first treated period, from adoption dates or from a 0/1 flag."""

import numpy as np
import polars as pl

from .._core.arrays import Floats, Ints
from .._errors import Offenders, PanelError, show
from .columns import Source
from .ids import Ids
from .moments import keys
from .numbers import MISSING_WORDS
from .periods import NO_VALUE, Lookup

_FLAGS = (
    dict.fromkeys(["0", "false", "f", "no", "n"], 0)
    | dict.fromkeys(["1", "true", "t", "yes", "y"], 1)
    | dict.fromkeys(MISSING_WORDS, NO_VALUE)
)


def read_flags(source: Source, values: pl.Series) -> Lookup:
    """`treated` → 0, 1 or NO_VALUE."""

    def flag(value: object) -> int | None:
        text = str(value).strip().casefold()
        whole, mark, decimals = text.replace(",", ".").partition(".")
        return _FLAGS.get(whole if mark and whole and not decimals.strip("0") else text)

    if values.dtype.is_nested() or values.dtype.is_temporal():
        raise PanelError(
            f"{source} is {values.dtype}, not true/false or 0/1. "
            "If it holds each unit's first treated period, pass it as `treated_from`."
        )
    flags = {key: flag(key) for key in keys(values)}
    if others := [key for key, found in flags.items() if found is None]:
        raise PanelError(
            f"{source} must be true/false or 0/1, but has "
            f"{Offenders.of('other value', len(others), map(show, others))}. Pass an expression "
            f"such as treated={source.code} > 0, or use `treated_from` for adoption periods."
        )
    return Lookup({key: found for key, found in flags.items() if found is not None})


def adoption_from_dates(
    source: Source, units: Ids, date: Ints, first_period: Ints, never: int
) -> Ints:
    """`date` numbers each row's adoption date, which `first_period` places."""
    # A row that repeats the one before it says nothing new.
    news = (units.codes[1:] != units.codes[:-1]) | (date[1:] != date[:-1])
    rows = np.flatnonzero(np.concatenate([[True], news]) & (date != NO_VALUE))
    unit, date = units.codes[rows], date[rows]
    by_unit = np.full(units.table.height, NO_VALUE)
    by_unit[unit] = date
    if (conflicts := by_unit[unit] != date).any():
        raise PanelError(
            f"{source} has two different values for {units.offenders(np.unique(unit[conflicts]))}. "
            "Give each unit one first treated period; a 0/1 flag goes in `treated` instead."
        )
    return np.append(first_period, never).take(by_unit)


def adoption_from_flags(
    source: Source, units: Ids, flag: Ints, period: Ints, outcome: Floats, never: int
) -> Ints:
    if (unknown := (flag == NO_VALUE) & ~np.isnan(outcome)).any():
        raise PanelError(
            f"{source} is null on rows of {units.offenders(np.unique(units.codes[unknown]))}. "
            f"If null means untreated, pass treated={source.code}.fill_null(0)."
        )
    adoption, on = np.full(units.table.height, never), flag == 1
    np.minimum.at(adoption, units.codes[on], period[on])
    if (reverts := (flag == 0) & (period > adoption[units.codes])).any():
        leavers = units.offenders(np.unique(units.codes[reverts]))
        raise PanelError(
            f"{source} goes from 1 back to 0 for {leavers}. "
            "The method needs treatment to stay on. Drop the units that leave treatment, or their "
            "rows from when they leave; or count them as treated for good with `treated_from`."
        )
    return adoption
