"""A fit's treated cells as matrices, for analyses that weigh and group them by hand.

`sensitivity` and `event_study` both refit with adoption moved earlier, and then compare each unit's
later cells with its last one before the real adoption.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._common.errors import Code, Problem, counted
from .._common.options import Request, Scale
from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.blocks.block import Block
from .._core.estimate import Estimate
from .._core.inference.contrasts import Grouping
from .._fitting.refit import Moved, options_for_checks, try_refit
from .._fitting.study import Study
from .._panel.values.ids import name_units
from .._tables.effect_table import EffectTable, tabulate
from .placebo_losses import whole_cohorts


@dataclass(frozen=True, kw_only=True)
class CellGrid:
    study: Study
    estimate: Estimate
    n_pre: Ints  # (N,) as this estimate has them
    counted: Bools  # (N, T) the cells that have an effect while treatment is on
    weight: Floats  # (N, T) 0 in the others

    @staticmethod
    def of_fit(study: Study, *, weighted: bool, estimate: Estimate | None = None) -> "CellGrid":
        estimate = estimate or study.estimate
        shape = study.panel.grid.shape
        n_pre = np.zeros(shape[0], dtype=np.int64)
        is_counted = np.zeros(shape, dtype=bool)
        weight = np.zeros(shape)
        grouping = Grouping("overall", weighted=weighted)
        for cells in estimate.cells.map_reduce(list):
            block = cells.block
            place = np.ix_(block.unit, cells.periods)
            n_pre[block.unit] = block.n_pre
            is_counted[place] = grouping.counted(block, cells.periods, cells.estimable).T
            weight[place] = grouping.coefficients(block, cells.periods, cells.estimable).T
        return CellGrid(
            study=study, estimate=estimate, n_pre=n_pre, counted=is_counted, weight=weight
        )

    @staticmethod
    def of_refit(study: Study, moved: Moved, *, weighted: bool) -> "CellGrid | None":
        """None if nothing can be estimated."""
        estimate = try_refit(study, moved, options_for_checks(study))
        if estimate is None:
            return None
        return CellGrid.of_fit(study, weighted=weighted, estimate=estimate)

    @property
    def since_start(self) -> Ints:
        """(N, T)"""
        return np.arange(self.counted.shape[1]) - self.n_pre[:, None]

    def table(self, weight: Floats, split: Ints, scale: Scale) -> EffectTable:
        """With its covariance: a row for each `split` (N, T), whose cells have these weights."""

        def weigh(block: Block) -> Block:
            return replace(block, weight=weight[block.unit].T, split=split[block.unit].T)

        cells = replace(self.estimate.cells, blocks=self.estimate.blocks.transform(weigh))
        request = Request(per="overall", scale=scale)
        n_splits = int(split.max()) + 1
        return tabulate(cells, request, self.study.options, n_splits=n_splits, joint=n_splits > 1)

    def loss_problems(self, wanted: Floats, kept: Bools, analysis: str, cure: str) -> list[Problem]:
        """Which of this fit's cells, with the weights `wanted` (N, T), a refit leaves out."""
        lost = (wanted != 0) & ~kept
        if not lost.any():
            return []
        is_wanted = wanted.any(axis=1)
        unit_is_kept = kept.any(axis=1)
        cohort_is_kept = np.isin(self.n_pre, self.n_pre[is_wanted & unit_is_kept])

        names = whole_cohorts(self.study, self.n_pre[is_wanted & ~cohort_is_kept])
        lost_units = np.flatnonzero(is_wanted & cohort_is_kept & ~unit_is_kept)
        if len(lost_units):
            names.append(str(name_units(self.study.panel.units.ids, lost_units)))
        if lost[unit_is_kept].any():
            names.append("some periods of the units that are kept")
        share = wanted[lost].sum() / wanted.sum()
        message = (
            f"The {analysis} leaves out {lost.sum():,} of the effect's "
            f"{counted(int((wanted != 0).sum()), 'cell')} ({100 * share:.3g}% of its weight): "
            f"{', and '.join(names)}. Once adoption is moved earlier, those cells have too few "
            f"pre-periods or controls, or no outcome in {cure}"
        )
        return [Problem(Code.UNTESTED_UNITS, message)]


def with_weights(scale: Scale) -> Scale:
    """The scale for cells that a `CellGrid` has weighed. For a plain mean, its weights are 1."""
    return "weighted_mean" if scale == "mean" else scale
