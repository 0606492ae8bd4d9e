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
    counterfactual: Floats  # (P, n)
    own_variance: Floats  # (P, n)

    @property
    def effect(self) -> Floats:
        """(P, n), NaN where a cell has no outcome."""
        return self.block.outcome[self.periods] - self.counterfactual

    def standard_error(self, noise: Noise) -> Floats:
        controls = quadratic(noise.middle[self.cohort, self.periods], self.scores)
        return np.sqrt(np.maximum(controls, 0) + self.own_variance, out=controls)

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
            counterfactual = predictor.slope[j, periods] @ scores
            found.append(Cells(j, periods, block.take(units), scores, counterfactual, own))
    return found


def _count_signs(noise: Noise, critical: Floats, found: list[Cells]) -> Ints:
    counts = np.zeros((3, len(critical)), dtype=np.int64)
    for cells in found:
        effect, margin = cells.effect, cells.margin(noise, critical)
        signs = effect > margin, effect < -margin, np.abs(effect) <= margin
        counts[:, cells.periods] += np.sum(signs, axis=2)
    return counts
