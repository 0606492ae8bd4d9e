"""Problems with the data, as the screens find them: suspect cells, and units that are not real."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import MOST_EXAMPLES, Code, Offenders, Problem, counted, show
from ..._common.options import Options
from ..._core.blocks.block import Block, Blocks, BlockTransform
from ..._core.screens.cells import Suspects
from ..._core.screens.sample import SAMPLE_SIZE
from ..._core.screens.screening import Screening
from ..._core.screens.wild import is_code
from ..._panel.values.columns import Columns, Source
from ..._panel.values.ids import name_units, name_units_from


@dataclass(frozen=True)
class SuspectRun:
    """Neighbouring suspect cells of one unit."""

    unit: str
    first: int
    last: int
    value: float  # the one furthest out of line
    severity: float

    def describe(self, periods: pl.Series) -> str:
        when = f"in {periods[self.first]}"
        if self.last > self.first:
            when = f"from {periods[self.first]} to {periods[self.last]}"
        return f"unit {self.unit} {when}: {self.value:.7g}"


@dataclass(frozen=True)
class SuspectRuns:
    n_cells: int
    n_untreated: int
    n_runs: int
    first_period: int | None
    units: Offenders
    worst: list[SuspectRun]

    @staticmethod
    def from_cells(cells: Suspects, ids: pl.DataFrame, periods: pl.Series) -> "SuspectRuns":
        units = name_units_from(ids, cells.unit, cells.period, periods)
        if not len(cells.unit):
            return SuspectRuns(
                n_cells=0, n_untreated=0, n_runs=0, first_period=None, units=units, worst=[]
            )
        order = np.lexsort([cells.period, cells.unit])
        cells = cells.take(order)
        follows = (np.diff(cells.unit) == 0) & (np.diff(cells.period) == 1)
        heads = np.flatnonzero(np.append(True, ~follows))
        ends = np.append(heads[1:], len(order))
        error = np.abs(cells.value - np.nan_to_num(cells.expected))
        severity = np.add.reduceat(error, heads)
        worst = []
        for run in np.argsort(-severity, kind="stable")[:MOST_EXAMPLES]:
            furthest = heads[run] + error[heads[run] : ends[run]].argmax()
            worst.append(
                SuspectRun(
                    unit=show(ids.row(int(cells.unit[furthest]))),
                    first=int(cells.period[heads[run]]),
                    last=int(cells.period[ends[run] - 1]),
                    value=float(cells.value[furthest]),
                    severity=float(severity[run]),
                )
            )
        n_untreated = int(np.count_nonzero(~cells.treated))
        return SuspectRuns(
            n_cells=len(order),
            n_untreated=n_untreated,
            n_runs=len(heads),
            first_period=int(cells.period.min()),
            units=units,
            worst=worst,
        )

    def __add__(self, other: "SuspectRuns") -> "SuspectRuns":
        worst = sorted(self.worst + other.worst, key=lambda run: -run.severity)
        firsts = self.first_period, other.first_period
        return SuspectRuns(
            n_cells=self.n_cells + other.n_cells,
            n_untreated=self.n_untreated + other.n_untreated,
            n_runs=self.n_runs + other.n_runs,
            first_period=min((first for first in firsts if first is not None), default=None),
            units=self.units + other.units,
            worst=worst[:MOST_EXAMPLES],
        )

    def describe(self, source: Source, periods: pl.Series) -> str:
        examples = [run.describe(periods) for run in self.worst]
        examples += ["…"] if self.n_runs > len(self.worst) else []
        return (
            f"{source} has {counted(self.n_cells, 'cell')} ({', '.join(examples)}) far out of line"
        )

    def null_cure(self, source: Source) -> str:
        return f"{source.role}={source.code}.replace({self.worst[0].value!r}, None)"


class DataFindings(NamedTuple):
    """What the screens found in a panel, or in a part of one; parts add up."""

    outcome: SuspectRuns
    unloaded: SuspectRuns
    covariates: tuple[SuspectRuns, ...]  # for each of `Screening.wild_covariates`
    redundant: Offenders
    totals: Offenders

    @staticmethod
    def gather(
        screening: Screening, ids: pl.DataFrame, periods: pl.Series, blocks: Blocks
    ) -> "DataFindings":
        flagged = blocks.map_reduce(screening.flag)
        covariates = tuple(
            SuspectRuns.from_cells(cells, ids, periods) for cells in flagged.covariate_cells
        )
        cells = flagged.cells
        return DataFindings(
            outcome=SuspectRuns.from_cells(cells.take(~cells.unloaded), ids, periods),
            unloaded=SuspectRuns.from_cells(cells.take(cells.unloaded), ids, periods),
            covariates=covariates,
            redundant=name_units(ids, np.sort(flagged.redundant)),
            totals=name_units(ids, np.sort(flagged.totals)),
        )

    def cleaning(self, screening: Screening, options: Options) -> BlockTransform | None:
        """What must be done to the blocks before they are fitted, if anything."""
        n_untreated = self.outcome.n_untreated + self.unloaded.n_untreated
        drop = options.outliers == "drop" and n_untreated > 0
        if not drop and not self.redundant.count:
            return None
        return partial(_clean, screening, drop)


def data_problems(
    findings: DataFindings,
    screening: Screening,
    columns: Columns,
    periods: pl.Series,
    options: Options,
) -> Iterator[Problem]:
    if findings.outcome.n_cells:
        message = _suspect_outcomes(findings.outcome, columns, periods, options)
        yield Problem(Code.OUTAGE, message, findings.outcome.units)
    if findings.unloaded.first_period is not None:
        first = periods[findings.unloaded.first_period]
        yield Problem(
            Code.PARTIAL_LOAD,
            f"{findings.unloaded.describe(columns.outcome, periods)} at the end of the panel, as "
            "if the latest data were not fully loaded. That can look like an effect, or hide one. "
            f"`Fit.outliers()` lists the cells. Filter out the rows from {first} on, until they "
            "are complete. If the fall is real, as on a holiday, this ends with the next period.",
            findings.unloaded.units,
        )
    for wild, runs in zip(screening.wild_covariates, findings.covariates, strict=True):
        if runs.n_cells:
            i = wild.covariate or 0
            source = columns.covariates[i]
            yield Problem(
                Code.SUSPECT_COVARIATE,
                f"{runs.describe(source, periods)}. A single wrong value can change an estimated "
                "effect greatly, and the fit uses these values as they are. Correct any that are "
                "mistakes. If a value is a code for missing data, replace it with null, as in "
                f"{runs.null_cure(source)}.",
                runs.units,
                topic=f"suspect covariate {i}",
            )
    if findings.redundant.count:
        message = _redundant(findings.redundant, screening, columns, options)
        yield Problem(Code.REDUNDANT_CONTROLS, message, findings.redundant)
    if findings.totals.count:
        yield Problem(
            Code.TOTAL_AMONG_UNITS,
            f"In {findings.totals}, {columns.outcome} is a total, a mean or a copy of other units, "
            "including treated units. Such a unit contains part of the treatment's effect, so it "
            "can bias the estimate and its interval. The fit still uses the unit, so filter it out "
            "of the frame.",
            findings.totals,
        )


def _clean(screening: Screening, drop: bool, block: Block) -> Block:
    block = screening.mark_redundant(block)
    return screening.cells.drop_suspects(block) if drop else block


def _suspect_outcomes(
    runs: SuspectRuns, columns: Columns, periods: pl.Series, options: Options
) -> str:
    sentences = [
        (
            f"{runs.describe(columns.outcome, periods)} with the other outcomes of the same unit "
            "and the same period."
        ),
        (
            "An outage or a recording error can change an estimated effect greatly. "
            "`Fit.outliers()` lists the cells."
        ),
    ]
    if runs.n_untreated:
        untreated = f"the {counted(runs.n_untreated, 'untreated cell')}"
        if options.outliers == "drop":
            sentences.append(f'Because outliers="drop", the fit treats {untreated} as missing.')
        else:
            sentences.append(
                f"The fit uses these outcomes as they are. To treat {untreated} as "
                'missing, pass outliers="drop".'
            )
    if n_treated := runs.n_cells - runs.n_untreated:
        sentences.append(
            f"The effect still counts {counted(n_treated, 'suspect treated cell')}. If such an "
            "outcome is wrong, correct it or make it null."
        )
    if is_code(runs.worst[0].value):
        sentences.append(
            "If a value is a code for missing data, replace it with null, as in "
            f"{runs.null_cure(columns.outcome)}."
        )
    return " ".join(sentences)


def _redundant(units: Offenders, screening: Screening, columns: Columns, options: Options) -> str:
    fate = (
        "The fit leaves them out."
        if options.inference == "robust"
        else 'With the paper\'s intervals (inference="cast" or "cast_hc3"), the fit keeps them.'
    )
    message = (
        f"The controls include {units} whose {columns.outcome} is constant, or is a copy, a "
        "multiple or a sum of other controls' outcomes. Such units make intervals too narrow. "
        f"{fate} Filter them out of the frame."
    )
    if screening.sampled and len(screening.redundancy.keys):  # copies turned up in a mere sample
        message += (
            f" Only {SAMPLE_SIZE} controls were compared, so the panel probably has more such "
            "units, which the fit still uses."
        )
    return message
