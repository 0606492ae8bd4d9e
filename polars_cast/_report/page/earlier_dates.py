"""The checks that look for an effect before there was any treatment."""

import numpy as np
import polars as pl

from ..._analyses.backtest import A_YEAR_BEFORE, JUST_BEFORE, backtest
from ..._analyses.placebo import placebo
from ..._common.errors import Findings, PanelError
from ..._fitting.registry import lookup
from ..._fitting.study import Study
from ..facts import count_treated
from ..numbers import rounded
from ..wording import capitalised
from .finding import Finding, Subject
from .tables import Row, Table, figure_cells, figure_header, figures, label

_PLACEBO_PERIODS = 3  # as in `Fit.placebo`
_THRESHOLD = 0.05
_DAYS_IN_YEARLY_PERIOD = 300  # at least
_CANNOT_JUDGE = "There are too few untreated {}, or they vary too little, to judge it."


def is_finer_than_a_year(study: Study) -> bool:
    """Where the periods are only numbered, the choice of estimator tells."""
    days = study.contents.spacing.days
    if days:
        return days < _DAYS_IN_YEARLY_PERIOD
    return lookup(study.options.estimator).find_season is not None


def check_backtests(subject: Subject) -> Finding:
    study, tabulator, by, scale, words = subject
    splits = tabulator.groups(by)
    results, problems = backtest(study, splits, scale)
    own = results[:, splits.table.width :]
    arms = results[:, : splits.table.width].rows() or [()] * own.height
    p_value = own["joint_p_value"][0]
    fails = p_value is not None and p_value < _THRESHOLD
    is_clear = (own["p_value"] < _THRESHOLD).fill_null(False) & fails
    rows = [
        Row(
            label=capitalised(f"arm {label(arm)}, {result['when']}" if arm else result["when"]),
            cells=figure_cells(figure),
            remark=f"{result['start']} to {result['end']}",
            flagged=flagged,
        )
        for arm, result, figure, flagged in zip(
            arms, own.iter_rows(named=True), figures(own, scale), is_clear, strict=True
        )
    ]
    table = Table(header=figure_header("When", scale, study.options.level), rows=rows)
    if p_value is None:
        return Finding(status="Not run", text=_CANNOT_JUDGE.format(words.units), table=table)

    table = table._replace(note=_odds(p_value))
    finding = Finding(status="Passed", text="The method finds no clear effect at those dates.")
    if fails:
        finding = _failed_backtest(subject, own.sort("p_value", nulls_last=True).row(0, named=True))
    occasions = set(own["when"])
    text = finding.text
    if A_YEAR_BEFORE not in occasions:
        text += (
            " The same dates a year before could not be checked, so a pattern that these "
            f"{words.units} show every year is not ruled out."
        )
    if JUST_BEFORE not in occasions:
        text += f" The {words.periods} just before {words.treatment} could not be checked."
    return finding._replace(text=text, table=table, problems=problems)


def _failed_backtest(subject: Subject, worst: dict[str, object]) -> Finding:
    words = subject.words
    columns = subject.study.columns
    return Finding(
        status="Failed",
        text=(
            f"The method finds an effect before {words.treatment} began, most clearly from "
            f"{worst['start']} to {worst['end']}. So something else may have caused part or all of "
            f"the result. If these {words.units} were in an earlier test, have its {words.periods} "
            "left out for them, and the result worked out again."
        ),
        for_analyst=(
            "To leave an earlier test out, make the outcome null in its units and periods, and fit "
            f"again: outcome=pl.when(~(in_its_units & {columns.time.code}.is_between(first, last)))"
            f".then({columns.outcome.code}). Keep the rows, and keep those periods in the controls."
        ),
    )


def check_placebo(subject: Subject) -> Finding:
    effects, problems = _longest_placebo(subject)
    return _judge_placebo(subject, effects)._replace(problems=problems)


def _longest_placebo(subject: Subject) -> Findings:
    for periods in range(_PLACEBO_PERIODS, 1, -1):
        try:
            return placebo(subject.tabulator, periods, subject.by, subject.scale)
        except PanelError:
            continue
    return placebo(subject.tabulator, 1, subject.by, subject.scale)


def _judge_placebo(subject: Subject, effects: pl.DataFrame) -> Finding:
    study, _, _, scale, words = subject
    placebos = figures(effects, scale)
    rows = []
    keys = effects[:, : effects.columns.index("n_cells")].rows()
    for (event_time, *arm), figure in zip(keys, placebos, strict=True):
        when = f"{words.count_periods(-event_time)} before"
        name = f"Arm {label(tuple(arm))}, {when}" if arm else when
        rows.append(Row(label=name, cells=figure_cells(figure)))
    table = Table(header=figure_header("When", scale, study.options.level), rows=rows)
    p_value = effects["joint_p_value"][0]
    if p_value is None:
        return Finding(status="Not run", text=_CANNOT_JUDGE.format(words.units), table=table)

    effect = subject.overall()
    mean_placebo = float(np.mean([figure.estimate for figure in placebos]))
    if p_value < _THRESHOLD:
        text = (
            f"The method finds an effect before {words.treatment} began, so something else may "
            "have caused part or all of the result."
        )
        finding = Finding(status="Failed", text=text)
    elif effect.excludes_zero and abs(mean_placebo) >= abs(effect.estimate):
        text = "The gap just before the start may be chance, but it is as large as the effect."
        finding = Finding(status="Failed", text=text)
    else:
        text = f"The method finds no clear effect before {words.treatment} began."
        finding = Finding(status="Passed", text=text)
    n_tested = effects.group_by(pl.nth(0)).agg(pl.sum("n_cells"))["n_cells"].to_numpy().max()
    if n_tested < count_treated(study):
        text += f" Some treated {words.units} have too little data to be tested."
    return finding._replace(text=text, table=table._replace(note=_odds(p_value)))


def _odds(p_value: float) -> str:
    how_often = "under 1%" if p_value < 0.01 else f"{rounded(100 * p_value, digits=2)}%"
    return f"Taken together, gaps like these would arise by chance {how_often} of the time."
