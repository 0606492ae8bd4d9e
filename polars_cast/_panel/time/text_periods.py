"""Read periods written as text, deciding for whole columns what one value leaves open."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

from ..._common.errors import Code, Offenders, PanelError, show
from ..values.columns import Columns, Source
from .spellings import (
    DAY,
    EPOCH,
    ORDERS,
    Moment,
    Order,
    Spelling,
    could_be_a_day,
    label_remover,
    spell,
    steps_between,
)

# Layouts that are too rare to assume, and that we would read in another order.
_RIVAL_LAYOUTS = ("%y-%m-%d", "%y-%b-%d", "%m%Y", "%d%m%Y", "%m%d%Y", "%Y-%m", "%y")
# These two are judgements.
_RIVAL_MARGIN = 1.2  # how many times more even a rival's steps must be
_WIDEST_SHORT_YEARS = 60 * 366 * DAY

# A value that is missing, already understood, or tidied text that is still to be read.
Entry = Moment | str | None


class ColumnMoments(NamedTuple):
    """For each distinct value of the time and adoption columns; None for a missing one."""

    times: list[Moment | None]
    launches: list[Moment | None]


def read_text(
    columns: Columns, time_entries: list[Entry], launch_entries: list[Entry]
) -> ColumnMoments:
    """Settle the text of both columns at once. The time column sets any shared label."""
    period_texts = _texts_among(time_entries)
    undecorate = label_remover(period_texts) if period_texts else str
    both = {columns.time: period_texts, columns.treatment: _texts_among(launch_entries)}
    texts = {source: column for source, column in both.items() if column}

    spellings: dict[str, Spelling] = {}
    for source, column in texts.items():
        spellings |= _spell_column(source, column, undecorate)
    order = _common_order(spellings, texts)
    moments = {text: spelling.meanings[order] for text, spelling in spellings.items()}

    for source, column in texts.items():
        short_years = {text: moments[text] for text in column if spellings[text].short_year}
        _check_short_years(source, short_years)
    periods = {text: moments[text] for text in period_texts}
    _check_year_or_day(columns.time, periods, undecorate)
    _check_rival_layouts(columns.time, periods, undecorate)

    def settled(entries: list[Entry]) -> list[Moment | None]:
        return [moments[entry] if isinstance(entry, str) else entry for entry in entries]

    return ColumnMoments(times=settled(time_entries), launches=settled(launch_entries))


def _texts_among(entries: list[Entry]) -> list[str]:
    return [entry for entry in entries if isinstance(entry, str)]


def _spell_column(
    source: Source, texts: list[str], undecorate: Callable[[str], str]
) -> dict[str, Spelling]:
    spellings = {text: spell(undecorate(text)) for text in texts}
    unreadable = sorted(text for text, spelling in spellings.items() if not spelling.meanings)
    if not unreadable:
        return spellings
    if source.role == "treated_from":
        cure = "Correct it, or if it means never treated, pass it as `never_treated`."
    else:
        cure = (
            f"Add the year if it lacks one, parse it with {source.text}.str.to_date(format), "
            f"or give the order yourself with {source.text}.cast(pl.Enum([...]))."
        )
    values = Offenders.from_names("value", len(unreadable), map(show, unreadable))
    raise PanelError(
        f"{source} has {values} that cannot be read as a period. {cure}", Code.UNREADABLE_VALUES
    )


def _common_order(spellings: dict[str, Spelling], texts: dict[Source, list[str]]) -> Order:
    """An order of day, month and year that all the texts allow. Any other must mean the same."""
    where = " and ".join(map(str, texts))
    misfits = {order: _first_misfit(spellings, order) for order in ORDERS}
    orders = [order for order in ORDERS if misfits[order] is None]
    if not orders:
        raise PanelError(
            f"The dates in {where} put day and month in different orders, as in "
            f"{show(misfits['month first'])} and {show(misfits['day first'])}. Parse each column "
            "first with .str.to_date, giving the format of that column.",
            Code.CONFLICTING_VALUES,
        )
    for text, spelling in spellings.items():
        meanings = {spelling.meanings[order] for order in orders}
        if len(meanings) > 1:
            raise PanelError(
                f"The dates in {where} are ambiguous as to day and month: {show(text)} could be "
                f"{' or '.join(orders)}. {_order_cure(spellings, texts, orders)}",
                Code.AMBIGUOUS_VALUES,
            )
    return orders[0]


def _first_misfit(spellings: dict[str, Spelling], order: Order) -> str | None:
    """A text that cannot be read in this order."""
    for text, spelling in spellings.items():
        if order not in spelling.meanings:
            return text
    return None


def _order_cure(
    spellings: dict[str, Spelling], texts: dict[Source, list[str]], orders: list[Order]
) -> str:
    """Rewrite the dates with the year first, which leaves their times and other words alone."""
    ambiguous = {text for text, spelling in spellings.items() if spelling.is_ambiguous}
    sources = [source for source, column in texts.items() if not ambiguous.isdisjoint(column)]
    if any(spelling.short_year for spelling in spellings.values()):
        layouts = {"month first": "%m-%d-%y", "day first": "%d-%m-%y", "year first": "%y-%m-%d"}
        template = ".str.replace_all('[/.]', '-').str.to_date('{}', strict=False)"
    else:
        layouts = {"month first": "$3-$1-$2", "day first": "$3-$2-$1"}
        template = r".str.replace(r'(\d+)\D+(\d+)\D+(\d{{4}})', '{}')"
    sentences = []
    for order in orders:
        method = template.format(layouts[order])
        arguments = ", ".join(f"{source.role}={source.text}{method}" for source in sources)
        sentences.append(f"For {order}, pass {arguments}.")
    return " ".join(sentences)


def _check_short_years(source: Source, moments: dict[str, Moment]) -> None:
    """Years 69 to 99 are taken for the 1900s, which cannot be trusted of a column this wide."""
    if not moments:
        return
    texts = _in_time_order(moments)
    first = texts[0]
    last = texts[-1]
    if moments[last].value - moments[first].value > _WIDEST_SHORT_YEARS:
        raise PanelError(
            f"{source} has two-digit years whose century is ambiguous, as in {show(first)} "
            f"and {show(last)}. Write the years in full.",
            Code.AMBIGUOUS_VALUES,
        )


def _check_year_or_day(
    source: Source, moments: dict[str, Moment], undecorate: Callable[[str], str]
) -> None:
    """Days that were misread as years would come out unevenly spaced."""
    if not moments or not all(could_be_a_day(undecorate(text)) for text in moments):
        return
    dates = (EPOCH + timedelta(days=moment.value // DAY) for moment in moments.values())
    months = sorted({date.year * 12 + date.month for date in dates})
    if len(set(steps_between(months))) > 1:
        example = next(iter(moments))
        raise PanelError(
            f"{source} is ambiguous: the number in {show(example)} could be a year or "
            "a day. Write the years in full, or parse the dates first.",
            Code.AMBIGUOUS_VALUES,
        )


def _check_rival_layouts(
    source: Source, moments: dict[str, Moment], undecorate: Callable[[str], str]
) -> None:
    """Refuse periods that another layout would put in another order, and more evenly."""
    if len(moments) <= 2:
        return
    texts = _in_time_order(moments)
    for layout in _RIVAL_LAYOUTS:
        rival_days = _read_as_days(map(undecorate, texts), layout)
        if rival_days is None or rival_days == sorted(rival_days):
            continue
        our_unevenness = _unevenness(moment.value for moment in moments.values())
        if _RIVAL_MARGIN * _unevenness(rival_days) < our_unevenness:
            raise PanelError(
                f"The order of {source} is ambiguous: {show(texts[0])} and {show(texts[-1])} would "
                "be its first and last periods, but the order would be different if the values are "
                f"dates in the format {layout}. Parse them first, with "
                f"{source.text}.str.to_date(format) or .cast(pl.Float64).",
                Code.AMBIGUOUS_VALUES,
            )


def _read_as_days(texts: Iterable[str], layout: str) -> list[int] | None:
    """None unless they all fit the layout."""
    dashed = (re.sub("[/. ]", "-", text) for text in texts)
    try:
        return [datetime.strptime(text, layout).toordinal() for text in dashed]
    except ValueError:
        return None


def _in_time_order(moments: dict[str, Moment]) -> list[str]:
    return sorted(moments, key=lambda text: moments[text].value)


def _unevenness(values: Iterable[float]) -> float:
    """The longest step, over the shortest."""
    steps = steps_between(sorted(values))
    return max(steps) / min(steps) if min(steps) else math.inf
