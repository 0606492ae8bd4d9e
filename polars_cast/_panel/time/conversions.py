"""Say how to bring numbered periods and dated launches, or the reverse, onto one scale."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import polars as pl

from ..._common.errors import Code, PanelError, show
from ..values.codes import is_text
from ..values.columns import Columns, Source
from .moments import NEVER
from .spellings import Moment


class _Packing(NamedTuple):
    """A way to pack a date into a whole number: year × scale + part."""

    scale: int
    parts: range
    unpack: str  # code that gives the date of {0}

    def fits(self, value: float) -> bool:
        year, part = divmod(value, self.scale)
        return is_year(year) and value % 1 == 0 and int(part) in self.parts


_PACKINGS = {
    "years": _Packing(scale=1, parts=range(1), unpack="pl.date({0}, 1, 1)"),
    "quarters": _Packing(
        scale=10, parts=range(1, 5), unpack="pl.date({0} // 10, {0} % 10 * 3 - 2, 1)"
    ),
    "months": _Packing(scale=100, parts=range(1, 13), unpack="pl.date({0} // 100, {0} % 100, 1)"),
    "weeks": _Packing(
        scale=100, parts=range(1, 54), unpack="pl.format('{{}}-W{{}}', {0} // 100, {0} % 100)"
    ),
    "two-digit quarters": _Packing(
        scale=100, parts=range(1, 5), unpack="pl.date({0} // 100, {0} % 100 * 3 - 2, 1)"
    ),
    "days": _Packing(
        scale=10_000, parts=range(1, 1232), unpack="{0}.cast(pl.String).str.to_date('%Y%m%d')"
    ),
}


def is_year(value: float) -> bool:
    return 1700 <= value < 2200


def packing(values: Sequence[float]) -> list[str]:
    """What numbers such as 202301 could stand for, the likeliest first."""
    names = [name for name, way in _PACKINGS.items() if all(map(way.fits, values))]
    if "two-digit quarters" in names:
        # Months or weeks would pass 04 on their way from one year to the next.
        years = {value // 100 for value in values}
        if len(years) > 1:
            names.reverse()
    return names


def as_text(values: pl.Series) -> list[str]:
    """Each value as Polars casts it to text, or as Python does where Polars cannot."""
    if not isinstance(values.dtype, pl.Duration):
        values = values.cast(pl.String, strict=False)
    return [str(value) for value in values]


def check_comparable(
    columns: Columns, periods: list[Moment], dates: pl.Series, launches: list[Moment | None]
) -> None:
    """Refuse launches of another kind than the periods. They are the moments of `dates`."""
    period_kind = periods[0].kind
    given = {
        row: launch for row, launch in enumerate(launches) if launch is not None and launch != NEVER
    }
    odd_rows = [row for row, launch in given.items() if launch.kind != period_kind]
    if not odd_rows:
        return
    example = odd_rows[0]
    launch_kind = given[example].kind
    texts = as_text(dates)
    cures = []
    if period_kind == "number" and launch_kind == "date":
        given_texts = [texts[row] for row in given]
        cures = _for_numbered_periods(columns, periods, dates, given_texts)
    elif period_kind == "date" and launch_kind == "number" and len(odd_rows) == len(given):
        cures = _for_numbered_launches(columns.treatment, launches, texts)
    advice = "; ".join(cures) or "convert one to the other's type"
    raise PanelError(
        f"{columns.treatment} has a {launch_kind}, {show(dates[example])}, but each period in "
        f"{columns.time} is a {period_kind}. {advice[0].upper()}{advice[1:]}. If the value is a "
        "code for never treated, pass it as `never_treated`.",
        Code.UNREADABLE_VALUES,
    )


def _for_numbered_periods(
    columns: Columns, periods: list[Moment], dates: pl.Series, launch_texts: list[str]
) -> list[str]:
    time = columns.time
    treatment = columns.treatment
    values = [period.value for period in periods]
    if packing(values) == ["years"]:
        if not is_text(dates):
            return [f"for years, pass treated_from={treatment.code}.dt.year()"]
        if all(re.search("[0-9]{4}", text) for text in launch_texts):
            return [f"for years, pass treated_from={treatment.text}.str.extract('([0-9]{{4}})')"]
    elif all(map(_is_month_as_fraction, values)):
        months = f"({time.code}.cast(pl.Float64) * 12).round()"
        return [f"for fractions of years, pass time=pl.date({months} // 12, {months} % 12 + 1, 1)"]
    return _unpacking_cures(time, values, never_codes=[])


def _is_month_as_fraction(year: float) -> bool:
    """As 2014.25 is April 2014."""
    months = 12 * year
    return is_year(year) and abs(months - round(months)) < 0.1


def _for_numbered_launches(
    source: Source, launches: list[Moment | None], texts: list[str]
) -> list[str]:
    values = []
    never_codes = []
    for launch, text in zip(launches, texts, strict=True):
        if launch is None:
            continue
        # Codes such as 0 and 9999 must not become dates.
        if launch == NEVER or not text.strip("9.0"):
            never_codes.append(text)
        else:
            values.append(launch.value)
    return _unpacking_cures(source, values, never_codes) if values else []


def _unpacking_cures(source: Source, values: list[float], never_codes: list[str]) -> list[str]:
    to_integer = ".str.extract('([0-9]+)').cast(pl.Int64)"
    if never_codes:
        integers = f"{source.text}.replace({never_codes}, None){to_integer}"
    elif source.dtype.is_integer():
        integers = source.code
    else:
        integers = f"{source.text}{to_integer}"
    return [
        f"for {name}, pass {source.role}={_PACKINGS[name].unpack.format(integers)}"
        for name in packing(values)
    ]
