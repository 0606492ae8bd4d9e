"""The result of the whole test or of each of its arms, as figures; and how the arms differ."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError
from ..._common.options import Request, Scale
from ..._core.blocks.arrays import Floats
from ..._core.inference.differences import differences
from ..._fitting.study import Study
from ..._tables.effect_table import EffectTable, tabulate
from ..._tables.labels import Splits
from ..._tables.returns import labels_of_counted_cells
from ..answer import figure_on_scale, why_no_total
from ..numbers import Figure
from ..plot.style import MOST_PANELS
from .tables import label


class Spending(NamedTuple):
    spend: Figure  # whose interval has no width if it is known
    cost: Figure
    return_on_spend: Figure

    @staticmethod
    def from_returns(table: pl.DataFrame) -> list["Spending"]:
        def spending(row: dict[str, float]) -> Spending:
            def figure(name: str) -> Figure:
                lower, upper = (row.get(f"{name}_{end}", row[name]) for end in ("lower", "upper"))
                return Figure(estimate=row[name], lower=lower, upper=upper)

            return Spending(
                spend=figure("spend"),
                cost=figure("cost_per_effect"),
                return_on_spend=figure("return_on_spend"),
            )

        figures = table[:, table.columns.index("end") + 1 :].fill_null(math.nan)
        return [spending(row) for row in figures.iter_rows(named=True)]

    @property
    def is_known(self) -> bool:
        return self.spend.lower == self.spend.upper


class Arm(NamedTuple):
    name: str  # empty for the whole test
    effect: Figure  # a lift if the page has lifts, and otherwise a mean
    total: Figure | None
    n_units: int
    n_periods: int
    spending: Spending | None


class Difference(NamedTuple):
    ahead: str
    behind: str
    figure: Figure  # its estimate is not negative


class Arms(NamedTuple):
    each: list[Arm]
    table: EffectTable  # with its covariance
    rows: list[int]  # of that table, one for each arm

    @staticmethod
    def gather(study: Study, splits: Splits, scale: Scale, priced: pl.DataFrame | None) -> "Arms":
        """`priced` is the table of `returns` for the same groups."""
        cells = splits.cells(study.estimate)
        counted = labels_of_counted_cells(cells, study.panel.grid.shape)
        labels = np.unique(counted[counted >= 0])
        if len(labels) > MOST_PANELS:
            raise PanelError(
                f"`by` makes {len(labels):,} groups, and a report has room for {MOST_PANELS}. Use "
                "a coarser `by`, or `effects` for a table of them all.",
                Code.TOO_LONG_A_TABLE,
            )
        request = Request(per="overall", scale=scale)
        joint = len(labels) > 1
        table = tabulate(cells, request, study.options, n_splits=splits.n_labels, joint=joint)
        rows = table.split.searchsorted(labels).tolist()
        spendings = [None] * len(rows) if priced is None else Spending.from_returns(priced)

        arms = []
        for row, split, spending in zip(rows, labels.tolist(), spendings, strict=True):
            totals = table.totals.take(np.array([row]))
            in_arm = counted == split
            arm = Arm(
                name=label(splits.table.row(split)) if splits.table.width else "",
                effect=figure_on_scale(study, totals, scale),
                total=None if why_no_total(study) else figure_on_scale(study, totals, "total"),
                n_units=int(in_arm.any(axis=1).sum()),
                n_periods=int(in_arm.any(axis=0).sum()),
                spending=spending,
            )
            arms.append(arm)
        return Arms(each=arms, table=table, rows=rows)

    def in_effect(self, level: float) -> list[Difference]:
        is_share = self.each[0].effect.is_share
        return self._differences(self.table.statistics.effect, self.table.gain, level, is_share)

    def in_return(self, level: float, value: float) -> list[Difference]:
        """None unless every arm's spend is known, and not 0."""
        spend = np.full(len(self.table.split), np.nan)
        for row, arm in zip(self.rows, self.each, strict=True):
            if arm.spending is None or not arm.spending.is_known or not arm.spending.spend.estimate:
                return []
            spend[row] = arm.spending.spend.estimate
        gain = value / spend
        return self._differences(gain * self.table.totals.sums.total, gain, level, False)

    def _differences(
        self, effect: Floats, gain: Floats, level: float, is_share: bool
    ) -> list[Difference]:
        """Of every pair, the two best first. Their intervals all hold together."""
        names = {row: arm.name for row, arm in zip(self.rows, self.each, strict=True)}
        known = [row for row in self.rows if not np.isnan(effect[row])]
        pairs = np.array(list(combinations(sorted(known, key=lambda row: -effect[row]), 2)))
        if not len(pairs):
            return []
        ahead, behind = pairs.T
        gaps = differences(
            self.table.totals, effect=effect, gain=gain, rows=ahead, references=behind, level=level
        ).with_simultaneous_band(level, seed=0)
        return [
            Difference(
                ahead=names[first],
                behind=names[second],
                figure=Figure(gap, lower=gap - margin, upper=gap + margin, is_share=is_share),
            )
            for first, second, gap, margin in zip(
                ahead, behind, gaps.sums.total, gaps.margin, strict=True
            )
        ]
