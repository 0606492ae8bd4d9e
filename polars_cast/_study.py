"""One panel in memory, estimated: what both `infer` and `fit` are made of."""

from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from ._core.arrays import Ints
from ._core.estimate import Estimate
from ._core.outliers import Screen
from ._core.threads import serial_blas
from ._errors import Caller, PanelError
from ._findings import UnitFindings, estimate_or_explain, in_group, merge_notes, notes
from ._options import Options
from ._output import Piece, assemble, period_values
from ._panel.columns import Columns
from ._panel.groups import groups
from ._panel.panel import Panel
from ._panel.reading import Encoded, Reading, Rows


@dataclass(frozen=True)
class Study:
    options: Options
    panel: Panel
    estimate: Estimate
    status: Ints  # (N,) of `Status`
    notes: dict[str, str]

    @staticmethod
    def of(rows: Rows, reading: Reading, options: Options) -> "Study":
        panel, columns = Panel.of(rows, reading, options), reading.columns
        adoption = panel.roster.adoption
        if panel.has_treated and not adoption[adoption < len(panel.periods)].any():
            raise reading.no_history(panel.periods, rows.treatment[adoption[rows.units.codes] == 0])
        estimate = estimate_or_explain(
            panel.blocks, columns, options, treated=panel.has_treated, gaps=panel.roster.has_gaps
        )
        status = panel.roster.status(estimate.blocks, estimate.rank)
        findings = UnitFindings.of(panel.roster, status, panel.blocks, Screen.of(panel.blocks))
        found = notes(reading, panel.present, options, estimate, findings)
        return Study(options, panel, estimate, status, found)

    def piece(self) -> Piece:
        cells, level = self.estimate.cells.kept(), self.options.level
        periods = period_values(cells, level, weighted=self.panel.columns.weighted)
        return Piece.of(self.panel, cells, periods, level)


def read(
    data: pl.DataFrame, columns: Columns, options: Options, caller: Caller | None = None
) -> tuple[Rows, Reading]:
    encoded = Encoded.of(data, columns)
    reading = Reading.of(columns, encoded.survey(), options.never_treated, caller)
    return reading.rows(encoded), reading


@serial_blas()
def added_columns(
    data: pl.DataFrame, columns: Columns, options: Options, names: Sequence[str], caller: Caller
) -> pl.DataFrame:
    """`infer`'s columns for `data`, which holds the sources under their keys."""
    pieces, messages = _pieces(data, columns, options, caller)
    caller.warn(messages)
    return assemble(data.height, pieces, names)


def _pieces(
    data: pl.DataFrame, columns: Columns, options: Options, caller: Caller
) -> tuple[list[Piece], list[str]]:
    # Apart from `added_columns` so that the panel's matrices are freed before the result is built.
    rows, reading = read(data, columns, options, caller)
    pieces, found = [], []
    for group, members in groups(data, rows, columns.over):
        try:
            study = Study.of(members, reading, options)
        except PanelError as error:
            raise PanelError(in_group(group, str(error))) from None
        pieces.append(study.piece())
        found.append((group, study.notes))
    return pieces, merge_notes(found)
