"""The counterfactual and its variance for each treated cell of a block."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, quadratic
from ..blocks.block import Block, Blocks, Summary, add_up
from ..blocks.threads import thread_map
from ..predictor import Predictor
from .critical import critical_value
from .noise import Noise


class Cells(NamedTuple):
    """The estimable treated cells of one cohort in one block."""

    cohort: int
    periods: Ints  # (P,)
    block: Block  # the cohort's n units
    scores: Floats  # (r, n)
    forecast: Floats  # (P, n) of the block's outcome, which is net of covariates
    own_variance: Floats  # (P, n) without the cluster's shock
    loading: Floats  # (n,) on that

    @property
    def counterfactual(self) -> Floats:
        offset = self.block.offset
        return self.forecast if offset is None else self.forecast + offset[self.periods]

    @property
    def doubt(self) -> Floats:
        """(p, P, n) as in `Block`."""
        doubt = self.block.doubt
        return np.zeros((0, *self.forecast.shape)) if doubt is None else doubt[:, self.periods]

    @property
    def effect(self) -> Floats:
        """(P, n), NaN where a cell has no outcome."""
        return self.block.outcome[self.periods] - self.forecast

    def standard_error(self, noise: Noise) -> Floats:
        variance: Floats = quadratic(noise.middle[self.cohort, self.periods], self.scores).clip(
            min=0
        )
        variance += self.own_variance
        if self.block.doubt is not None:
            variance += np.sum(self.doubt**2, axis=0)
        if noise.clusters is not None:
            root = noise.clusters.root[noise.clusters.pair[self.cohort, self.periods]]
            variance += np.outer(np.vecdot(root, root), self.loading**2)
        return np.sqrt(variance, out=variance)

    def margin(self, noise: Noise, critical: Floats) -> Floats:
        """(P, n) half the width of each interval, given each period's critical value (T,): (6d)."""
        return self.standard_error(noise) * critical[self.periods, None]


@dataclass(frozen=True)
class TreatedCells:
    """All blocks' cells, computed anew for each pass unless they are `kept`."""

    predictor: Predictor
    noise: Noise
    blocks: Blocks
    _kept: list[list[Cells]] | None = None

    def kept(self) -> "TreatedCells":
        return replace(self, _kept=self.total(lambda found: [found]))

    def total(self, kernel: Callable[[list[Cells]], Summary]) -> Summary:
        if self._kept is not None:
            return add_up(thread_map(kernel, self._kept))
        return self.blocks.total(partial(_apply, kernel, self.predictor, self.noise))

    def signs(self, level: float) -> Ints:
        """(3, T) effects that are significantly positive, significantly negative, and neither."""
        critical = critical_value(level, self.noise.freedom)
        return self.total(partial(_count_signs, self.noise, critical))


def _apply(
    kernel: Callable[[list[Cells]], Summary], predictor: Predictor, noise: Noise, block: Block
) -> Summary:
    return kernel(_treated_cells(predictor, noise, block))


def _treated_cells(predictor: Predictor, noise: Noise, block: Block) -> list[Cells]:
    block = block.take(slice(*block.start.searchsorted(predictor.starts[[0, -1]])))
    if not len(block.start):
        return []
    errors, found = noise.of(block), []
    for j, units in predictor.cohorts(block):
        periods = np.flatnonzero(predictor.estimable[j])
        if len(periods):
            scores = errors.scores[j, :, units].copy()  # a view would keep all K sets alive
            own = errors.own_variance(j, units)[periods - predictor.starts[j]]
            forecast, loading = predictor.slope[j, periods] @ scores, errors.loading(j, units)
            found.append(Cells(j, periods, block.take(units), scores, forecast, own, loading))
    return found


def _count_signs(noise: Noise, critical: Floats, found: list[Cells]) -> Ints:
    counts = np.zeros((3, len(critical)), dtype=np.int64)
    for cells in found:
        effect = np.where(cells.block.off(cells.periods), np.nan, cells.effect)
        margin = cells.margin(noise, critical)
        signs = effect > margin, effect < -margin, np.abs(effect) <= margin
        counts[:, cells.periods] += np.sum(signs, axis=2)
    return counts
