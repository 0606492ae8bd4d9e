"""Run the checks that suit the data, and say what each found."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import polars as pl

from ..._common.errors import Code, PanelError, counted
from ..._fitting.refit import refit
from ..._tables.suspects import suspect_table
from ..numbers import amount, rounded
from ..wording import capitalised
from .earlier_dates import check_backtests, check_placebo, is_finer_than_a_year
from .finding import Finding, Subject
from .other_ways import check_robustness
from .tables import Row, Table, label
from .words import supported

_MOST_SUSPECTS = 10
_EXCUSES_BY_CODE = {
    Code.TOO_LARGE_A_PANEL: "There are too many treated periods to work it out.",
    Code.NULL_VALUES: "It needs the size of each unit before treatment, and some are missing.",
    Code.TOO_LITTLE_HISTORY: "The data from before treatment are not enough to try it.",
}


class Check(NamedTuple):
    name: str
    method: str
    finding: Finding


def run_checks(subject: Subject) -> list[Check]:
    words = subject.words
    refusal = Finding(status="Not run", text="No range that tests an effect can be found.")
    try:
        tested = _with_robust_intervals(subject)
    except PanelError as error:
        tested = None
        refusal = refusal._replace(for_analyst=str(error))

    def attempt(name: str, check: Callable[[Subject], Finding], method: str) -> Check:
        try:
            finding = refusal if tested is None else check(tested)
        except PanelError as error:
            text = _EXCUSES_BY_CODE.get(error.problem.code, "There is no effect to check.")
            finding = Finding(status="Not run", text=text, for_analyst=str(error))
        return Check(name=name, method=method, finding=finding)

    checks = []
    if subject.study.options.inference != "robust":
        method = (
            "The effect is worked out again, with a range that allows for ordinary ups and downs. "
            "The checks below use such ranges too."
        )
        checks.append(attempt("Chance", _chance, method))
    if is_finer_than_a_year(subject.study):
        method = (
            f"The whole test is repeated in the same {words.units} at earlier dates, when nothing "
            "had happened. It should find no effect."
        )
        checks.append(attempt("Backtest", check_backtests, method))
    else:
        method = (
            f"The method is run as if {words.treatment} had begun a little earlier than it did. "
            "Nothing had happened yet, so it should find no effect."
        )
        checks.append(attempt("Placebo", check_placebo, method))
    method = (
        f"The effect is worked out again in other reasonable ways, and without the {words.units} "
        "that matter most. The conclusion should stay the same."
    )
    checks.append(attempt("Robustness", check_robustness, method))
    method = "The data are searched for values that look like outages or recording errors."
    return [*checks, Check(name="Suspect data", method=method, finding=_suspect_data(subject))]


def _with_robust_intervals(subject: Subject) -> Subject:
    """A check by the paper's intervals would fail by chance far too often."""
    study = subject.study
    if study.options.inference == "robust":
        return subject
    options = replace(study.options, inference="robust")
    study = replace(study, options=options, estimate=refit(study, lambda block: block, options))
    return subject._replace(study=study, tabulator=replace(subject.tabulator, fitted=study))


def _chance(subject: Subject) -> Finding:
    effect = subject.overall()
    if math.isnan(effect.lower):
        text = "No range that tests the effect can be given for this figure."
        return Finding(status="Failed", text=text)
    lead = f"Allowing for ordinary ups and downs, the effect is {supported(effect)}."
    if effect.excludes_zero:
        return Finding(status="Passed", text=f"{lead} That is more than chance would explain.")
    return Finding(status="Failed", text=f"{lead} That includes 0, so there may be no effect.")


def _suspect_data(subject: Subject) -> Finding:
    study = subject.study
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
    place = capitalised(f"{subject.words.unit} and {subject.words.period}")
    table = Table(header=[place, "Recorded", "Expected"], rows=rows, note=note)

    n_used = int(cells["treated"].sum()) if study.options.outliers == "drop" else cells.height
    lead = f"The search found {counted(cells.height, 'value')} far out of line"
    if not n_used:
        return Finding(status="Passed", text=f"{lead}, and the result uses none.", table=table)
    used = "" if n_used == cells.height else f", of which the result uses {n_used:,}"
    text = f"{lead}{used}. A single wrong value can change the result greatly."
    return Finding(status="Failed", text=text, table=table)
