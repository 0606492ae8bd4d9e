"""Gather the parts of the page, fill in the template, and save it."""

import shutil
import uuid
from importlib.resources import files
from os import PathLike
from pathlib import Path

import jinja2
import polars as pl

from ..._common.errors import PanelError, counted, show
from ..._common.options import Column
from ..._common.version import __version__
from ..._fitting.registry import lookup
from ..._fitting.study import Study
from ..._tables.effects import Tabulator
from ..._tables.returns import returns
from ..answer import Fact, Spending, answer, why_no_total
from ..facts import count_left_out, count_treated, facts
from ..plot import Plots
from . import sections
from .checks import run_checks


def write_report(
    path: str | PathLike[str],
    study: Study,
    frame: pl.DataFrame,
    tabulator: Tabulator,
    *,
    title: str | None,
    spend: float | Column | None,
    value: float,
) -> None:
    """`frame` is the one that was fitted."""
    target = _target(path)
    problems = study.all_problems
    spending = None
    why_no_cost = "" if spend is None else why_no_total(study)
    if spend is not None and not why_no_cost:
        priced = returns(study, frame, tabulator, spend=spend, value=value, by=None)
        spending = Spending.from_returns(priced.table, value)
        problems += priced.problems

    overall = answer(study, spending)
    plots = Plots(study, tabulator, problems.extend)
    shown = [
        sections.over_time(study, plots),
        sections.breakdown(study, tabulator, plots, overall.scale),
    ]
    checks = run_checks(study, tabulator, overall.scale)
    problems += [problem for part in shown for problem in part.problems]
    problems += [problem for check in checks for problem in check.finding.problems]

    page = _template().render(
        title=title or f"The effect of treatment on {study.columns.outcome.name}",
        scope=_scope(study),
        answer=overall,
        why_no_cost=why_no_cost,
        sections=shown,
        checks=checks,
        warnings=list(dict.fromkeys(problem.message for problem in problems)),
        settings=[*_inputs(study), *overall.facts, *facts(study)],
        version=__version__,
    )
    _save(page, target)


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    return environment.from_string((files(__package__) / "page.html.jinja").read_text("utf-8"))


def _scope(study: Study) -> str:
    periods = study.periods
    units = counted(study.panel.units.ids.height, "unit")
    scope = (
        f"The data have {units}, {count_treated(study):,} of them treated, over "
        f"{counted(len(periods), 'period')} from {periods[0]} to {periods[-1]}."
    )
    if n_left_out := count_left_out(study):
        scope += f" The estimate leaves out {n_left_out:,} of those units; the warnings say why."
    return scope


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
