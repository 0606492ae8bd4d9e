"""The check that works the effect out again in other ways."""

import math
from collections.abc import Iterator
from itertools import count

import polars as pl

from ..._analyses.robustness import COLUMNS, robustness
from ..._common.errors import counted
from ..numbers import Figure
from ..wording import capitalised, check_phrase
from .finding import Finding, Subject
from .tables import Row, Table, figure_cells, figure_header, figures, label

_BLUNTER = 1.5  # times the width of the fitted interval; a judgement
_AS_FITTED = "as fitted"


def check_robustness(subject: Subject) -> Finding:
    study, tabulator, by, scale, _ = subject
    results, problems = robustness(study, scale, tabulator.groups(by), progress=False)
    checks = results[:, -len(COLUMNS) :]
    arms = results[:, : -len(COLUMNS)].rows() or [()] * checks.height
    effects = figures(checks, scale)
    names, legend = _plain_names(subject, checks)

    rows = []
    changes = []  # of the other ways that give a result
    fitted = effects[0]
    for arm, check, name, effect in zip(arms, checks["check"], names, effects, strict=True):
        if check == _AS_FITTED:  # with which each arm's rows begin
            fitted = effect
        change = _change(fitted, effect)
        if check != _AS_FITTED and not math.isnan(effect.estimate):
            changes.append(change)
        note = "Agrees, but is less exact" if _is_only_blunter(fitted, effect) else ""
        row = Row(
            label=capitalised(f"arm {label(arm)}, {name}" if arm else name),
            cells=figure_cells(effect),
            remark=change.capitalize() or note,
            flagged=bool(change),
        )
        rows.append(row)
    table = Table(header=figure_header("Way", scale, study.options.level), rows=rows)
    n_without_result = int((checks["check"] != _AS_FITTED).sum()) - len(changes)
    finding = _judge(changes, n_without_result)
    return finding._replace(table=table, for_analyst=legend, problems=problems)


def _plain_names(subject: Subject, checks: pl.DataFrame) -> tuple[list[str], str]:
    """One for each row; and what they stand for, for the analyst."""
    words = subject.words
    numbers: Iterator[int] = count(1)
    by_check = {_AS_FITTED: "as reported"}
    legend = []
    for row in checks.unique("check", keep="first", maintain_order=True).iter_rows(named=True):
        check = row["check"]
        if check.startswith("without "):
            name = check.replace("treated unit", f"treated {words.unit}", 1)
            by_check[check] = name.replace("without control", f"without untreated {words.unit}", 1)
        elif check != _AS_FITTED:
            by_check[check] = f"other method {next(numbers)}"
            legend.append(f"{capitalised(by_check[check])}: {check_phrase(row)}.")
        if row["error"]:
            legend.append(f"{capitalised(by_check[check])} gave no result. {row['error']}")
    return [by_check[check] for check in checks["check"]], " ".join(legend)


def _judge(changes: list[str], n_without_result: int) -> Finding:
    if not changes:
        return Finding(status="Not run", text="No other way gives a result.")
    ways = counted(len(changes), "other way")
    clauses = [
        f"{change} in {changes.count(change)} of {ways}"
        for change in dict.fromkeys(changes)
        if change
    ]
    if clauses:
        text = f"The conclusion depends on how it is worked out: {', and '.join(clauses)}."
        return Finding(status="Failed", text=text)
    text = f"The conclusion is the same in {ways}."
    if n_without_result:
        text += f" Another {n_without_result} gave no result."
    return Finding(status="Passed", text=text)


def _change(fitted: Figure, other: Figure) -> str:
    """How the conclusion differs, if it does."""
    if math.isnan(other.estimate):
        return ""
    if not fitted.excludes_zero:  # then it has no direction to reverse
        return "a clear effect appears" if other.excludes_zero else ""
    if fitted.estimate * other.estimate < 0:
        return "the direction reverses"
    if other.excludes_zero or _is_only_blunter(fitted, other):
        return ""
    return "the effect is no longer clear"


def _is_only_blunter(fitted: Figure, other: Figure) -> bool:
    """A far less exact method that gives much the same estimate is no evidence against it."""
    agrees = fitted.excludes_zero and fitted.lower <= other.estimate <= fitted.upper
    return agrees and other.upper - other.lower > _BLUNTER * (fitted.upper - fitted.lower)
