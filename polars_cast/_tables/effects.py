"""The tables of effects that a fit gives, wherever its blocks lie."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from .._common.errors import Findings
from .._common.options import ColumnList, Per, Request
from .._common.schema import side_by_side
from .._core.estimate import Estimate
from .._fitting.study import Fitted
from .._panel.values.keys import Keys
from .effect_table import EffectTable, tabulate
from .horizons import horizon_problems
from .labels import Splits, key_columns, place_on_axis
from .logarithms import logarithm_problems
from .versus import Comparison, tabulate_differences


class KeyedTable(NamedTuple):
    keys: list[pl.Series]
    table: EffectTable

    def findings(self) -> Findings:
        frame = side_by_side([*self.keys, *self.table.statistics.columns()])
        return Findings(frame, self.table.problems)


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
        keys.check_versus(request.versus)
        if request.versus is None:
            table = tabulate(cells, request, options, n_splits=splits.n_labels, joint=joint)
        else:
            comparison = Comparison.from_labels(splits.table, request.versus)
            table = tabulate_differences(cells, request, options, comparison)
        log_problems = logarithm_problems(fitted.columns.outcome, options, request.scale)
        problems = [*table.problems, *log_problems]
        if keys.pools_cohorts and estimate is None:
            problems += horizon_problems(fitted.estimate, fitted.columns.time, options)
        place = pl.Series(place_on_axis(keys, table.position, fitted.present, options))
        calendar = fitted.input_format.calendar.labels
        columns = key_columns(keys, place, table.split, calendar, splits.table)
        return KeyedTable(keys=columns, table=table._replace(problems=problems))

    def _keys(self, per: Per, by: ColumnList | None) -> Keys:
        return Keys.parse(per, by, self.schema, self.fitted.columns, self.fitted.options)

    def _splits(self, keys: Keys) -> Splits:
        return self.find_splits(keys) if keys.splits else Splits.none()
