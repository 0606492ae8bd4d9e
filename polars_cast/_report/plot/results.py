"""A group's overall effect, as a chart of its paths states it."""

from typing import NamedTuple

import numpy as np

from ..._common.errors import PanelError
from ..._common.options import Request
from ..._fitting.study import Study
from ..._tables.effect_table import EffectTable, on_scale, tabulate
from ..._tables.labels import Splits, rows_of_split
from ..._tables.logarithms import logarithm_problems
from ..numbers import number, percent
from . import style


class Result(NamedTuple):
    name: str  # of the effect
    effect: str  # with its interval; or why there is none
    lift: str = ""  # a sentence, if there is a lift

    @property
    def lines(self) -> list[str]:
        return [line for line in (f"{self.name}: {self.effect}", self.lift) if line]


def overall_results(study: Study, splits: Splits, labels: list[int]) -> list[Result]:
    """For each of these groups, with any weights."""
    cells = splits.cells(study.estimate)
    request = Request(per="overall", scale="weighted_mean")
    name = "Weighted mean effect" if study.columns.weights else "Mean effect"
    try:
        table = tabulate(cells, request, study.options, n_splits=splits.n_labels)
    except PanelError:  # too many periods for their covariance
        return [Result(name=name, effect="too many periods for an overall interval")] * len(labels)
    return [_result(study, name, rows_of_split(table, label)) for label in labels]


def _result(study: Study, name: str, row: EffectTable) -> Result:
    if row.is_empty:
        return Result(name=name, effect="not estimated")
    statistics = row.statistics
    ends = f"{number(statistics.lower.item())} to {number(statistics.upper.item())}"
    effect = f"{number(statistics.effect.item())} ({style.interval_name(study.options)} {ends})"

    lift = on_scale(row.totals, "lift", logged=study.options.logged)
    if np.isnan(lift.effect.item()) or not _lift_is_meant(study):
        return Result(name=name, effect=effect)
    lift_name = "Lift, with the logarithm undone" if study.options.logged else "Lift"
    ends = f"{percent(lift.lower.item())} to {percent(lift.upper.item())}"
    return Result(
        name=name, effect=effect, lift=f"{lift_name}: {percent(lift.effect.item())} ({ends})"
    )


def _lift_is_meant(study: Study) -> bool:
    """Nobody asked for it, so it is held back if it might be a share of a logarithm."""
    outcome = study.columns.outcome
    if logarithm_problems(outcome, study.options, "lift"):
        return False
    return study.options.logged or outcome.column is not None
