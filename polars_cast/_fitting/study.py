"""One panel, screened and then estimated: what every call is made of."""

from dataclasses import dataclass

import polars as pl

from .._common.errors import Problem
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Blocks, Contents, InMemory
from .._core.estimate import Estimate
from .._core.screens.screening import Screening
from .._panel.input_format import InputFormat
from .._panel.panel import Panel
from .._panel.values.columns import Columns
from .problems.calendar import calendar_problems, season_problems
from .problems.covariates import covariate_problems
from .problems.data import DataFindings, data_problems
from .problems.estimate import (
    cluster_problems,
    flag_problems,
    null_effect_problems,
    weight_problems,
)
from .problems.units import UnitFindings, unit_problems
from .registry import lookup
from .run import no_history_in_group, no_treated_unit, run_estimator


@dataclass(frozen=True, kw_only=True)
class Screened:
    """A panel that is ready for any number of fits, whether its blocks lie in memory or on disk."""

    options: Options
    input_format: InputFormat
    present: Ints  # (T,) the panel's periods, as positions in the calendar
    blocks: Blocks  # as an estimator is given them
    has_gaps: bool
    screening: Screening
    findings: DataFindings

    @property
    def columns(self) -> Columns:
        return self.input_format.columns

    @property
    def periods(self) -> pl.Series:
        return self.input_format.calendar.labels_of(self.present)

    @property
    def contents(self) -> Contents:
        contents = self.input_format.contents(self.present)
        return contents._replace(gaps=self.has_gaps, stops_at_zero=self.screening.stops_at_zero)

    def run_estimator(self) -> Estimate:
        return run_estimator(self.blocks, self.contents, self.input_format, self.options)

    def list_problems(self, estimate: Estimate, units: UnitFindings) -> list[Problem]:
        """Those of a fit, in the order in which they arose."""
        columns = self.columns
        options = self.options
        periods = self.periods
        return [
            *data_problems(self.findings, self.screening, columns, periods, options),
            *unit_problems(units, columns, options, estimate.n_pre_to_exceed),
            *calendar_problems(self.input_format, self.present, options),
            *season_problems(estimate, columns, options),
            *null_effect_problems(estimate, self.input_format, periods, options),
            *flag_problems(estimate, columns),
            *covariate_problems(estimate.adjustment, self.input_format, options),
            *weight_problems(estimate, columns, options),
            *cluster_problems(estimate, columns, periods),
        ]


@dataclass(frozen=True, kw_only=True)
class Fitted(Screened):
    estimate: Estimate
    problems: list[Problem]  # but for those of the `input_format`

    @property
    def all_problems(self) -> list[Problem]:
        return [*self.input_format.problems, *self.problems]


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
        screened, cleaned = screen(panel, input_format, options)
        estimate = screened.run_estimator()
        status = cleaned.units.status(estimate.blocks, estimate.n_pre_to_exceed)
        units = UnitFindings.gather(cleaned.units, status, panel.periods)
        return Study(
            **vars(screened),
            estimate=estimate,
            problems=screened.list_problems(estimate, units),
            panel=cleaned,
            unscreened=panel.blocks,
            status=status,
            n_treated_without_outcome=units.treated_gaps,
        )


def screen(
    panel: Panel, input_format: InputFormat, options: Options, *, without_totals: bool = False
) -> tuple[Screened, Panel]:
    """Also gives the panel as the screens have cleaned it."""
    contents = input_format.contents(panel.present)
    screening = fit_screens(panel.blocks, contents, options)
    if without_totals:
        screening = screening.with_totals_redundant(panel.blocks)
    findings = DataFindings.gather(screening, panel.units.ids, panel.periods, panel.blocks)
    cleaned = panel.cleaned(findings.cleaning(screening, options), options)
    screened = Screened(
        options=options,
        input_format=input_format,
        present=panel.present,
        blocks=cleaned.blocks,
        has_gaps=cleaned.units.has_gaps,
        screening=screening,
        findings=findings,
    )
    return screened, cleaned


def fit_screens(blocks: Blocks, contents: Contents, options: Options) -> Screening:
    screening = Screening.fit(blocks, contents, logged=options.logged)
    if options.outliers == "drop" and lookup(options.estimator).is_locked:
        return screening.judging_forward(blocks, contents)
    return screening


def _check_adoption(panel: Panel, input_format: InputFormat) -> None:
    if not panel.has_treated:
        raise no_treated_unit(input_format.columns)
    adoption = panel.units.adoption
    treated = adoption < len(panel.periods)
    if not adoption[treated].any():
        always_treated = adoption[panel.rows.units.codes] == 0
        error = input_format.no_history(panel.periods, panel.rows.treatment[always_treated])
        raise no_history_in_group(error, input_format.columns)
