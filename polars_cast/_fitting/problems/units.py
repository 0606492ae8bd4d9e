"""Problems with a panel's units: those that are filled in or left out, and their absent rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, Offenders, Problem, counted
from ..._common.options import Options
from ..._core.blocks.arrays import Bools, Ints
from ..._panel.units import Status, UnitTable
from ..._panel.values.columns import Columns
from ..._panel.values.ids import name_units, name_units_from
from ..registry import lookup

_SMALL_COUNT = 5  # a file whose least count is this or less would be expected to hold a 0
_CODES = {
    Status.FILLED: Code.FILLED_GAPS,
    Status.ALWAYS_TREATED: Code.ALWAYS_TREATED,
    Status.FEW_PRE_PERIODS: Code.FEW_PRE_PERIODS,
    Status.DROPPED: Code.DROPPED_UNITS,
    Status.TOO_SPARSE: Code.SPARSE_UNITS,
    Status.IDLE: Code.IDLE_CONTROLS,
}


class UnitFindings(NamedTuple):
    """Findings about the units of a panel, or of a part of one; parts add up."""

    units: tuple[Offenders, ...]  # for each status in `_CODES`
    filled_cells: int
    treated_gaps: int
    with_treated_gaps: Offenders
    hidden_launches: Offenders
    least_counts: list[float]  # of each part, as in `UnitTable`

    @staticmethod
    def gather(unit_table: UnitTable, status: Ints, periods: pl.Series) -> "UnitFindings":
        def name(chosen: Bools, first_period: Ints | None) -> Offenders:
            units = np.flatnonzero(chosen)
            if first_period is None:
                return name_units(unit_table.ids, units)
            return name_units_from(unit_table.ids, units, first_period[units], periods)

        units = []
        for each in _CODES:
            is_for_gaps = each in (Status.FILLED, Status.DROPPED, Status.TOO_SPARSE)
            units.append(name(status == each, unit_table.first_gap if is_for_gaps else None))
        used = status <= Status.FILLED
        treated_gaps = unit_table.treated_gaps * used
        return UnitFindings(
            units=tuple(units),
            filled_cells=int(unit_table.gaps[status == Status.FILLED].sum()),
            treated_gaps=int(treated_gaps.sum()),
            with_treated_gaps=name(treated_gaps > 0, unit_table.first_treated_gap),
            hidden_launches=name(unit_table.hidden_launch & used, unit_table.adoption - 1),
            least_counts=[float(unit_table.least_count.min())],
        )


def unit_problems(
    findings: UnitFindings, columns: Columns, options: Options, n_pre_to_exceed: int
) -> Iterator[Problem]:
    for status, units in zip(_CODES, findings.units, strict=True):
        if units.count:
            message = _status_message(
                status, units, findings.filled_cells, columns, options, n_pre_to_exceed
            )
            yield Problem(_CODES[status], message, units)
    yield from _absent_rows(findings, columns)


def _status_message(
    status: Status, units: Offenders, n_filled: int, columns: Columns, options: Options, limit: int
) -> str:
    limits = lookup(options.estimator).limits
    need_less = (
        "A lower `rank` may keep them." if limit > 1 else "To keep them, add earlier outcomes."
    )
    match status:
        case Status.FILLED:
            cells = counted(n_filled, "untreated cell")
            return (
                f"{columns.outcome} is missing in {cells} of {units}. Those cells were filled from "
                "the low-rank fit, and the standard errors allow for the filling. Pass "
                'missing="drop" to leave those units out instead, or missing="raise" to get an '
                "error."
            )
        case Status.ALWAYS_TREATED:
            cure = "To estimate their effects, add periods from before their treatment began."
            if columns.treatment.role == "treated_from":
                cure = "If the value is a code for never treated, pass it as `never_treated`."
            return (
                f"According to {columns.treatment}, there is no untreated period for {units}. "
                f"Always-treated units are left out, with null effects. {cure}"
            )
        case Status.FEW_PRE_PERIODS:
            return (
                f"According to {columns.treatment}, there are "
                f"{limits.too_few('pre-periods', limit)} for {units}. Those units are left out, "
                f"with null effects. {need_less}"
            )
        case Status.DROPPED:
            return (
                f"{columns.outcome} is missing in untreated periods of {units}. Those units were "
                'dropped, with null effects. Pass missing="fill" to keep them.'
            )
        case Status.IDLE:
            return (
                f"The controls include {units} whose {columns.outcome} has only a few stray rows, "
                "ends before treatment begins, or is missing or 0 until then. Such a control tells "
                "nothing about the treated periods, so the fit leaves it out. If its name is "
                "mistyped, correct the name. Otherwise, filter it out of the frame."
            )
        case _:
            return (
                f"{columns.outcome} has {limits.too_few('untreated values', limit)} for {units}. "
                "Those units are too sparse to fill, so they are left out, with null effects. "
                f"{need_less}"
            )


def _absent_rows(findings: UnitFindings, columns: Columns) -> Iterator[Problem]:
    is_plan = columns.treatment.role == "test"  # in which nothing is treated yet
    if findings.treated_gaps and not is_plan:
        yield Problem(
            Code.TREATED_GAPS,
            f"{columns.outcome} is missing in {counted(findings.treated_gaps, 'treated cell')} of "
            f"{findings.with_treated_gaps}. Those cells are left out of every effect, so a total "
            "covers only the other cells. Add the missing outcomes, or if an absent row means an "
            'outcome of 0, pass missing="zero".',
            findings.with_treated_gaps,
        )
    if 1 <= min(findings.least_counts) <= _SMALL_COUNT:
        yield Problem(
            Code.ABSENT_ZEROS,
            f"{columns.outcome} looks like a count that is never 0, and some units lack rows for "
            "some periods. If a period with nothing to count has no row, the estimates are biased, "
            "because only the higher outcomes are seen. If an absent row means a count of 0, pass "
            'missing="zero".',
        )
    if findings.hidden_launches.count:
        yield Problem(
            Code.HIDDEN_LAUNCH,
            f"{columns.treatment} does not show exactly when treatment began for "
            f"{findings.hidden_launches}, because there is no row for the period before the first "
            "treated row. The fit assumes that this period was untreated. To remove the doubt, "
            "give each unit's first treated period in `treated_from` instead.",
            findings.hidden_launches,
        )
