"""`fit.plot`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import altair as alt
import polars as pl

from ..._analyses.backtest import backtest as backtest_table
from ..._analyses.diagnostics import spectrum
from ..._analyses.donors import control_weights
from ..._analyses.event_study import Window
from ..._analyses.event_study import event_study as event_study_table
from ..._analyses.placebo import placebo as placebo_effects
from ..._analyses.robustness import robustness as robustness_table
from ..._analyses.sensitivity.table import sensitivity as sensitivity_table
from ..._common.arguments import checked, choice
from ..._common.errors import Code, Findings, PanelError, Problem, counted
from ..._common.options import Bounds, ColumnList, Options, Per, Request, Restriction, Scale
from ..._core.blocks.threads import serial_blas
from ..._fitting.study import Study
from ..._panel.values.ids import find_units
from ..._tables.effect_table import no_effect
from ..._tables.effects import Tabulator
from . import (
    adoption,
    backtests,
    effects,
    heatmap,
    overview,
    paths,
    robustness,
    scree,
    sensitivity,
    style,
    weights,
)
from .error_bars import Measure

Clock = Literal["period", "event_time"]


@dataclass(frozen=True, repr=False, eq=False)
class Plots:
    """The charts of one fit. Each method returns an Altair chart to show, restyle or save."""

    _study: Study
    _tabulator: Tabulator
    _report: Callable[[list[Problem]], None]  # is told the problems of each table that is drawn

    @checked(per=choice(Clock).or_else(None))
    @serial_blas()
    def paths(
        self, per: Clock | None = None, *, by: ColumnList | None = None, history: int | None = None
    ) -> alt.VConcatChart | alt.ConcatChart:
        """Draw the treated units' mean outcome beside their mean counterfactual.

        The chart also shows the difference between the two lines, and its running total. Where the
        set of units that is averaged changes along the axis, both lines are shifted by the same
        amount, so that they do not jump when a unit at a different level enters or leaves. The
        difference and the total are never shifted, and always match `Fit.effects`.

        Parameters
        ----------
        per
            The time axis: "period" or "event_time". The default is "period" if all the treated
            units adopt together, and "event_time" otherwise.
        by
            Columns or expressions that give each group its own charts, as in `Fit.effects`. They
            are read on the treated rows only. Before treatment, a group shows every unit that
            belongs to the group in any treated period.
        history
            How many periods to show before treatment. By default, a long history is cut short so
            that the treated periods stay readable.
        """
        if per is None:
            n_cohorts = self._study.estimate.predictor.estimable.any(axis=1).sum()
            per = "period" if n_cohorts == 1 else "event_time"
        return overview.chart(self._study, per, self._tabulator.groups(by), history)

    @checked()
    @serial_blas()
    def units(self, ids: object, *, history: int | None = None) -> alt.FacetChart:
        """Draw the outcome and the counterfactual of each of the given units.

        Parameters
        ----------
        ids
            One unit's id, or a list of up to 24 ids. With several `unit` columns, an id is a tuple
            or a dict.
        history
            How many periods to show before treatment, as in `paths`.
        """
        return paths.chart(self._study, ids, history)

    @checked()
    def effects(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
        simultaneous: bool = False,
        seed: int = 0,
        placebo: int = 0,
        versus: object = None,
        planned: int | None = None,
    ) -> alt.LayerChart | alt.FacetChart:
        """Draw the table that `Fit.effects` gives, with its intervals.

        With per="event_time", `placebo` adds the placebo effects of that many periods before
        adoption. Those come from a separate fit, so for one series of leads and lags use
        `event_study`. You cannot combine `placebo` with `cumulative` or `versus`. The other
        arguments are those of `Fit.effects`. With `planned`, a line marks the decision.
        """
        options = self._study.options
        request = Request.parse(locals(), options)
        if placebo and (per != "event_time" or cumulative):
            raise PanelError(
                '`placebo` needs per="event_time", and cannot be used with `cumulative`. The '
                "placebos come from a separate fit, so they cannot be added to a running effect."
            )
        if placebo and versus is not None:
            raise PanelError(
                "`placebo` gives each group's own effects, which do not belong on a chart of "
                "differences. Draw one chart with `placebo`, and another with `versus`."
            )
        table = self._table(self._tabulator.table(request, by).findings())
        _check_drawable(table, scale, options)
        measure = Measure.from_request(request)
        main = self._title(measure, scale)
        notes = _effects_notes(table, request, measure, options)
        if per in ("unit", "overall"):
            return effects.ranked(table, measure, main, notes)
        placebo_table = None
        if placebo:
            placebo_table = self._table(placebo_effects(self._tabulator, placebo, by, scale))
        return effects.over_time(table, placebo_table, request, main, notes)

    @checked()
    @serial_blas()
    def event_study(
        self,
        leads: int = 5,
        lags: int | None = None,
        balanced: bool = False,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        simultaneous: bool = False,
    ) -> alt.LayerChart | alt.FacetChart:
        """Draw the table from `Fit.event_study`. The arguments are the same.

        Without `lags`, the chart ends where the intervals grow too wide to read the rest by.
        """
        options = self._study.options
        window = Window(leads=leads, lags=lags, balanced=balanced)
        splits = self._tabulator.groups(by)
        table = self._table(
            event_study_table(self._study, splits, window, scale, simultaneous=simultaneous)
        )
        _check_drawable(table, scale, options)
        request = Request(per="event_time", scale=scale, simultaneous=simultaneous)
        measure = Measure.from_request(request)
        notes = _effects_notes(table, request, measure, options)
        return effects.event_study(
            table,
            request,
            [self._title(measure, scale), *notes],
            baseline=-1 - options.anticipation,
            is_whole=lags is not None,
        )

    @checked()
    @serial_blas()
    def backtest(self, by: ColumnList | None = None, scale: Scale = "mean") -> alt.LayerChart:
        """Draw the table from `Fit.backtest` beside the real effect. The arguments are the same."""
        options = self._study.options
        request = Request(per="overall", scale=scale)
        real = self._table(self._tabulator.table(request, by).findings())
        _check_drawable(real, scale, options)
        earlier = self._table(backtest_table(self._study, self._tabulator.groups(by), scale))
        measure = Measure.from_request(request)
        main = f"{self._title(measure, scale)}, in the test and at earlier dates"
        notes = [main, f"With the {style.interval_name(options)}.", style.caveat(options)]
        return backtests.chart(earlier, real, measure, notes)

    @checked()
    @serial_blas()
    def control_weights(self, units: object = None) -> alt.Chart:
        """Draw the weights of the controls that contribute most to the counterfactual.

        `units` is the id of a treated unit, or a list of ids. By default, the chart is for all the
        treated units.
        """
        table = control_weights(self._study, units, detail=False)
        whose = "all treated units"
        if units is not None:
            ids = self._study.panel.units.ids
            labels = style.labels(ids[find_units(ids, units)])
            whose = style.text("; ".join(labels))
        return weights.chart(table, whose)

    @checked()
    @serial_blas()
    def robustness(
        self, *, by: ColumnList | None = None, scale: Scale = "mean", progress: bool | None = None
    ) -> alt.LayerChart | alt.VConcatChart:
        """Draw the table from `Fit.robustness`, with its intervals. The arguments are the same."""
        options = self._study.options
        table = self._table(
            robustness_table(self._study, scale, self._tabulator.groups(by), progress)
        )
        _check_drawable(table, scale, options)
        measure = Measure.from_request(Request(per="overall", scale=scale))
        return robustness.chart(table, measure, self._subject(scale), options)

    @checked()
    @serial_blas()
    def sensitivity(
        self,
        restriction: Restriction = "magnitude",
        bounds: Bounds = None,
        periods: int = 3,
        event_time: int | None = None,
        scale: Scale = "mean",
    ) -> alt.LayerChart:
        """Draw the intervals from `Fit.sensitivity`, beside the interval from `Fit.effects`.

        The arguments are those of `Fit.sensitivity`.
        """
        result = sensitivity_table(
            self._study,
            restriction=restriction,
            bounds=bounds,
            periods=periods,
            event_time=event_time,
            scale=scale,
        )
        self._report(result.problems)
        return sensitivity.chart(
            result,
            Measure.from_request(Request(per="overall", scale=scale)),
            self._subject(scale),
            self._study.options,
            restriction=restriction,
            event_time=event_time,
        )

    def adoption(self) -> alt.LayerChart:
        """Draw which units were treated when, with the gaps and the units that were left out."""
        return adoption.chart(self._study)

    @serial_blas()
    def heatmap(self) -> alt.LayerChart:
        """Draw the effects by unit and period, with a dot on each significant effect."""
        return heatmap.chart(self._study)

    @serial_blas()
    def spectrum(self) -> alt.HConcatChart:
        """Draw the singular value and the forecast error of each rank, and mark the rank in use."""
        return scree.chart(spectrum(self._study), self._study.panel.columns.outcome.name)

    def _table(self, findings: Findings) -> pl.DataFrame:
        self._report(findings.problems)
        return findings.table

    def _title(self, measure: Measure, scale: Scale) -> str:
        preposition = "in" if measure.percent else "on"
        return f"{measure.name.capitalize()} {preposition} {self._subject(scale)}"

    def _subject(self, scale: Scale) -> str:
        """What an effect on this scale is an effect on."""
        if scale == "total":
            return style.total_of(self._study)
        name = style.text(self._study.panel.columns.outcome.name)
        if scale == "lift" and self._study.options.logged:
            return f"{name}, with the logarithm undone"
        return name

    def __repr__(self) -> str:
        methods = [f".{name}()" for name in vars(Plots) if not name.startswith("_")]
        return "Charts: " + ", ".join(methods)


def _effects_notes(
    table: pl.DataFrame, request: Request, measure: Measure, options: Options
) -> list[str]:
    interval = style.interval_name(options)
    if request.simultaneous:
        interval += ", simultaneous for the effects"
    if request.planned is not None:
        interval += f", which holds at every look up to the planned {request.planned:,}"
    notes = [f"With the {interval}.", style.caveat(options)]
    if request.versus is not None:
        points = ", in percentage points" if measure.percent else ""
        notes.insert(0, f"Each group less {style.text(str(request.versus))}{points}.")
    n_null = table["effect"].null_count()
    if n_null:
        notes.append(f"Left out: {counted(n_null, 'row')} with no {measure.name}.")
    return notes


def _check_drawable(table: pl.DataFrame, scale: Scale, options: Options) -> None:
    if table["effect"].is_not_null().any():
        return
    if scale != "lift" or not (table["n_cells"] != 0).fill_null(True).any():
        raise no_effect()
    if options.logged:
        reason = "the outcome is too large to be the logarithm that logged=True says it is"
    else:
        reason = "the counterfactual changes sign or could be 0"
    raise PanelError(f'No row has a lift, since {reason}. Use scale="mean".', Code.NO_LIFT)
