"""The reader's own words for the units, the periods, the outcome and money."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..._fitting.study import Study
from ..._panel.values.columns import as_words
from ..numbers import Figure, money, rounded

# A unit column's name is used only if it has one of these, since it may be any code.
_UNIT_NOUNS = {
    "city": "cities",
    "county": "counties",
    "country": "countries",
    "branch": "branches",
    **{
        noun: f"{noun}s"
        for noun in (
            *("state", "province", "region", "district", "town", "market", "geo", "area", "zone"),
            *("store", "shop", "restaurant", "site", "station", "airport", "school", "hospital"),
            *("product", "brand", "customer", "user", "account", "firm", "team", "warehouse"),
        )
    },
    "dma": "DMAs",
}
_DAYS_IN_PERIOD = {"hour": 1 / 24, "day": 1, "week": 7, "month": 30.4, "quarter": 91, "year": 365}
_PLURAL = re.compile(r"(?P<stem>.*?[a-z]{2})((?P<y>ies)|(?<=ch|sh|ss|.x)es|(?<![siu])s)")
# These are plural, but are often sums of money, of which there is no "one".
_NOT_COUNTS = re.compile(
    r"\b(sales|revenues|earnings|profits|takings|receipts|savings|costs|wages|dollars|euros"
    r"|pounds|series|news)$"
)
_MOST_DIGITS = 6
_LARGE_SUM = 1000


class Shown(NamedTuple):
    """A figure as text."""

    point: str
    interval: str

    def __str__(self) -> str:
        return f"{self.point} ({self.interval})"


@dataclass(frozen=True, kw_only=True)
class Words:
    treatment: str
    outcome: str
    extra: str  # completes "each extra …"
    unit: str
    units: str
    period: str
    currency: str

    @staticmethod
    def choose(study: Study, *, treatment: str | None, currency: str | None) -> "Words":
        columns = study.columns
        named = as_words(columns.unit[-1].name).split()
        unit = next((word for word in reversed(named) if word in _UNIT_NOUNS), "unit")
        units = _UNIT_NOUNS.get(unit, "units")
        days = study.contents.spacing.days
        periods = [name for name, usual in _DAYS_IN_PERIOD.items() if 0.9 < days / usual < 1.1]
        outcome = columns.outcome.name.replace("_", " ")
        return Words(
            treatment=treatment or "the treatment",
            outcome=outcome,
            extra="unit of the weighted total" if columns.weighted else _one_of(outcome),
            unit="DMA" if unit == "dma" else unit,
            units=units,
            period=periods[0] if periods else "period",
            currency=currency or "",
        )

    @property
    def periods(self) -> str:
        return f"{self.period}s"

    def count_units(self, count: int) -> str:
        return f"{count:,} {self.unit if count == 1 else self.units}"

    def count_periods(self, count: int) -> str:
        return f"{count:,} {self.period if count == 1 else self.periods}"

    def in_currency(self, number: str) -> str:
        """$48, -$48 or EUR 48."""
        sign = "-" if number.startswith("-") else ""
        space = "\N{NO-BREAK SPACE}" if self.currency[-1:].isalpha() else ""
        return f"{sign}{self.currency}{space}{number.removeprefix('-')}"

    def amount(self, value: float) -> str:
        """A sum of money that is known exactly. A large one needs no cents."""
        return self.in_currency(money(round(value) if abs(value) >= _LARGE_SUM else value))

    def money(self, figure: Figure, *, mark: float = 0.0) -> Shown:
        """An estimated one. With a currency, it has whole cents or none."""

        def dressed(number: str) -> str:
            has_tenths = self.currency and re.search(r"\.\d$", number)
            return self.in_currency(f"{number}0" if has_tenths else number)

        return supported(figure, mark=mark, dress=dressed)


def supported(figure: Figure, *, mark: float = 0.0, dress: Callable[[str], str] = str) -> Shown:
    """With only the digits that the interval supports, but ends on their own side of `mark`."""
    scale = 100 if figure.is_share else 1
    estimate, lower, upper = (scale * x for x in (figure.estimate, figure.lower, figure.upper))
    margins = [x for x in (estimate - lower, upper - estimate) if 0 < x < math.inf]

    def show(value: float, mark: float = mark) -> str:
        digits = _supported_digits(value, min(margins)) if margins and value else 3
        while digits < _MOST_DIGITS and _hides_its_side(value, digits, mark):
            digits += 1
        return f"{rounded(value, digits)}%" if figure.is_share else dress(rounded(value, digits))

    if math.isnan(lower) or math.isnan(upper):
        interval = "no interval"
    elif upper == math.inf:
        interval = f"at least {show(lower)}, with no upper limit" if lower > 0 else "no limits"
    else:
        interval = f"{show(lower)} to {show(upper)}"
    return Shown(point=show(estimate, mark=0.0), interval=interval)


def _supported_digits(value: float, margin: float) -> int:
    """Down to the margin's first digit, or to its second if the first is 1 or 2."""
    last_place = math.floor(math.log10(margin / 3))
    return min(max(math.floor(math.log10(abs(value))) - last_place + 1, 1), _MOST_DIGITS)


def _hides_its_side(value: float, digits: int, mark: float) -> bool:
    return value != mark and (float(f"{value:.{digits}g}") - mark) * (value - mark) <= 0


def _one_of(outcome: str) -> str:
    """The name "orders" gives "order", and "revenue" gives "unit of revenue"."""
    things = re.sub(r"^(n|num|number of|total) ", "", outcome)
    plural = _PLURAL.fullmatch(things)
    if plural is None or _NOT_COUNTS.search(things.lower()):
        return f"unit of {outcome}"
    return plural["stem"] + ("y" if plural["y"] else "")
