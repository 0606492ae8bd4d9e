"""Gather a fit's warnings, and word those about its units and cells."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from .._common.errors import MOST_EXAMPLES, Offenders, counted, show
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Blocks, add_up
from .._core.estimate import Estimate
from .._core.outliers import Screen
from .._panel.reading import Reading
from .._panel.roster import Roster, Status
from .._panel.values.columns import Columns
from .._panel.values.ids import name_units
from .cautions import cautions
from .estimation import too_few


@dataclass(frozen=True)
class WildCells:
    covariate: int | None  # None for the outcome
    count: int
    first: list[tuple[str, int, float]]  # by unit, period and value

    @staticmethod
    def of(roster: Roster, blocks: Blocks, screen: Screen) -> "WildCells":
        unit, period, value = map(np.concatenate, zip(*blocks.total(screen), strict=True))
        first = np.lexsort([period, unit, -np.abs(value)])[:MOST_EXAMPLES]
        named = [(show(roster.ids.row(int(unit[i]))), int(period[i]), value[i]) for i in first]
        return WildCells(screen.covariate, len(value), named)

    def __add__(self, other: "WildCells") -> "WildCells":
        first = sorted(self.first + other.first, key=lambda cell: -abs(cell[2]))
        return WildCells(self.covariate, self.count + other.count, first[:MOST_EXAMPLES])

    def note(self, columns: Columns, periods: pl.Series) -> tuple[str, str]:
        source = columns.outcome if self.covariate is None else columns.covariates[self.covariate]
        cells = (f"{unit} in {periods[t]}: {value:.7g}" for unit, t, value in self.first)
        return f"wild {source.key}", (
            f"{source} has {Offenders.of('cell', self.count, cells)} far out of line. "
            "One such value can decide an effect. They are used as they are: correct a "
            "slip, and make a code for missing null, as in "
            f"{source.role}={source.code}.replace({float(self.first[0][2])!r}, None)."
        )


@dataclass(frozen=True)
class UnitFindings:
    """Findings about the units of a panel, or of a part of one; parts add up."""

    units: dict[Status, Offenders]
    filled_cells: int
    wild: tuple[WildCells, ...]

    @staticmethod
    def of(roster: Roster, status: Ints, blocks: Blocks, screens: list[Screen]) -> "UnitFindings":
        found = {
            Status(int(code)): name_units(roster.ids, np.flatnonzero(status == code))
            for code in np.bincount(status).nonzero()[0]
            if code != Status.USED
        }
        wild = tuple(WildCells.of(roster, blocks, screen) for screen in screens)
        return UnitFindings(found, int(roster.gaps[status == Status.FILLED].sum()), wild)

    def __add__(self, other: "UnitFindings") -> "UnitFindings":
        units = {
            status: add_up(part[status] for part in (self.units, other.units) if status in part)
            for status in sorted(self.units | other.units)
        }
        filled = self.filled_cells + other.filled_cells
        return UnitFindings(units, filled, add_up([self.wild, other.wild]))


def notes(
    reading: Reading, present: Ints, options: Options, estimate: Estimate, findings: UnitFindings
) -> dict[str, str]:
    """One message for each cause. `present` lists the calendar's periods that the panel has."""
    columns, calendar = reading.columns, reading.calendar
    rank, treatment, outcome = estimate.too_few_periods, columns.treatment, columns.outcome
    lower = "A lower `rank` may keep them." if rank > 1 else "They need more history."
    always = {
        "treated_from": "If the value is a code for never treated, pass it as `never_treated`.",
    }.get(treatment.role, "They need untreated periods.")
    wording = {
        Status.FILLED: (
            f"{outcome} is missing in {counted(findings.filled_cells, 'untreated cell')} of",
            "They were filled from the low-rank fit, and the standard errors allow for it. "
            'Pass missing="drop" or "raise" to do otherwise.',
        ),
        Status.ALWAYS_TREATED: (
            f"{treatment} leaves no untreated period to",
            f"Always-treated units are left out, with null effects. {always}",
        ),
        Status.FEW_PRE_PERIODS: (
            f"{treatment} leaves {too_few('pre-periods', rank, options)} to",
            f"They are left out, with null effects. {lower}",
        ),
        Status.DROPPED: (
            f"{outcome} is missing in untreated periods of",
            'They were dropped, with null effects. Pass missing="fill" to keep them.',
        ),
        Status.TOO_SPARSE: (
            f"{outcome} has {too_few('untreated values', rank, options)} for",
            f"They are too sparse to fill and are left out, with null effects. {lower}",
        ),
    }
    found = {
        status.name: f"{wording[status][0]} {units}. {wording[status][1]}"
        for status, units in findings.units.items()
    }
    periods = calendar.labels if len(present) == len(calendar.labels) else calendar.labels[present]
    found |= dict(cells.note(columns, periods) for cells in findings.wild if cells.count)
    if soon := calendar.dates_soon_after(present, options.anticipation):
        found["anticipation"] = (
            f"{treatment} has {Offenders.of('value', len(soon), soon)} just after the last period. "
            "Those units count as never treated, so `anticipation` does not apply to them. If they "
            "anticipate too, move `treated_from` earlier instead; if the value is a code for never "
            "treated, pass it as `never_treated`."
        )
    return found | dict(cautions(reading, periods, options, estimate))
