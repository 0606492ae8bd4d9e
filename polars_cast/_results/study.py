"""One panel in memory, estimated: what both `infer` and `fit` are made of."""

from dataclasses import dataclass

import polars as pl

from .._common.errors import Caller
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.estimate import Estimate
from .._core.outliers import screens_of
from .._panel.panel import Panel
from .._panel.reading import Encoded, Reading, Rows
from .._panel.values.columns import Columns
from .estimation import estimate_or_explain
from .notes import UnitFindings, notes


@dataclass(frozen=True)
class Study:
    options: Options
    reading: Reading
    panel: Panel
    estimate: Estimate
    status: Ints  # (N,) of `Status`
    notes: dict[str, str]

    @staticmethod
    def of(panel: Panel, reading: Reading, options: Options) -> "Study":
        adoption, rows = panel.roster.adoption, panel.rows
        if panel.has_treated and not adoption[adoption < len(panel.periods)].any():
            raise reading.no_history(panel.periods, rows.treatment[adoption[rows.units.codes] == 0])
        estimate = estimate_or_explain(
            panel.blocks, reading, options, treated=panel.has_treated, gaps=panel.roster.has_gaps
        )
        status = panel.roster.status(estimate.blocks, estimate.too_few_periods)
        screens = screens_of(panel.blocks, estimate.contents)
        findings = UnitFindings.of(panel.roster, status, panel.blocks, screens)
        found = notes(reading, panel.present, options, estimate, findings)
        return Study(options, reading, panel, estimate, status, found)


def read(
    data: pl.DataFrame, columns: Columns, options: Options, caller: Caller | None = None
) -> tuple[Rows, Reading]:
    encoded = Encoded.of(data, columns)
    reading = Reading.of(columns, encoded.survey(), options.never_treated, caller)
    return reading.rows(encoded), reading
