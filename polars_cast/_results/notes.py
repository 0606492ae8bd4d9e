"""Tell the user what an estimate filled in, left out, or could not do at all."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from .._common.errors import MOST_EXAMPLES, Offenders, counted, show
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Blocks, add_up
from .._core.estimate import Estimate
from .._core.fill import MOST_STEPS
from .._core.outliers import Screen
from .._panel.groups import Group
from .._panel.reading import Reading
from .._panel.roster import Roster, Status
from .._panel.values.columns import Columns
from .._panel.values.ids import name_units
from .estimation import too_few, unseen


@dataclass(frozen=True)
class UnitFindings:
    """Findings about the units of a panel, or of a part of one; parts add up."""

    units: dict[Status, Offenders]
    filled_cells: int
    wild_cells: int
    wildest: list[tuple[str, int, float]]  # the first few, by unit, period and value

    @staticmethod
    def of(roster: Roster, status: Ints, blocks: Blocks, screen: Screen | None) -> "UnitFindings":
        found = {
            Status(code): name_units(roster.ids, np.flatnonzero(status == code))
            for code in np.unique(status[status != Status.USED])
        }
        filled = int(roster.gaps[status == Status.FILLED].sum())
        if screen is None:
            return UnitFindings(found, filled, 0, [])
        unit, period, value = map(np.concatenate, zip(*blocks.total(screen), strict=True))
        first = np.lexsort([period, unit, -np.abs(value)])[:MOST_EXAMPLES]
        wildest = [(show(roster.ids.row(int(unit[i]))), int(period[i]), value[i]) for i in first]
        return UnitFindings(found, filled, len(value), wildest)

    def __add__(self, other: "UnitFindings") -> "UnitFindings":
        units = {
            status: add_up(part[status] for part in (self.units, other.units) if status in part)
            for status in sorted(self.units | other.units)
        }
        filled, wild = self.filled_cells + other.filled_cells, self.wild_cells + other.wild_cells
        wildest = sorted(self.wildest + other.wildest, key=lambda cell: -abs(cell[2]))
        return UnitFindings(units, filled, wild, wildest[:MOST_EXAMPLES])


def notes(
    reading: Reading, present: Ints, options: Options, estimate: Estimate, findings: UnitFindings
) -> dict[str, str]:
    """One message for each cause. `present` lists the calendar's periods that the panel has."""
    columns, calendar = reading.columns, reading.calendar
    rank, treatment, outcome = estimate.too_few_periods, columns.treatment, columns.outcome
    lower = "A lower `rank` may keep them." if rank > 1 else "They need more history."
    always = {
        "treated_from": "If the value is a code for never treated, pass it as `never_treated`.",
        "treated": "They need untreated periods.",
    }[treatment.role]
    wording = {
        Status.FILLED: (
            f"{outcome} is missing in {counted(findings.filled_cells, 'untreated cell')} of",
            "They were filled from the fit, and the standard errors allow for it. "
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
    if findings.wild_cells:
        periods = calendar.labels[present]
        cells = (f"{unit} in {periods[t]}: {value:.7g}" for unit, t, value in findings.wildest)
        found["wild"] = (
            f"{outcome} has {Offenders.of('cell', findings.wild_cells, cells)} far out of line. "
            "One such value can decide an effect. They are used as they are: correct a "
            "slip, and make a code for missing null, as in "
            f"outcome={outcome.code}.replace({float(findings.wildest[0][2])!r}, None)."
        )
    if soon := calendar.dates_soon_after(present, options.anticipation):
        found["anticipation"] = (
            f"{treatment} has {Offenders.of('value', len(soon), soon)} just after the last period. "
            "Those units count as never treated, so `anticipation` does not apply to them. If they "
            "anticipate too, move `treated_from` earlier instead; if the value is a code for never "
            "treated, pass it as `never_treated`."
        )
    return found | dict(_fit_notes(columns, calendar.labels[present], options, estimate))


def _fit_notes(
    columns: Columns, periods: pl.Series, options: Options, estimate: Estimate
) -> Iterator[tuple[str, str]]:
    def named(indices: Ints) -> Offenders:
        first = (show(periods[int(t)]) for t in indices[:MOST_EXAMPLES])
        return Offenders.of("period", len(indices), first)

    predictor, rank, period = estimate.predictor, estimate.rank, np.arange(len(periods))
    starts, few = predictor.starts, predictor.controls <= predictor.terms
    if len(lost := np.flatnonzero(few & (period >= starts[0]))):
        message = (
            f"{columns.time} has {named(lost)} with "
            f"{too_few('controls', predictor.terms, options).rstrip(',')}. Effects there are null. "
            "They need more units that are still untreated."
        )
        yield "controls", message
    singular = (period >= starts[:, None]) & ~few & ~predictor.estimable
    if len(lost := np.flatnonzero(singular.any(0))):
        message = (
            f"{columns.time} has {named(lost)} in which some effects are null: "
            f"{unseen(columns, rank, options)}"
        )
        yield "singular", message
    doubts = estimate.doubts()
    if found := doubts.better_rank:
        message = (
            f'rank="auto" stopped at {rank} to keep the cells that have few pre-periods or few '
            f"controls. Rank {found[0]} forecasts the others with {1 - found[1]:.0%} less error. "
            f"Pass rank={found[0]} to use it, and leave those cells out."
        )
        yield "rank", message
    if doubts.unconverged:
        message = (
            f"Filling the gaps in {columns.outcome} did not converge in {MOST_STEPS} steps, so "
            'the estimates may be off. Try a lower `rank`, or missing="drop".'
        )
        yield "convergence", message
    if doubts.unlike:
        message = (
            f"The treated units' {columns.outcome} lies at another level than their controls', and "
            "the paper's estimator, which has no intercept, fits these controls badly without one. "
            'It may report an effect where there is none. Pass estimator="augmented".'
        )
        yield "unlike", message


def merge_notes(by_group: Iterable[tuple[Group, dict[str, str]]]) -> list[str]:
    """One message for each cause, however many groups it arose in."""
    causes: dict[str, list[tuple[Group, str]]] = {}
    for group, found in by_group:
        for cause, message in found.items():
            causes.setdefault(cause, []).append((group, message))
    merged = []
    for (group, message), *others in causes.values():
        likewise = Offenders.of("other group", len(others), (other.name for other, _ in others))
        merged.append(in_group(group, message) + (f" Likewise in {likewise}." if others else ""))
    return merged


def in_group(group: Group, message: str) -> str:
    return f"In group {group.name}: {message}" if group.key else message
