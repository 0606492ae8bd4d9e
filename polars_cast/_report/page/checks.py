"""Run the checks of docs/intervals.md, "Can I trust this result?", and say what each found."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import polars as pl

from ..._analyses.placebo import placebo
from ..._analyses.robustness import robustness
from ..._common.errors import Code, Findings, PanelError, Problem, counted
from ..._common.options import Scale
from ..._fitting.refit import refit
from ..._fitting.study import Study
from ..._tables.effect_table import overall_effect
from ..._tables.effects import Tabulator
from ..._tables.labels import Splits
from ..._tables.suspects import suspect_table
from ..answer import figure_on_scale
from ..facts import count_treated
from ..numbers import Figure, amount, rounded
from ..wording import check_phrase
from .tables import Row, Table, figure_cells, figure_header, figures, label

_PLACEBO_PERIODS = 3  # as in `Fit.placebo`
_PLACEBO_THRESHOLD = 0.05
_BLUNTER = 1.5  # times the width of the fitted interval; a judgement
_MOST_SUSPECTS = 10
_EXCUSES_BY_CODE = {
    Code.TOO_LARGE_A_PANEL: "There are too many treated periods to work it out.",
    Code.NULL_VALUES: "It needs weights for the periods before treatment, and some are missing.",
}


class Finding(NamedTuple):
    status: Literal["Passed", "Failed", "Not run"]
    text: str
    table: Table | None = None
    error: str = ""  # for the analyst
    problems: Sequence[Problem] = ()


class Check(NamedTuple):
    name: str
    method: str
    finding: Finding


def run_checks(study: Study, tabulator: Tabulator, scale: Scale) -> list[Check]:
    checks = []
    refusal = Finding(status="Not run", text="No interval that tests an effect can be found.")
    try:
        tested = _with_robust_intervals(study)
    except PanelError as error:
        tested = None
        refusal = refusal._replace(error=str(error))

    def attempt(check: Callable[[Study], Finding], excuse: str) -> Finding:
        if tested is None:
            return refusal
        try:
            return check(tested)
        except PanelError as error:
            text = _EXCUSES_BY_CODE.get(error.problem.code, excuse)
            return Finding(status="Not run", text=text, error=str(error))

    no_effect = "There is no overall effect to check."
    if study.options.inference != "robust":
        checks.append(
            Check(
                name="Chance",
                method=(
                    "The effect is worked out again, with an interval that allows for ordinary ups "
                    "and downs. The checks below use such intervals too."
                ),
                finding=attempt(lambda tested: _chance(tested, scale), no_effect),
            )
        )
    placebo_check = Check(
        name="Placebo",
        method=(
            "The method is run as if treatment had begun a little earlier than it did. Nothing had "
            "happened yet, so it should find no effect."
        ),
        finding=attempt(
            lambda tested: _placebo(tested, tabulator, scale),
            "The data from before treatment are not enough to try it.",
        ),
    )
    robustness_check = Check(
        name="Robustness",
        method=(
            "The effect is worked out again in other reasonable ways, and without the units that "
            "matter most. The conclusion should stay the same."
        ),
        finding=attempt(lambda tested: _robustness(tested, scale), no_effect),
    )
    data_check = Check(
        name="Suspect data",
        method="The data are searched for values that look like outages or recording errors.",
        finding=_suspect_data(study),
    )
    return [*checks, placebo_check, robustness_check, data_check]


def _with_robust_intervals(study: Study) -> Study:
    """A check by the paper's intervals would fail by chance far too often."""
    if study.options.inference == "robust":
        return study
    options = replace(study.options, inference="robust")
    return replace(study, options=options, estimate=refit(study, lambda block: block, options))


def _overall(study: Study, scale: Scale) -> Figure:
    table = overall_effect(study.estimate.cells, scale, study.options)
    if table.is_empty:
        raise PanelError("No treated cell has an outcome and a weight.", Code.NO_CELL_TO_COUNT)
    return figure_on_scale(study, table.totals, scale)


def _chance(study: Study, scale: Scale) -> Finding:
    effect = _overall(study, scale)
    if math.isnan(effect.lower):
        return Finding(
            status="Failed",
            text="No interval that tests the effect can be given for this figure.",
        )
    lead = f"With an interval that allows for ordinary ups and downs, the effect is {effect}."
    if effect.excludes_zero:
        return Finding(status="Passed", text=f"{lead} That is more than chance would explain.")
    return Finding(status="Failed", text=f"{lead} That includes 0, so there may be no effect.")


def _longest_placebo(tabulator: Tabulator, scale: Scale) -> Findings:
    for periods in range(_PLACEBO_PERIODS, 1, -1):
        try:
            return placebo(tabulator, periods, None, scale)
        except PanelError:
            continue
    return placebo(tabulator, 1, None, scale)


def _placebo(study: Study, tabulator: Tabulator, scale: Scale) -> Finding:
    effects, problems = _longest_placebo(replace(tabulator, fitted=study), scale)
    return _judge_placebo(study, effects, scale)._replace(problems=problems)


def _judge_placebo(study: Study, effects: pl.DataFrame, scale: Scale) -> Finding:
    rows = [
        Row(label=f"{counted(-event_time, 'period')} before", cells=figure_cells(figure))
        for event_time, figure in zip(effects.to_series(0), figures(effects, scale), strict=True)
    ]
    table = Table(header=figure_header("When", scale, study.options.level), rows=rows)
    p_value = effects["joint_p_value"][0]
    if p_value is None:
        text = "There are too few untreated units, or they vary too little, to judge it."
        return Finding(status="Not run", text=text, table=table)

    how_often = "under 1%" if p_value < 0.01 else f"{rounded(100 * p_value, digits=2)}%"
    odds = f"Taken together, gaps like these would arise by chance {how_often} of the time."
    effect = _overall(study, scale)
    mean_placebo = float(np.mean([figure.estimate for figure in figures(effects, scale)]))
    if p_value < _PLACEBO_THRESHOLD:
        text = (
            "The method finds an effect before treatment began, so something else may have caused "
            "part or all of the result."
        )
        finding = Finding(status="Failed", text=text)
    elif effect.excludes_zero and abs(mean_placebo) >= abs(effect.estimate):
        text = "The gap just before treatment may be chance, but it is as large as the effect."
        finding = Finding(status="Failed", text=text)
    else:
        text = "The method finds no clear effect before treatment began."
        finding = Finding(status="Passed", text=text)
    if effects["n_cells"].to_numpy().max() < count_treated(study):
        text += " Some treated units have too little data to be tested."
    return finding._replace(text=text, table=table._replace(note=odds))


def _robustness(study: Study, scale: Scale) -> Finding:
    results, problems = robustness(study, scale, Splits.none(), progress=False)
    return _judge_robustness(study, results, scale)._replace(problems=problems)


def _judge_robustness(study: Study, results: pl.DataFrame, scale: Scale) -> Finding:
    effects = figures(results, scale)
    rows = []
    changes = []
    for result, effect in zip(results.iter_rows(named=True), effects, strict=True):
        change = _change(effects[0], effect)
        changes.append(change)
        is_blunter = _is_only_blunter(effects[0], effect)
        note = "Agrees, but is less exact" if is_blunter else result["error"] or ""
        rows.append(
            Row(
                label=check_phrase(result),
                cells=figure_cells(effect),
                remark=change.capitalize() or note,
                flagged=bool(change),
            )
        )
    note = (
        "An estimator is a method. A factor is a pattern over time that the units share. A control "
        "is an untreated unit, used for comparison."
    )
    table = Table(header=figure_header("Way", scale, study.options.level), rows=rows, note=note)

    n_run = sum(not math.isnan(effect.estimate) for effect in effects[1:])
    if not n_run:
        return Finding(status="Not run", text="No other way gives a result.", table=table)
    ways = counted(n_run, "other way")
    clauses = [
        f"{change} in {changes.count(change)} of {ways}"
        for change in dict.fromkeys(changes)
        if change
    ]
    if clauses:
        text = f"The conclusion depends on how it is worked out: {', and '.join(clauses)}."
        return Finding(status="Failed", text=text, table=table)
    text = f"The conclusion is the same in {ways}."
    if n_without_result := len(effects) - 1 - n_run:
        text += f" Another {n_without_result} gave no result."
    return Finding(status="Passed", text=text, table=table)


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


def _suspect_data(study: Study) -> Finding:
    # Under names of ours, since the user's may be those of other columns.
    ids = study.panel.units.ids
    ids = ids.rename({name: f"id {i}" for i, name in enumerate(ids.columns)})
    cells = suspect_table(study.screening, ids, study.periods.alias("period"), study.unscreened)
    if cells.is_empty():
        return Finding(status="Passed", text="No value is far out of line.")

    distance = (pl.col("outcome") - pl.col("expected").fill_null(0)).abs()
    worst = cells.sort(distance, descending=True, maintain_order=True).head(_MOST_SUSPECTS)
    rows = [
        Row(
            label=f"{label(tuple(cell[name] for name in ids.columns))}, {cell['period']}",
            cells=[
                amount(float(f"{cell['outcome']:.7g}")),
                "" if cell["expected"] is None else rounded(cell["expected"]),
            ],
            remark="During treatment" if cell["treated"] else "",
        )
        for cell in worst.iter_rows(named=True)
    ]
    note = f"These are the {worst.height} furthest out." if worst.height < cells.height else ""
    table = Table(header=["Unit and period", "Recorded", "Expected"], rows=rows, note=note)

    n_used = int(cells["treated"].sum()) if study.options.outliers == "drop" else cells.height
    lead = f"The search found {counted(cells.height, 'value')} far out of line"
    if not n_used:
        return Finding(status="Passed", text=f"{lead}, and the result uses none.", table=table)
    used = "" if n_used == cells.height else f", of which the result uses {n_used:,}"
    text = f"{lead}{used}. A single wrong value can change the result greatly."
    return Finding(status="Failed", text=text, table=table)
