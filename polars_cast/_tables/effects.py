"""The tables of effects that a fit gives, wherever its blocks lie."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from .._common.errors import Findings, Problem
from .._common.options import ColumnList, Options, Per, Request
from .._common.schema import side_by_side
from .._core.estimate import Estimate
from .._core.inference.cells import TreatedCells
from .._fitting.study import Fitted
from .._panel.values.keys import Keys
from .effect_table import EffectTable, tabulate
from .horizons import horizon_problems
from .labels import Splits, key_columns, place_on_axis
from .logarithms import logarithm_problems
from .looks import at_every_look, pooled_cohorts
from .versus import Comparison, tabulate_differences


class KeyedTable(NamedTuple):
    keys: list[pl.Series]
    table: EffectTable

    def findings(self) -> Findings:
        columns = [*self.keys, *self.table.statistics.columns()]
        if self.table.decided is not None:
            columns.append(pl.Series("decided", self.table.decided))
        return Findings(side_by_side(columns), self.table.problems)


class Tabulation(NamedTuple):
    """How to make a requested table from any panel's cells. It can be sent to a worker."""

    request: Request
    n_splits: int
    comparison: Comparison | None
    pools_cohorts: bool

    @staticmethod
    def prepare(request: Request, keys: Keys, labels: pl.DataFrame) -> "Tabulation":
        """`labels` has a row of keys for each split."""
        keys.check_versus(request.versus)
        comparison = None
        if request.versus is not None:
            comparison = Comparison.from_labels(labels, request.versus)
        return Tabulation(
            request=request,
            n_splits=max(labels.height, 1),
            comparison=comparison,
            pools_cohorts=keys.pools_cohorts,
        )

    def table(self, cells: TreatedCells, options: Options, *, joint: bool = False) -> EffectTable:
        request = self.request
        is_planned = request.planned is not None
        if self.comparison is None:
            joint = joint or is_planned
            table = tabulate(cells, request, options, n_splits=self.n_splits, joint=joint)
        else:
            table = tabulate_differences(cells, request, options, self.comparison)
        return at_every_look(table, request, options) if is_planned else table

    def pooling_problems(self, fitted: Fitted) -> list[Problem]:
        """Those of rows that hold one event time of several cohorts."""
        if not self.pools_cohorts:
            return []
        problems = horizon_problems(fitted.estimate, fitted.columns.time, fitted.options)
        n_cohorts = fitted.estimate.predictor.estimable.any(axis=1).sum()
        if self.request.planned is not None and n_cohorts > 1:
            problems.append(pooled_cohorts())
        return problems


@dataclass(frozen=True, kw_only=True)
class Tabulator:
    fitted: Fitted
    schema: pl.Schema  # of the user's frame
    find_splits: Callable[[Keys], Splits]

    def groups(self, by: ColumnList | None, per: Per = "overall") -> Splits:
        return self._splits(self._keys(per, by))

    def table(
        self,
        request: Request,
        by: ColumnList | None,
        *,
        joint: bool = False,
        estimate: Estimate | None = None,
    ) -> KeyedTable:
        """Of the fit, or of another `estimate` of the same panel."""
        fitted = self.fitted
        options = fitted.options
        keys = self._keys(request.per, by)
        splits = self._splits(keys)
        cells = splits.cells(estimate or fitted.estimate)
        tabulation = Tabulation.prepare(request, keys, splits.table)
        table = tabulation.table(cells, options, joint=joint)
        log_problems = logarithm_problems(fitted.columns.outcome, options, request.scale)
        problems = [*table.problems, *log_problems]
        if estimate is None:
            problems += tabulation.pooling_problems(fitted)
        place = pl.Series(place_on_axis(keys.per, table.position, fitted.present, options))
        calendar = fitted.input_format.calendar.labels
        columns = key_columns(keys, place, table.split, calendar, splits.table)
        return KeyedTable(keys=columns, table=table._replace(problems=problems))

    def _keys(self, per: Per, by: ColumnList | None) -> Keys:
        return Keys.parse(per, by, self.schema, self.fitted.columns, self.fitted.options)

    def _splits(self, keys: Keys) -> Splits:
        return self.find_splits(keys) if keys.splits else Splits.none()
