"""Say how to bring numbered periods and dated launches, or the reverse, onto one scale."""

import re
from collections.abc import Sequence

import polars as pl

from ..._common.errors import PanelError, show
from ..values.codes import is_text
from ..values.columns import Columns, Source
from .moments import NEVER
from .spellings import Moment

# For each way to pack a date into a number: what the year is multiplied by, the most that is added
# to it, and code that unpacks {0}.
_PACKINGS = {
    "years": (1, 0, "pl.date({0}, 1, 1)"),
    "quarters": (10, 4, "pl.date({0} // 10, {0} % 10 * 3 - 2, 1)"),
    "months": (100, 12, "pl.date({0} // 100, {0} % 100, 1)"),
    "weeks": (100, 53, "pl.format('{{}}-W{{}}', {0} // 100, {0} % 100)"),
    "two-digit quarters": (100, 4, "pl.date({0} // 100, {0} % 100 * 3 - 2, 1)"),
    "days": (10_000, 1231, "{0}.cast(pl.String).str.to_date('%Y%m%d')"),
}


def is_year(value: float) -> bool:
    return 1700 <= value < 2200


def packing(values: Sequence[float]) -> list[str]:
    """What numbers such as 202301 could stand for, the likeliest first."""
    found = [
        name
        for name, (scale, most, _) in _PACKINGS.items()
        if all(
            is_year(x // scale) and x % 1 == 0 and min(most, 1) <= x % scale <= most for x in values
        )
    ]
    if "two-digit quarters" in found and len({x // 100 for x in values}) > 1:
        found.reverse()
    return found


def check_comparable(
    columns: Columns, periods: list[Moment], dates: pl.Series, adoptions: list[Moment | None]
) -> None:
    kind = periods[0].kind
    given = {row: m for row, m in enumerate(adoptions) if m is not None and m != NEVER}
    odd = [row for row, moment in given.items() if moment.kind != kind]
    if not odd:
        return
    other, texts = given[odd[0]].kind, as_text(dates)
    cures = []
    if (kind, other) == ("number", "date"):
        cures = _for_numbered_periods(columns, periods, dates, [texts[row] for row in given])
    elif (kind, other) == ("date", "number"):
        # Codes such as 0 and 9999 must not become dates.
        launches = {row: m.value for row, m in given.items() if texts[row].strip("9.0")}
        codes = [texts[row] for row, m in enumerate(adoptions) if m and row not in launches]
        if launches and len(odd) == len(given):
            cures = _unpacking(columns.treatment, list(launches.values()), codes)
    advice = "; ".join(cures) or "convert one to the other's type"
    raise PanelError(
        f"{columns.treatment} has a {other}, {show(dates[odd[0]])}, but each period in "
        f"{columns.time} is a {kind}. {advice[0].upper()}{advice[1:]}. If the value is a code for "
        "never treated, pass it as `never_treated`."
    )


def as_text(values: pl.Series) -> list[str]:
    castable = not isinstance(values.dtype, pl.Duration)
    return list(map(str, values.cast(pl.String, strict=False) if castable else values))


def _for_numbered_periods(
    columns: Columns, periods: list[Moment], dates: pl.Series, launches: list[str]
) -> list[str]:
    time, adoption, values = columns.time, columns.treatment, [period.value for period in periods]
    if packing(values) == ["years"]:
        if not is_text(dates):
            return [f"for years, pass treated_from={adoption.code}.dt.year()"]
        if all(re.search("[0-9]{4}", text) for text in launches):
            return [f"for years, pass treated_from={adoption.text}.str.extract('([0-9]{{4}})')"]
    elif all(is_year(x) and abs(12 * x - round(12 * x)) < 0.1 for x in values):
        months = f"({time.code}.cast(pl.Float64) * 12).round()"
        return [f"for fractions of years, pass time=pl.date({months} // 12, {months} % 12 + 1, 1)"]
    return _unpacking(time, values, [])


def _unpacking(source: Source, values: list[float], codes: list[str]) -> list[str]:
    whole = source.code
    if codes:
        whole = f"{source.text}.replace({codes}, None)"
    if codes or not source.dtype.is_integer():
        whole = f"{whole if codes else source.text}.str.extract('([0-9]+)').cast(pl.Int64)"
    return [
        f"for {name}, pass {source.role}={_PACKINGS[name][2].format(whole)}"
        for name in packing(values)
    ]
