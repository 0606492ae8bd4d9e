"""Issues with a panel's units: those that are filled in or left out, and their absent rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._common.errors import Issue, Offenders, counted
from ..._common.options import Options
from ..._core.blocks.arrays import Ints
from ..._core.blocks.block import add_up
from ..._panel.units import Status, UnitTable
from ..._panel.values.columns import Columns
from ..._panel.values.ids import name_units
from ..registry import lookup

_SMALL_COUNT = 5  # a file whose least count is this or less would be expected to hold a 0


@dataclass(frozen=True)
class UnitFindings:
    """Findings about the units of a panel, or of a part of one; parts add up."""

    units: dict[Status, Offenders]
    filled_cells: int
    treated_gaps: int
    with_treated_gaps: Offenders
    hidden_launches: Offenders
    least_count: float  # as in `UnitTable`

    @staticmethod
    def gather(unit_table: UnitTable, status: Ints) -> "UnitFindings":
        units = {
            Status(int(code)): name_units(unit_table.ids, np.flatnonzero(status == code))
            for code in np.bincount(status).nonzero()[0]
            if code not in (Status.USED, Status.REDUNDANT)
        }
        used = status <= Status.FILLED
        treated_gaps = unit_table.treated_gaps * used
        return UnitFindings(
            units=units,
            filled_cells=int(unit_table.gaps[status == Status.FILLED].sum()),
            treated_gaps=int(treated_gaps.sum()),
            with_treated_gaps=name_units(unit_table.ids, np.flatnonzero(treated_gaps)),
            hidden_launches=name_units(
                unit_table.ids, np.flatnonzero(unit_table.hidden_launch & used)
            ),
            least_count=float(unit_table.least_count.min()),
        )

    def __add__(self, other: "UnitFindings") -> "UnitFindings":
        units = {
            status: add_up(part[status] for part in (self.units, other.units) if status in part)
            for status in sorted(self.units | other.units)
        }
        return UnitFindings(
            units=units,
            filled_cells=self.filled_cells + other.filled_cells,
            treated_gaps=self.treated_gaps + other.treated_gaps,
            with_treated_gaps=self.with_treated_gaps + other.with_treated_gaps,
            hidden_launches=self.hidden_launches + other.hidden_launches,
            least_count=min(self.least_count, other.least_count),
        )


def unit_issues(
    findings: UnitFindings, columns: Columns, options: Options, n_pre_to_exceed: int
) -> Iterator[Issue]:
    for status in findings.units:
        message = _status_message(status, findings, columns, options, n_pre_to_exceed)
        yield Issue(status.name, message)
    yield from _absent_rows(findings, columns)


def _status_message(
    status: Status, findings: UnitFindings, columns: Columns, options: Options, limit: int
) -> str:
    units = findings.units[status]
    limits = lookup(options.estimator).limits
    need_less = (
        "A lower `rank` may keep them." if limit > 1 else "To keep them, add earlier outcomes."
    )
    match status:
        case Status.FILLED:
            cells = counted(findings.filled_cells, "untreated cell")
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


def _absent_rows(findings: UnitFindings, columns: Columns) -> Iterator[Issue]:
    is_plan = columns.treatment.role == "test"  # in which nothing is treated yet
    if findings.treated_gaps and not is_plan:
        yield Issue(
            "treated gaps",
            f"{columns.outcome} is missing in {counted(findings.treated_gaps, 'treated cell')} of "
            f"{findings.with_treated_gaps}. Those cells are left out of every effect, so a total "
            "covers only the other cells. Add the missing outcomes, or if an absent row means an "
            'outcome of 0, pass missing="zero".',
        )
    if 1 <= findings.least_count <= _SMALL_COUNT:
        yield Issue(
            "absent zeros",
            f"{columns.outcome} looks like a count that is never 0, and some units lack rows for "
            "some periods. If a period with nothing to count has no row, the estimates are biased, "
            "because only the higher outcomes are seen. If an absent row means a count of 0, pass "
            'missing="zero".',
        )
    if findings.hidden_launches.count:
        yield Issue(
            "hidden launch",
            f"{columns.treatment} does not show exactly when treatment began for "
            f"{findings.hidden_launches}, because there is no row for the period before the first "
            "treated row. The fit assumes that this period was untreated. To remove the doubt, "
            "give each unit's first treated period in `treated_from` instead.",
        )
