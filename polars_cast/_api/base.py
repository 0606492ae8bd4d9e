"""The questions that any fit can answer, whether its panel is in memory or on disk."""

from abc import ABC, abstractmethod

import polars as pl

from .._analyses import backtest, diagnostics, placebo
from .._common.arguments import checked
from .._common.options import ColumnList, Per, Request, Scale
from .._core.blocks.arrays import Floats
from .._core.blocks.threads import serial_blas
from .._core.inference.cells import TreatedCells
from .._fitting.study import Fitted
from .._tables.effects import Tabulator
from .._tables.periods import summary_table
from .._tables.problems import Listed, problem_table
from .caller import warn, with_warnings


class BaseFit(ABC):
    @property
    @abstractmethod
    def _fitted(self) -> Fitted: ...

    @abstractmethod
    def _tabulator(self) -> Tabulator: ...

    @abstractmethod
    def _cells_for_several_passes(self) -> TreatedCells: ...

    @abstractmethod
    def _suspect_cells(self) -> pl.DataFrame: ...

    @property
    def rank(self) -> int:
        """The number of factors that the fit used."""
        return self._fitted.estimate.rank

    @property
    def half_life(self) -> float | None:
        """The half-life that the fit used, in periods. It is None unless estimator="augmented"."""
        return self._fitted.estimate.choices().half_life

    @property
    def season(self) -> int | None:
        """The length in periods of the cycle that the fit used, or 0 if it used no cycle.

        Of several, this is the shortest. It is None unless estimator="locked" or "seasonal".
        """
        return self._fitted.estimate.choices().season

    @property
    def seasons(self) -> list[int] | None:
        """The lengths of all the cycles that the fit used, the shortest first, as in `season`."""
        choices = self._fitted.estimate.choices()
        if choices.season is None:
            return None
        return [season for season in choices.seasons or [choices.season] if season]

    @checked()
    @serial_blas()
    def effects(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
        simultaneous: bool = False,
        seed: int = 0,
        versus: object = None,
        planned: int | None = None,
    ) -> pl.DataFrame:
        """Combine the effects of the treated cells into groups, each with an interval.

        A cell is one unit in one period. The standard errors allow for the fact that different
        cells are estimated from the same controls.

        Parameters
        ----------
        per
            What to group by: "period", "event_time" (the periods since adoption, from 0), "cohort"
            (the units that adopt together), "unit" or "overall". If the fit has exits="follow",
            "exit_time" shows the effect that remains after treatment ends. Exit time is 0 in the
            first period in which treatment is off.
        by
            Columns or expressions of the input that split each group further. They may also refer
            to `event_time` and `cohort`.
        scale
            How to combine the cells' effects: as their "mean", their "weighted_mean", their
            weighted "total", or their "lift". A lift is the total effect as a share of the total
            counterfactual, so 0.05 is 5%. If the fit has logged=True, a lift is exp(weighted mean)
            − 1.
        cumulative
            Whether each row also includes the rows before it. This gives a running total with
            scale="total", and otherwise the mean or the lift so far. The last row is then the
            overall effect.
        simultaneous
            Whether to widen the intervals so that they all hold together at the confidence level.
            `p_value` still tests each row on its own.
        seed
            The seed of the simulation that finds the widths under `simultaneous` or `planned`.
        versus
            A value of `by` with which to compare the other groups. It needs exactly one `by`. Each
            row then gives another group's effect minus this group's effect, with an interval for
            that difference.
        planned
            With cumulative=True, the number of periods that the test is planned to run. The
            intervals then hold at every look up to that one, so you may stop as soon as one
            excludes 0. `p_value` is null, and a last column, `decided`, says whether this or an
            earlier interval excluded 0. A later look gets the plain interval, and decides nothing.

        Returns
        -------
        A table with one row for each group. It has the group's keys, `n_cells`, `effect`, `se`,
        `lower`, `upper` and `p_value`.
        """
        request = Request.parse(locals(), self._fitted.options)
        return with_warnings(self._tabulator().table(request, by).findings())

    @checked()
    @serial_blas()
    def covariance(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
        versus: object = None,
    ) -> Floats:
        """Return the covariance matrix of the effects in an `effects` table, as a NumPy array.

        The arguments are those of `effects`. The matrix has a row and a column for each row of that
        table, and holds NaN where the table's row is null.
        """
        request = Request(per=per, scale=scale, cumulative=cumulative, versus=versus)
        table = self._tabulator().table(request, by, joint=True).table
        warn(table.problems)
        return table.covariance

    @checked()
    @serial_blas()
    def placebo(
        self, periods: int = 3, *, by: ColumnList | None = None, scale: Scale = "mean"
    ) -> pl.DataFrame:
        """Estimate effects in the periods before adoption, as if treatment had begun earlier.

        These placebo effects should be near 0. Use a fit with inference="robust". The paper's
        intervals (inference="cast") leave out the treated cells' own noise, so they find an effect
        too often.

        Parameters
        ----------
        periods
            How many periods earlier to move adoption.
        by, scale
            As in `effects`.

        Returns
        -------
        A table like that of `effects("event_time")`. It also has `joint_p_value`, which tests all
        the placebo effects together and is the same on every row.
        """
        return with_warnings(placebo.placebo(self._tabulator(), periods, by, scale))

    @checked()
    @serial_blas()
    def backtest(self, by: ColumnList | None = None, scale: Scale = "mean") -> pl.DataFrame:
        """Repeat the whole test at earlier dates, when it should find no effect.

        The test keeps its units and its length, and staggered launches move together. It runs just
        before the real test, one length earlier, and on the same dates a year before, as far as the
        history allows. The intervals are always robust. `by` and `scale` are as in `effects`.

        The check fails if `joint_p_value` is under 0.05. If an earlier test in the same units is
        the cause, make their outcome null in its periods, and fit again.

        Returns
        -------
        A table with a row for each backtest: its `start`, its `end`, `when` that was, and the
        columns of `effects("overall")`. `joint_p_value` tests all the rows together.
        """
        splits = self._tabulator().groups(by)
        return with_warnings(backtest.backtest(self._fitted, splits, scale))

    @serial_blas()
    def summary(self) -> pl.DataFrame:
        """Return the CAST paper's table of results, with a row for each period that has an effect.

        `positive`, `negative` and `null` count the units whose effect is significantly positive,
        significantly negative, or neither. `atet` is the mean effect, and `population_effect` is
        the weighted total. Each of those two has a standard error.
        """
        fitted = self._fitted
        cells = self._cells_for_several_passes()
        level = fitted.options.level
        return summary_table(cells, fitted.periods, level, weighted=fitted.columns.weighted)

    def problems(self) -> pl.DataFrame:
        """List what the fit warned of, with a row for each problem and each unit that it concerns.

        The columns are the problem's `code`, its `severity` ("warning" or "error"), the `unit` as
        text, the first `period` concerned, and the `message`. `unit` and `period` are null where
        they do not apply.
        """
        fitted = self._fitted
        entries = [Listed(problem, "warning") for problem in fitted.all_problems]
        return problem_table(entries, fitted.columns.time.dtype)

    def outliers(self) -> pl.DataFrame:
        """List the cells that look like outages, recording errors or codes for missing data.

        A cell is listed whether or not outliers="drop" dropped it. Each row has the unit, the
        period, the `outcome`, and whether the cell is `treated`. It also has the outcome that was
        `expected` from the other cells of that unit and that period.
        """
        return self._suspect_cells()

    def slopes(self) -> pl.DataFrame:
        """Return the slope of each covariate that varies within units, with an interval.

        All units share the same slope. The columns are `covariate`, `slope`, `se`, `lower`, `upper`
        and `p_value`.
        """
        return diagnostics.slopes(self._fitted)
