"""Find each unit's first treated period, from adoption dates, a 0/1 flag, or a planned test."""

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, show
from .._common.options import Exits
from .._core.blocks.arrays import Ints
from .rows import Rows
from .time.periods import NO_VALUE, Calendar, Lookup
from .values.columns import Columns, Source
from .values.ids import name_units_from


def find_adoption(
    source: Source, rows: Rows, calendar: Calendar, flags: Lookup | None, exits: Exits
) -> Ints:
    """(N,) each unit's first treated period in the calendar, or its length for never."""
    if flags is None:
        return _adoption_from_dates(source, rows, calendar)
    _check_flags_given(source, rows, flags)
    never = len(calendar.labels)
    if source.role == "test":
        return _adoption_from_plan(source, rows, never)
    return _adoption_from_flags(source, rows, calendar.labels, exits)


def treated_throughout(columns: Columns, periods: pl.Series, launches: pl.Series) -> PanelError:
    """`launches` is in order, and is empty if treatment is a flag."""
    source = columns.treatment
    if source.role == "test":
        return PanelError(
            f"{columns.time} has only one period. Give more history.", Code.TOO_LITTLE_HISTORY
        )
    span = _from_first_to_last(periods)
    if source.role == "treated":
        cause = (
            f"{source} never goes from 0 to 1 within a unit, while {columns.time} runs {span}. "
            "`treated` must mark the treated rows, not the treated units. Make it 0 before each "
            "unit adopts, or give each unit's first treated period in `treated_from`."
        )
    else:
        cause = (
            f"{source} runs {_from_first_to_last(launches)}, and {columns.time} runs {span}. Put "
            "the adoption dates on the same scale as the periods, or add earlier periods. If the "
            "column is a 0/1 flag, pass it as `treated` instead."
        )
    return PanelError(
        f"Nothing can be estimated: every treated unit is treated from the first period. {cause}",
        Code.TOO_LITTLE_HISTORY,
    )


def _from_first_to_last(values: pl.Series) -> str:
    return f"from {show(values[0])} to {show(values[-1])}"


def _adoption_from_dates(source: Source, rows: Rows, calendar: Calendar) -> Ints:
    """`rows.treatment` numbers each row's adoption date, which the calendar places."""
    unit = rows.units.codes
    date = rows.treatment
    # A row that repeats the one before it says nothing new.
    changes = (unit[1:] != unit[:-1]) | (date[1:] != date[:-1])
    informative = np.flatnonzero(np.concatenate([[True], changes]) & (date != NO_VALUE))
    unit = unit[informative]
    date = date[informative]

    date_of_unit = np.full(rows.units.table.height, NO_VALUE)
    date_of_unit[unit] = date
    conflicts = date_of_unit[unit] != date
    if conflicts.any():
        raise _conflicting_dates(source, rows, calendar, np.unique(unit[conflicts]))
    # NO_VALUE is −1, and so takes the last entry: never.
    first_period = np.append(calendar.first_period, len(calendar.labels))
    return first_period.take(date_of_unit)


def _conflicting_dates(source: Source, rows: Rows, calendar: Calendar, units: Ints) -> PanelError:
    dated = np.isin(rows.units.codes, units) & (rows.treatment != NO_VALUE)
    placeholder = _find_placeholder(
        unit=rows.units.codes[dated],
        date=rows.treatment[dated],
        period=rows.period[dated],
        calendar=calendar,
    )
    if placeholder is None:
        cure = (
            "Give each unit one first treated period. If the column is a 0/1 flag, pass it as "
            "`treated` instead."
        )
    else:
        cure = _placeholder_cure(source, calendar.spellings(np.array([placeholder])))
    faulty = rows.units.offenders(units)
    return PanelError(
        f"{source} has two different values for {faulty}. {cure}",
        Code.CONFLICTING_VALUES,
        faulty,
    )


def _find_placeholder(*, unit: Ints, date: Ints, period: Ints, calendar: Calendar) -> int | None:
    """The date, such as 0, that stands in until a unit adopts, if that explains these rows.

    It is the commonest cause of two dates for one unit.
    """
    placeholder = int(date[period.argmin()])
    is_waiting = date == placeholder
    launch_of_unit = np.full(unit.max() + 1, placeholder)
    launch_of_unit[unit[~is_waiting]] = date[~is_waiting]
    launch = launch_of_unit[unit]
    adoption = calendar.first_period[launch]

    one_launch_each = (launch == date)[~is_waiting].all()
    all_have_history = (adoption > 0).all()
    none_waits_past_launch = (period <= adoption)[is_waiting].all()
    if one_launch_each and all_have_history and none_waits_past_launch:
        return placeholder
    return None


def _placeholder_cure(source: Source, spellings: pl.Series) -> str:
    condition = f"If {show(spellings[0])} is only a placeholder until a unit adopts"
    if isinstance(source.dtype, pl.Duration | pl.Time):
        return f"{condition}, make it null."
    if source.dtype.is_integer() or (source.dtype.is_float() and spellings.is_finite().all()):
        column = source.code
        values = spellings.to_list()
    else:
        column = source.text
        values = spellings.cast(pl.String).to_list()
    return f"{condition}, pass treated_from={column}.replace({values}, None)."


def _check_flags_given(source: Source, rows: Rows, flags: Lookup) -> None:
    """Only a row without an outcome may go without a flag."""
    lacking = (rows.treatment == NO_VALUE) & ~np.isnan(rows.outcome)
    if not lacking.any():
        return
    if source.holds_text:
        treated_words = [word for word, flag in flags.numbers.items() if flag == 1]
        cure = f"{source.text}.is_in({treated_words}).fill_null(False)"
    else:
        cure = f"{source.without_blanks('')}.fill_null(0)"
    faulty = rows.units.on_rows(lacking)
    raise PanelError(
        f"{source} is null on rows of {faulty}. "
        f"If null means untreated, pass {source.role}={cure}.",
        Code.NULL_VALUES,
        faulty,
    )


def _adoption_from_flags(source: Source, rows: Rows, labels: pl.Series, exits: Exits) -> Ints:
    units = rows.units
    is_on = rows.treatment == 1
    adoption = np.full(units.table.height, len(labels))
    np.minimum.at(adoption, units.codes[is_on], rows.period[is_on])
    if exits == "raise":
        _check_stays_on(source, rows, adoption, labels)
    return adoption


def _check_stays_on(source: Source, rows: Rows, adoption: Ints, labels: pl.Series) -> None:
    off_again = (rows.treatment == 0) & (rows.period > adoption[rows.units.codes])
    if off_again.any():
        leavers = name_units_from(
            rows.units.table, rows.units.codes[off_again], rows.period[off_again], labels
        )
        raise PanelError(
            f"{source} goes from 1 back to 0 for {leavers}. If treatment ends, pass "
            'exits="follow". Those units then never serve as controls again, and only the rows in '
            "which treatment is on count in an effect. If the effect lasts after treatment ends, "
            "give each unit's first treated period in `treated_from` instead.",
            Code.SWITCHES_OFF,
            leavers,
        )


def _adoption_from_plan(source: Source, rows: Rows, never: int) -> Ints:
    """The units of a planned test, as if it had begun in the last period."""
    units = rows.units
    planned = np.zeros(units.table.height, dtype=bool)
    planned[units.codes[rows.treatment == 1]] = True
    conflicts = (rows.treatment == 0) & planned[units.codes]
    if conflicts.any():
        faulty = units.on_rows(conflicts)
        raise PanelError(
            f"{source} is both true and false for {faulty}. It must be true on "
            "every row of a unit that the test will treat. The frame should hold only periods from "
            "before any treatment.",
            Code.CONFLICTING_VALUES,
            faulty,
        )
    if planned.all() or not planned.any():
        raise PanelError(
            f"{source} is true for {'every' if planned.any() else 'no'} unit. Make it true for "
            "the units that the test will treat, and false for their controls.",
            Code.NO_TEST_UNITS,
        )
    return np.where(planned, rows.period.max(), never)
