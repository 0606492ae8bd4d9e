"""Gather the parts of the page, fill in the template, and save it."""

import shutil
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import jinja2
import polars as pl

from ..._common.errors import PanelError, Problem, show
from ..._common.options import ColumnList, Outlay
from ..._common.version import __version__
from ..._fitting.registry import lookup
from ..._fitting.study import Study
from ..._panel.values.columns import listed
from ..._tables.cooldown import cooldown_problems, with_cooldown
from ..._tables.effects import Tabulator
from ..._tables.returns import returns
from ..answer import Answer, Fact, answer, why_no_total
from ..facts import count_left_out, count_treated, facts
from ..plot import Plots
from . import sections
from .arms import Arms
from .checks import run_checks
from .decision import Decision, Judge
from .finding import Subject
from .problems import in_plain_words
from .words import Words


@dataclass(frozen=True, kw_only=True)
class Order:
    """The arguments that say what the page is about."""

    title: str | None
    outlay: Outlay | None
    has_value: bool  # whether the user gave one, so that the spend can be judged
    by: ColumnList | None
    cooldown: int
    currency: str | None
    treatment: str | None


class _Priced(NamedTuple):
    """The tables of `returns`, where the page has them."""

    whole: pl.DataFrame | None
    by_arm: pl.DataFrame | None
    problems: list[Problem]


def write_report(
    path: str | PathLike[str], study: Study, frame: pl.DataFrame, tabulator: Tabulator, order: Order
) -> None:
    """`frame` is the one that was fitted."""
    target = _target(path)
    priced = _price(study, frame, tabulator, order)
    problems = [*study.all_problems, *priced.problems]
    study, tabulator = with_cooldown(study, tabulator, order.cooldown)
    overall = answer(study)
    words = Words.choose(study, treatment=order.treatment, currency=order.currency)
    subject = Subject(
        study=study, tabulator=tabulator, by=order.by, scale=overall.scale, words=words
    )
    arms = None
    if listed(order.by) and overall.has_effect:
        arms = Arms.gather(study, tabulator.groups(order.by), overall.scale, priced.by_arm)

    checks = run_checks(subject)
    value = 1.0 if order.outlay is None else float(order.outlay.value)
    judge = Judge(
        words=words,
        value=value if order.has_value else None,
        is_tested=study.options.inference == "robust",
        is_doubted=any(check.finding.status == "Failed" for check in checks),
    )
    plots = Plots(study, tabulator, problems.extend)
    shown = [sections.over_time(subject, plots), sections.breakdown(subject, plots)]
    comparisons = []
    if arms is not None:
        level = study.options.level
        in_effect = arms.in_effect(level)
        comparisons = judge.compare(in_effect, arms.in_return(level, value))
        if len(in_effect) > 1:
            shown.insert(1, sections.between_arms(judge, in_effect, level))
    problems += [problem for part in shown for problem in part.problems]
    problems += [problem for check in checks for problem in check.finding.problems]

    page = _template().render(
        title=order.title or f"The effect of {words.treatment} on {words.outcome}",
        decision=_decision(subject, judge, overall, priced.whole),
        arms=[] if arms is None else [judge.decide(arm) for arm in arms.each],
        comparisons=comparisons,
        caveat=overall.caveat,
        why_no_cost="" if order.outlay is None else why_no_total(study),
        notes=[*_scope(study, words, order.cooldown), *overall.remarks],
        sections=shown,
        checks=checks,
        problems=in_plain_words(problems, words),
        warnings=list(dict.fromkeys(problem.message for problem in problems)),
        settings=[Fact("Result", overall.text()), *_inputs(study), *overall.facts, *facts(study)],
        version=__version__,
    )
    _save(page, target)


def _price(study: Study, frame: pl.DataFrame, tabulator: Tabulator, order: Order) -> _Priced:
    if order.outlay is None or why_no_total(study):
        problems = list(cooldown_problems(study, order.cooldown))
        return _Priced(whole=None, by_arm=None, problems=problems)
    price = partial(returns, study, frame, tabulator, order.outlay, cooldown=order.cooldown)
    whole = price(by=None)
    if not listed(order.by):
        return _Priced(whole=whole.table, by_arm=None, problems=whole.problems)
    by_arm = price(by=order.by)
    problems = [*whole.problems, *by_arm.problems]
    return _Priced(whole=whole.table, by_arm=by_arm.table, problems=problems)


def _decision(
    subject: Subject, judge: Judge, overall: Answer, priced: pl.DataFrame | None
) -> Decision:
    if not overall.has_effect:
        return Decision(verdict=overall.headline, reasons=[])
    whole = Arms.gather(subject.study, subject.tabulator.groups(None), subject.scale, priced)
    return judge.decide(whole.each[0])


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((files(__package__) / "page.html.jinja").read_text("utf-8"))


def _scope(study: Study, words: Words, cooldown: int) -> Iterator[str]:
    periods = study.periods
    yield (
        "Brackets hold the range of figures that fit the data, with "
        f"{100 * study.options.level:g}% confidence. A change is measured against what would have "
        f"happened without {words.treatment}."
    )
    yield (
        f"The data have {words.count_units(study.panel.units.ids.height)}, "
        f"{count_treated(study):,} of them treated, over {words.count_periods(len(periods))} from "
        f"{periods[0]} to {periods[-1]}."
    )
    if cooldown:
        yield f"The result includes {words.count_periods(cooldown)} after {words.treatment} ended."
    if study.options.anticipation:
        before = words.count_periods(study.options.anticipation)
        yield f"The result includes {before} before {words.treatment} began."
    if study.columns.weights is not None:
        yield f"Each {words.unit} counts in proportion to {study.columns.weights.name}."
    if n_left_out := count_left_out(study):
        yield f"The estimate leaves out {words.count_units(n_left_out)}; the warnings say why."


def _inputs(study: Study) -> list[Fact]:
    """What the display leaves unsaid, since its reader has just made the call."""
    options = study.options
    columns = ", ".join(f"{source.role}={show(source.name)}" for source in study.columns.sources)
    names = ("level", "anticipation", "never_treated", "missing", "outliers", "logged", "exits")
    return [
        Fact("Estimator", f'{lookup(options.estimator).title}, estimator="{options.estimator}"'),
        Fact("Columns", columns),
        Fact("Options", ", ".join(f"{name}={getattr(options, name)!r}" for name in names)),
    ]


def _target(path: str | PathLike[str]) -> Path:
    """Checked first, since the checks may take minutes."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise PanelError(f"`path` is in a folder that does not exist. Create {target.parent}.")
    if target.exists() and not target.is_file():
        raise PanelError(f'`path` must name a file, such as "result.html"; {target} is not one.')
    return target


def _save(page: str, target: Path) -> None:
    """By way of a draft beside it, so that a failure leaves any earlier file whole."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_text(page, encoding="utf-8", errors="replace")
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
