"""One panel, screened and estimated: what both `infer` and `fit` are made of."""

from dataclasses import dataclass

import polars as pl

from .._common.errors import Caller, Issue
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Blocks, InMemory
from .._core.estimate import Estimate
from .._core.screens.screening import Screening
from .._panel.input_format import Encoded, InputFormat, Rows
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .issues.data import DataFindings
from .issues.gather import all_issues
from .issues.units import UnitFindings
from .run import no_history_in_group, no_treated_unit, run_estimator


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """An estimated panel, whether its blocks lie in memory or on disk."""

    options: Options
    input_format: InputFormat
    present: Ints  # (T,) the panel's periods, as positions in the calendar
    blocks: Blocks  # as the estimator was given them
    screening: Screening
    estimate: Estimate
    issues: list[Issue]

    @property
    def columns(self) -> Columns:
        return self.input_format.columns

    @property
    def periods(self) -> pl.Series:
        return self.input_format.calendar.labels[self.present]


@dataclass(frozen=True, kw_only=True)
class Study(Fitted):
    """An estimated panel in memory, where its units and rows are at hand too."""

    panel: Panel
    unscreened: InMemory  # the blocks before any suspect cell was dropped
    status: Ints  # (N,) of `Status`
    n_treated_without_outcome: int

    @staticmethod
    def fit(panel: Panel, input_format: InputFormat, options: Options) -> "Study":
        _check_adoption(panel, input_format)
        unscreened = panel.blocks
        contents = input_format.contents(panel.present, gaps=False)
        screening = Screening.fit(unscreened, contents, logged=options.logged)
        data = DataFindings.gather(screening, panel.units.ids, unscreened)
        panel = panel.cleaned(data.cleaning(screening, options), options)

        contents = contents._replace(
            gaps=panel.units.has_gaps, stops_at_zero=screening.stops_at_zero
        )
        estimate = run_estimator(panel.blocks, contents, input_format, options)
        status = panel.units.status(estimate.blocks, estimate.n_pre_to_exceed)
        units = UnitFindings.gather(panel.units, status)
        return Study(
            options=options,
            input_format=input_format,
            present=panel.present,
            blocks=panel.blocks,
            screening=screening,
            estimate=estimate,
            issues=all_issues(input_format, panel.present, options, estimate, data, units),
            panel=panel,
            unscreened=unscreened,
            status=status,
            n_treated_without_outcome=units.treated_gaps,
        )


def read_rows(
    data: pl.DataFrame, columns: Columns, options: Options, caller: Caller
) -> tuple[Rows, InputFormat]:
    """`data` has the sources under their keys."""
    encoded = Encoded.from_frame(data, columns)
    input_format = InputFormat.infer(columns, encoded.profile(), options.never_treated, caller)
    return input_format.rows(encoded), input_format


def _check_adoption(panel: Panel, input_format: InputFormat) -> None:
    if not panel.has_treated:
        raise no_treated_unit(input_format.columns)
    adoption = panel.units.adoption
    treated = adoption < len(panel.periods)
    if not adoption[treated].any():
        always_treated = adoption[panel.rows.units.codes] == 0
        error = input_format.no_history(panel.periods, panel.rows.treatment[always_treated])
        raise no_history_in_group(error, input_format.columns)
