"""What a period written as text can mean. One value at a time."""

import re
from collections.abc import Callable
from datetime import date, timedelta
from typing import Literal, NamedTuple, TypeAlias

Kind: TypeAlias = Literal["number", "date", "duration", "time of day", "label"]
Order: TypeAlias = Literal["month first", "day first", "year first"]

ORDERS: tuple[Order, ...] = ("month first", "day first", "year first")
SECOND = 10**9
DAY = 86_400 * SECOND


class Moment(NamedTuple):
    kind: Kind
    value: int | float  # for dates, nanoseconds from 1970 on the local clock
    offset: int | None = None  # nanoseconds ahead of UTC, where the zone is known

    @property
    def instant(self) -> int | float:
        return self.value - (self.offset or 0)


class Spelling(NamedTuple):
    meanings: dict[Order, Moment]  # under each order of day, month and year that it allows
    short_year: bool = False


_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, len(name))
}
_PARTS = {
    "Y": r"(?P<year>[0-9]{4})",
    "A": r"'?(?P<year>[0-9]{4}|[0-9]{2})",  # any year, long or short
    "M": r"(?P<month>[0-9]{1,2})",
    "N": r"(?P<month>[a-z]{3,9})\.?",
    "D": r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?",
    "Q": r"(?P<quarter>[1-4])",
    "H": r"(?P<half>[12])",
    "W": r"(?P<week>[0-9]{1,2})",
    "_": r"[-/.,_ ]{1,2}",
    "~": r"[-/.,_: ]{0,2}",
}
_LAYOUTS: dict[str, tuple[Order, ...]] = {
    "Y_M_D": ORDERS,
    "M_D_A": ("month first",),
    "D_M_A": ("day first",),
    "(?P<year>[0-9]{2})-M-D": ("year first",),
    "D~N~A": ORDERS,
    "N~D_A": ORDERS,
    "Y~N~D": ORDERS,
    "N~A": ORDERS,
    "Y~N": ORDERS,
    "Y(?:[-/_ ]|~m)M": ORDERS,
    "m{0,1}M[-/_ ]Y": ORDERS,
    r"(?=.*\.(?:19|20))M\.Y": ORDERS,
    "A~(?:q|qtr|quarter)~Q": ORDERS,
    "(?:q|qtr|quarter)~Q~A": ORDERS,
    "Qq~A": ORDERS,
    "Y~[hs]H": ORDERS,
    "[hs]H~Y": ORDERS,
    "Y~(?:w|wk|week)~W": ORDERS,
    "(?:w|wk|week)~W_Y": ORDERS,
}
_PATTERNS = [
    (re.compile(re.sub(r"(?<!\?)[A-Z~]|_(?![^\[]*\])", lambda m: _PARTS[m[0]], layout)), orders)
    for layout, orders in _LAYOUTS.items()
]
_NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+|[0-9]+,[0-9]{1,2})(?:e[+-]?[0-9]{1,2})?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )(?P<hour>[01]?[0-9]|2[0-3]):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9])(?:[.,](?P<fraction>[0-9]{1,9}))?)?"
    r" ?(?P<noon>am|pm)? ?(?P<zone>z|utc|gmt|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)


def tidy(text: str) -> str:
    return " ".join(text.replace("−", "-").casefold().split())


def spell(text: str) -> Spelling:
    """The meanings of tidied text; none if it is unreadable."""
    text, since_midnight, offset = _split_clock(_WEEKDAY.sub("", text))
    meanings: dict[Order, Moment] = {}
    short_year = False
    for pattern, orders in _PATTERNS:
        if (match := pattern.fullmatch(text)) and (day := _first_day(match.groupdict())):
            moment = Moment("date", (day - date(1970, 1, 1)).days * DAY + since_midnight, offset)
            meanings = dict.fromkeys(orders, moment) | meanings
            short_year |= len(match["year"]) == 2
            if len(meanings) == len(ORDERS):
                break
    if not meanings and not since_midnight and len(text) < 40 and _NUMBER.fullmatch(text):
        value = int(text) if text.lstrip("+-").isdigit() else float(text.replace(",", "."))
        meanings = dict.fromkeys(ORDERS, Moment("number", value))
    return Spelling(meanings, short_year)


def could_be_a_day(text: str) -> bool:
    """Whether it is like "Mar-14", which is either a month of 2014 or the 14th of March."""
    return bool(re.fullmatch(r"[a-z]{3,9}[-/. ]*(?:[0-2][0-9]|3[01])", text))


def label_remover(periods: list[str]) -> Callable[[str], str]:
    """Undo a decoration that all periods share, as in "week 9", "sales_2014Q1" or "2014/15"."""
    if len(periods) > 1 and all(_first_year(text) != text for text in periods):
        return _first_year
    prefixes = {re.split(r"[0-9]", text)[0].removesuffix("-") for text in periods}
    if len(prefixes) > 1 or all(spell(text).meanings for text in periods):
        return str
    prefix = "".join(prefixes)
    if re.search(r"\b(?:lag|pre|before|minus|ago)", prefix) or prefix.strip("-/. ") in _MONTHS:
        return str  # its numbers may not count forwards
    # A dash that every label has is a separator; one that only some have is a minus sign.
    if all(text.startswith(prefix + "-") for text in periods):
        if prefix == "t":
            return str  # "t-3" usually counts back
        prefix += "-"
    return lambda text: text.removeprefix(prefix)


def _first_year(text: str) -> str:
    """The year that a label like "2014-15" or "2014 [YR2014]" starts with."""
    match = re.fullmatch(r"([0-9]{4})(?: ?[-/–] ?([0-9]{2}|[0-9]{4})| \[yr\1\])", text)
    if match and (match[2] is None or str(int(match[1]) + 1).endswith(match[2])):
        return match[1]
    return text


def _split_clock(text: str) -> tuple[str, int, int | None]:
    match = _CLOCK.search(text)
    if match is None:
        return text, 0, None
    hour = int(match["hour"])
    if match["noon"]:
        hour = hour % 12 + 12 * (match["noon"] == "pm")
    seconds = (hour * 60 + int(match["minute"])) * 60 + int(match["second"] or 0)
    since_midnight = seconds * SECOND + int((match["fraction"] or "").ljust(9, "0"))
    offset = None
    if zone := match["zone"]:
        digits = re.sub("[^0-9]", "", zone).ljust(4, "0")
        offset = (int(digits[:2]) * 60 + int(digits[2:])) * 60 * SECOND
        offset *= -1 if zone.startswith("-") else 1
    return text[: match.start()], since_midnight, offset


def _first_day(parts: dict[str, str]) -> date | None:
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 2000 if year < 69 else 1900
    month = parts.get("month", "1")
    number = int(month) if month.isdigit() else _MONTHS.get(month, 0)
    number += 3 * (int(parts.get("quarter", 1)) - 1) + 6 * (int(parts.get("half", 1)) - 1)
    try:
        if "week" not in parts:
            return date(year, number, int(parts.get("day", 1)))
        week = int(parts["week"])
        first, following = (date.fromisocalendar(y, 1, 1) for y in (year, year + 1))
        # Other calendars have a week 0, or a week 53, where ISO has none. They fit in between.
        day = max(first + timedelta(weeks=week - 1), first - timedelta(1))
        return min(day, following - timedelta(2)) if week <= 53 else None
    except (ValueError, OverflowError):
        return None
