"""The rule for each public argument that can be judged without the data, and its one check."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from functools import wraps
from numbers import Integral, Real
from os import PathLike
from typing import Any, NamedTuple, ParamSpec, TypeVar, get_args

import polars as pl

from . import options
from .errors import PanelError, show

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    demand: str  # completes "`name` must …"

    def check(self, name: str, value: object) -> None:
        if not self.holds(value):
            raise PanelError(f"`{name}` must {self.demand}; got {show(value)}.")

    def or_else(self, alternative: str | None) -> "Rule":
        def holds(value: object) -> bool:
            is_alternative = isinstance(value, str | None) and value == alternative
            return is_alternative or self.holds(value)

        named = "None" if alternative is None else f'"{alternative}"'
        return Rule(holds, f"{self.demand} or {named}")

    def or_several(self) -> "Rule":
        def holds(value: object) -> bool:
            if isinstance(value, str) or not isinstance(value, Iterable):
                return self.holds(value)
            values = list(value)
            return bool(values) and all(map(self.holds, values))

        return Rule(holds, f"{self.demand}, or a list of them that is not empty")


def choice(literal: object) -> Rule:
    """One of the strings of a Literal type."""
    choices = get_args(literal)
    listed = ", ".join(f'"{text}"' for text in choices)
    return Rule(lambda value: isinstance(value, str) and value in choices, f"be one of {listed}")


def count(least: int) -> Rule:
    def holds(value: object) -> bool:
        return isinstance(value, Integral) and _is_number(value) and int(value) >= least

    return Rule(holds, f"be an integer of at least {least}")


def number(holds: Callable[[float], bool], demand: str) -> Rule:
    return Rule(lambda value: _is_number(value) and holds(value), demand)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_flag(value: object) -> bool:
    """NumPy's booleans count, and so do 0 and 1."""
    is_scalar = isinstance(value, Real) or getattr(value, "shape", None) == ()
    return is_scalar and value in (True, False)


def _is_one_value(value: object) -> bool:
    try:
        dtype = pl.Series([value]).dtype
    except (TypeError, ValueError, OverflowError):
        return False
    return not dtype.is_nested() and dtype not in (pl.Boolean, pl.Object)


def _is_group(value: object) -> bool:
    return value is None or isinstance(value, Enum) or _is_flag(value) or _is_one_value(value)


def _is_amount(value: Any, *, signed: bool = False) -> bool:
    if not (_is_number(value) or isinstance(value, Decimal)):
        return False
    return 0 < (abs(float(value)) if signed else float(value)) < float("inf")


def _is_range_of_shares(value: object) -> bool:
    if not isinstance(value, Sequence) or len(value) != 2 or not all(map(_is_number, value)):
        return False
    least, most = value
    return bool(0 <= least < most <= 1)


def _is_season(value: Any) -> bool:
    def is_length(length: Any) -> bool:
        return bool(count(2).holds(length) and length <= _LONGEST_SEASON)

    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_length, value))
    return is_length(value) or (count(0).holds(value) and value == 0)


_AMOUNT = Rule(_is_amount, "be a number above 0")
_TEXT = Rule(lambda value: isinstance(value, str), "be text")
_LONGEST_SEASON = 1000  # the cost of choosing its covariance grows as its cube

FLAG = Rule(_is_flag, "be True or False")

RULES: Mapping[str, Rule] = {
    # How to estimate.
    "estimator": Rule(lambda value: isinstance(value, str), "be an estimator's name"),
    "rank": count(0).or_else("auto"),
    "half_life": number(
        lambda value: value >= 0, 'be a number of periods, from 0 to float("inf"),'
    ).or_else("auto"),
    "trends": choice(options.Trends),
    "season": Rule(
        _is_season,
        f"be a cycle's length in periods, from 2 to {_LONGEST_SEASON:,}, or a list of them, or 0 "
        "for none,",
    ).or_else("auto"),
    "level": number(lambda value: 0 < value < 1, "lie between 0 and 1, such as 0.95"),
    "inference": choice(options.Inference).or_else(None),
    "anticipation": count(0),
    "never_treated": Rule(
        _is_one_value,
        "be one value: a number, a date or text. Null means never as it is. For several codes, "
        "make them null, as in treated_from=pl.col(...).replace([...], None)",
    ),
    "missing": choice(options.Missing),
    "outliers": choice(options.Outliers),
    "logged": FLAG,
    "exits": choice(options.Exits),
    "strict": FLAG,
    # What to give.
    "prefix": _TEXT,
    "per": choice(options.Per),
    "scale": choice(options.Scale),
    "cumulative": FLAG,
    "simultaneous": FLAG,
    "planned": count(1).or_else(None),
    "versus": Rule(_is_group, "be one value of `by`, such as the name of an arm"),
    "spend": Rule(
        lambda value: isinstance(value, str | pl.Expr) or _is_amount(value, signed=True),
        "be a total above 0, or below 0 for money saved, or a column or expression that has each "
        "row's amount",
    ),
    "spend_is": choice(options.SpendIs),
    "cooldown": count(0),
    "value": Rule(
        _is_amount,
        "be a number above 0. If less of the outcome is better, fit it with its sign reversed",
    ),
    "path": Rule(
        lambda value: isinstance(value, str | PathLike), 'be the name of a file, such as "a.html"'
    ),
    **dict.fromkeys(("title", "currency", "treatment"), _TEXT.or_else(None)),
    "detail": FLAG,
    "audit": FLAG,
    "periods": count(1),
    "placebo": count(0),
    "leads": count(1),
    "lags": count(0).or_else(None),
    "balanced": FLAG,
    "history": count(0).or_else(None),
    "power": number(lambda value: 0.5 <= value < 1, "be from 0.5 to below 1, such as 0.8"),
    "restriction": choice(options.Restriction),
    "bounds": number(lambda value: 0 <= value < float("inf"), "be a finite number of at least 0")
    .or_several()
    .or_else(None),
    "event_time": Rule(
        lambda value: isinstance(value, Integral) and _is_number(value), "be an integer"
    ).or_else(None),
    # Which test to design.
    "n_units": count(1).or_several(),
    "arms": count(1),
    "top": count(1),
    "share": Rule(
        _is_range_of_shares, "be the least and the most share, from 0 to 1, such as (0.05, 0.15),"
    ).or_else(None),
    "cost": _AMOUNT.or_else(None),
    "budget": _AMOUNT.or_else(None),
    # How to run.
    "seed": count(0),
    "draws": count(1),
    "progress": FLAG.or_else(None),
    "memory_budget": Rule(count(1).holds, "be an integer of at least 1 (bytes)"),
}

# These are checked where they are used: against the frame, the fit or the file system.
CHECKED_IN_USE = frozenset(
    {"self", "frame", "unit", "time", "outcome", "treated_from", "treated", "test", "weights"}
    | {"covariates", "cluster", "over", "by", "units", "ids", "directory", "executor"}
    | {"include", "exclude", "storage_options"}
)


def checked(
    **own_rules: Rule,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """Check a public function's arguments by `RULES`, or by its own where a name means more.

    An argument that has no rule stops the import, so that none can be forgotten.
    """

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        names = list(inspect.signature(function).parameters)
        rules = {**RULES, **own_rules}
        if lacking := set(names) - rules.keys() - CHECKED_IN_USE:
            raise TypeError(f"{function.__qualname__} has no rule for {sorted(lacking)}.")

        def vetted(name: str, value: Any) -> Any:
            if name in names and name in rules:
                # The check would use up a generator.
                value = list(value) if isinstance(value, Iterator) else value
                rules[name].check(name, value)
            return value

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            positional = [*map(vetted, names, args), *args[len(names) :]]
            named = {name: vetted(name, value) for name, value in kwargs.items()}
            return function(*positional, **named)

        return call

    return decorate
