"""`Fit`: one estimated panel in memory, and the questions that only such a fit can answer."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING

import polars as pl

from .._analyses import calibration, diagnostics, donors, robustness
from .._analyses.event_study import Window, event_study
from .._analyses.fitted import FittedValues, fitted_values
from .._analyses.sensitivity.table import sensitivity as sensitivity_table
from .._common.arguments import RULES, checked
from .._common.errors import PanelError
from .._common.options import Bounds, Column, ColumnList, Outlay, Restriction, Scale, SpendIs
from .._common.schema import added_names
from .._core.blocks.threads import serial_blas
from .._core.inference.cells import TreatedCells
from .._fitting.groups import Groups
from .._fitting.study import Study
from .._panel.event_time import split_ids
from .._panel.values.columns import evaluate
from .._panel.values.keys import Keys
from .._report.display import Display
from .._report.regression_table import STATISTIC_KEYS, RegressionColumn
from .._tables.cell_results import GroupResult
from .._tables.columns import assemble
from .._tables.contrast import contrast_table
from .._tables.effects import Tabulator
from .._tables.labels import Splits
from .._tables.returns import returns
from .._tables.suspects import suspect_table
from .base import BaseFit
from .call import Call
from .caller import warn, with_warnings

if TYPE_CHECKING:
    import pandas as pd

    from .._report.plot import Plots


class _Default(float):
    """A default that can be told from the same number given on purpose."""


# An order is not worth 1, so a page must not judge the spend by a value that nobody gave.
_NO_VALUE = _Default(1.0)


def fit_frame(call: Call) -> "Fit":
    frame = call.frame.lazy().collect()
    sources = evaluate(frame, call.columns.sources)
    with call.batch() as batch:
        groups = Groups.read(sources, call.columns, call.options, batch)
        (study,) = groups.fit_each(lambda study: study).values()
    return Fit(_frame=frame, _study=study)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(BaseFit):
    """An estimated panel, as `fit` returns it.

    Its methods give effects, checks, charts and a report. None of them changes the fit.
    """

    _frame: pl.DataFrame
    _study: Study

    @checked()
    @serial_blas()
    def cells(self, *, prefix: str = "") -> pl.DataFrame:
        """Return the frame that `infer` gives: the input, with the effects beside each row.

        `prefix` is put before the name of each added column.
        """
        names = added_names(self._frame.schema, prefix)
        result = GroupResult.from_study(self._study)
        return self._frame.hstack(assemble(self._frame.height, [result], names))

    @checked()
    @serial_blas()
    def fitted(self, *, prefix: str = "") -> pl.DataFrame:
        """Return the input with two more columns, `fitted` and `residual`.

        `fitted` is the model's fitted value on an untreated row, and the counterfactual on a
        treated row. `residual` is the outcome minus `fitted`. `prefix` is put before both names.
        """
        names = added_names(self._frame.schema, prefix, FittedValues._fields)
        values = fitted_values(self._study, self._frame.height)
        columns = [
            pl.Series(name, column, nan_to_null=True)
            for name, column in zip(names, values, strict=True)
        ]
        return self._frame.hstack(columns)

    @checked()
    @serial_blas()
    def contrast(self, weights: Column) -> pl.DataFrame:
        """Estimate a weighted sum of the cells' effects, Σ weights × `ite`, with an interval.

        Parameters
        ----------
        weights
            A column or expression of the input, whose values may have any sign. The product of a
            term for the unit and a term for the period gives the CAST paper's bilinear form.

        Returns
        -------
        One row, as in `effects`. The sum covers the cells that have an estimated effect, and
        `n_cells` counts those whose weight is not 0.
        """
        return contrast_table(self._study, self._frame, weights)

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
    ) -> pl.DataFrame:
        """Give the effects before and after adoption, all measured from event time −1.

        They come from one refit, with adoption moved `leads` periods earlier, so no lead was used
        to fit its own unit. A unit with a shorter history keeps its lags, and the leads that it
        has. The fit must have robust intervals.

        The lags can differ from `effects("event_time")`, which remains the best estimate of the
        effect. These forecast from an earlier date, subtract the error at −1, and lose the units
        that are about to adopt as controls.

        Parameters
        ----------
        leads, lags
            The table runs from event time −`leads` to `lags`, or to the last that has an effect.
            With `anticipation`, effects are measured from the period before the anticipated ones.
        balanced
            Whether to keep only the units that are seen at every one of those times, so that the
            mix of units does not change from row to row.
        by, scale, simultaneous
            As in `effects`. Each unit must stay in one group, and keeps its mean weight.

        Returns
        -------
        A table with the columns of `effects("event_time")`, `n_units`, and `joint_p_value`, which
        tests that all the leads are 0. An event time at which no unit is seen has no row.
        """
        window = Window(leads=leads, lags=lags, balanced=balanced)
        splits = self._tabulator().groups(by)
        table = event_study(self._study, splits, window, scale, simultaneous=simultaneous)
        return with_warnings(table)

    @checked()
    @serial_blas()
    def returns(
        self,
        spend: float | Column,
        value: float = 1.0,
        by: ColumnList | None = None,
        *,
        cooldown: int = 0,
        spend_is: SpendIs = "extra",
    ) -> pl.DataFrame:
        """Compare the total effect with what the treatment cost.

        Parameters
        ----------
        spend
            The extra money that the treatment cost. Pass one number for the whole treatment, or a
            column with each row's own amount. A column is summed over the treated rows that have an
            estimated effect. A negative spend is money saved, so that a fall in the outcome gives a
            positive return and cost.
        value
            What one unit of the outcome is worth.
        by
            As in `effects`. To use `by`, pass `spend` as a column.
        cooldown
            How many periods after an exit count towards the effect. It needs exits="follow".
        spend_is
            "total" says that the column is each unit's whole spend, in every period. The extra
            spend is then estimated as an effect on spend, and gains an interval. The ratios'
            intervals allow for both errors, and are unbounded if the extra spend may be 0.

        Returns
        -------
        A table with one row for each group. It has the group's keys, the first and last periods
        that count (`start` and `end`), the `spend`, and the total `effect` with its `se`.
        `cost_per_effect` is spend / effect, and is infinite where that is 0 or less.
        `return_on_spend` is value × effect / spend, so 1 breaks even. The effect and both ratios
        have intervals, in columns that end in `_lower` and `_upper`.
        """
        outlay = Outlay(spend=spend, spend_is=spend_is, value=value)
        tabulator = self._tabulator()
        result = returns(self._study, self._frame, tabulator, outlay, by=by, cooldown=cooldown)
        return with_warnings(result)

    @serial_blas()
    def spectrum(self) -> pl.DataFrame:
        """Return the evidence for choosing the number of factors, with a row for each `rank`.

        A row has a `singular_value`, the root mean squared `forecast_error` at that rank, and
        whether the rank was `chosen`. The error is null for a rank that was not tried.
        """
        return diagnostics.spectrum(self._study)

    @serial_blas()
    def diagnostics(self) -> pl.DataFrame:
        """Return a row of diagnostics for each cohort, which is the units that adopt together.

        A row gives the cohort's numbers of units, pre-periods and controls, and measures of how
        well the model fits it. `left_out` says why any of its units or periods have no effects.
        """
        return diagnostics.diagnostics(self._study)

    @checked()
    @serial_blas()
    def control_weights(self, units: object = None, *, detail: bool = False) -> pl.DataFrame:
        """Show how much each control contributes to the unweighted mean counterfactual.

        Parameters
        ----------
        units
            The id of a treated unit, or a list of ids. The weights are then for the counterfactual
            of those units alone. By default, they are for all the treated units.
        detail
            Whether to give a row for each cohort, period and control. From those rows, the mean
            counterfactual is `base + Σ weight × (outcome − adjustment)`.

        Returns
        -------
        By default, a table of each control's id and `weight`, with the largest weight first. A
        weight may be negative.
        """
        return donors.control_weights(self._study, units, detail=detail)

    @checked()
    @serial_blas()
    def robustness(
        self, *, by: ColumnList | None = None, scale: Scale = "mean", progress: bool | None = None
    ) -> pl.DataFrame:
        """Estimate the overall effect again in other ways, to see whether the finding holds.

        The checks try the other estimators and other settings. They also leave out the treated
        unit, and then the control, whose removal most weakens the finding.

        Parameters
        ----------
        by
            As in `effects`. Each group gets its own rows, and the units to leave out are chosen
            separately for each group.
        scale
            As in `effects`.
        progress
            Whether to show a progress bar. By default, long work shows one in a terminal or a
            notebook.

        Returns
        -------
        A table with a row for each `check`, which gives the effect and its interval. If a check
        cannot be estimated, its `error` column says why.
        """
        groups = self._tabulator().groups(by)
        return with_warnings(robustness.robustness(self._study, scale, groups, progress))

    @checked()
    @serial_blas()
    def sensitivity(
        self,
        restriction: Restriction = "magnitude",
        bounds: Bounds = None,
        periods: int = 3,
        event_time: int | None = None,
        scale: Scale = "mean",
    ) -> pl.DataFrame:
        """Show how large a bias would overturn the finding, following Rambachan and Roth (2023).

        The bias is the effect that would have been estimated without any treatment. Placebos
        measure the bias before adoption, and a bound limits how far the bias may move afterwards.

        This method refits the panel with adoption moved `periods` earlier, and measures the effect
        from the last placebo period. So a bound of 0 does not give the interval that `effects`
        gives. The fit must have inference="robust". It suits yearly panels: on daily data the bias
        has too many steps in which to grow, so use `backtest` there.

        Parameters
        ----------
        restriction
            What the bound limits. "magnitude" takes the largest change in the bias between
            consecutive periods, up to the last placebo, and assumes that each later change is at
            most `bound` times as large. "smoothness" assumes that the slope of the bias changes by
            at most `bound` in each period, so a bound of 0 means that the bias follows a straight
            line. A smoothness bound is in the outcome's units, whatever the `scale`.
        bounds
            One bound, or a list of bounds. The default is 0 to 2 for "magnitude", and round numbers
            that suit the data for "smoothness".
        periods
            How many placebo periods to use.
        event_time
            The event time whose effect to examine. By default, the overall effect is examined.
        scale
            As in `effects`.

        Returns
        -------
        A table with a row for each `bound`. `adjusted_effect` is the effect minus the bias that the
        placebos show, and `lower` and `upper` give its interval. Two columns are the same on every
        row: `breakdown` is the smallest bound at which the interval includes 0, and
        `headline_effect` is the unadjusted effect that `effects` gives.
        """
        result = sensitivity_table(
            self._study,
            restriction=restriction,
            bounds=bounds,
            periods=periods,
            event_time=event_time,
            scale=scale,
        )
        warn(result.problems)
        return result.table

    @checked()
    @serial_blas()
    def calibration(
        self, draws: int = 200, seed: int = 0, *, progress: bool | None = None
    ) -> pl.DataFrame:
        """Measure how often the intervals find an effect in this panel where there is none.

        Each draw invents adoption dates within the largest rectangle of untreated units and
        periods, and fits that rectangle. If the fit has clusters, the units of a cluster get the
        same date.

        Parameters
        ----------
        draws
            How many times to invent adoption dates.
        seed
            The random seed for those dates.
        progress
            Whether to show a progress bar. By default, long work shows one in a terminal or a
            notebook.

        Returns
        -------
        A table with a row for each kind of `inference`. It gives the shares of the cells' effects
        and of the periods' mean effects that come out significant. If the fit has `weights`, it
        also gives that share for the population effects.
        """
        return calibration.calibration(self._study, draws, seed, progress)

    @checked(spend=RULES["spend"].or_else(None))
    @serial_blas()
    def report(
        self,
        path: str | PathLike[str],
        title: str | None = None,
        spend: float | Column | None = None,
        value: float = _NO_VALUE,
        *,
        by: ColumnList | None = None,
        cooldown: int = 0,
        spend_is: SpendIs = "extra",
        currency: str | None = None,
        treatment: str | None = None,
    ) -> None:
        """Write one HTML page for a reader who has to decide, and is not a statistician.

        The page has the decision, charts, checks, warnings and settings, and needs no network. The
        checks refit the panel, so a report takes about as long as `backtest` and `robustness`
        together. Reports need the [report] extra.

        Parameters
        ----------
        path
            The file to write. An existing file is replaced only once the new file is complete.
        title
            The page's heading. The default heading names the outcome.
        spend, value, cooldown, spend_is
            As in `returns`. With `spend`, the page gives the cost. If you pass `value` too, even
            as 1, it leads with whether the spend paid for itself.
        by
            The column that names each unit's arm. Each arm then has its result, and the arms are
            compared.
        currency
            A sign or a code for money, such as "$" or "EUR".
        treatment
            What to call the treatment, such as "the TV campaign".
        """
        from .._report.page import Order, write_report

        if spend is None and spend_is != "extra":
            raise PanelError("`spend_is` describes the column `spend`. Pass that column too.")
        order = Order(
            title=title,
            outlay=None if spend is None else Outlay(spend=spend, spend_is=spend_is, value=value),
            has_value=value is not _NO_VALUE,
            by=by,
            cooldown=cooldown,
            currency=currency,
            treatment=treatment,
        )
        write_report(path, self._study, self._frame, self._tabulator(), order)

    @property
    def plot(self) -> "Plots":
        """The methods that draw this fit as Altair charts. Start with `fit.plot.paths()`.

        Charts need the [plot] extra.
        """
        from .._report.plot import Plots

        return Plots(self._study, self._tabulator(), warn)

    @serial_blas()
    def __repr__(self) -> str:
        return Display.from_study(self._study).text()

    @serial_blas()
    def _repr_html_(self) -> str:
        return Display.from_study(self._study).html()

    # The plug-in protocol of `maketables`, so that `maketables.ETable([fit])` works.

    @property
    def __maketables_coef_table__(self) -> "pd.DataFrame":
        return self._regression_column.coefficients.copy()

    @property
    def __maketables_depvar__(self) -> str:
        return self._study.columns.outcome.name

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return list(STATISTIC_KEYS)

    def __maketables_stat__(self, key: str) -> int | str | None:
        return self._regression_column.statistics.get(key)

    @cached_property
    @serial_blas()
    def _regression_column(self) -> RegressionColumn:
        """It is kept, since the library asks for it again with each row."""
        return RegressionColumn.from_study(self._study)

    @property
    def _fitted(self) -> Study:
        return self._study

    def _tabulator(self) -> Tabulator:
        return Tabulator(fitted=self._study, schema=self._frame.schema, find_splits=self._splits)

    def _splits(self, keys: Keys) -> Splits:
        panel = self._study.panel
        rows = self._frame.hstack(evaluate(self._frame, keys.units))
        ids = split_ids(keys, rows, [panel], self._study.input_format.calendar.labels)
        return Splits.in_memory(ids, panel)

    def _cells_for_several_passes(self) -> TreatedCells:
        return self._study.estimate.cells.kept()

    def _suspect_cells(self) -> pl.DataFrame:
        study = self._study
        ids = study.panel.units.ids
        return suspect_table(study.screening, ids, study.periods, study.unscreened)
