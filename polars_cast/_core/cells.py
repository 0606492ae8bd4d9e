"""The counterfactual and its variance for each treated cell of a block."""

from typing import NamedTuple

import numpy as np

from .arrays import Floats, Ints, quadratic
from .blocks import Block
from .critical import critical_value
from .model import Model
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


def treated_part(model: Model, block: Block) -> Block:
    """The units that `model.cohorts` lists."""
    return block.take(slice(*block.start.searchsorted(model.factors.starts[[0, -1]])))


def treated_cells(model: Model, noise: Noise, block: Block) -> list[Cells]:
    block = treated_part(model, block)
    if not len(block.start):
        return []
    errors, found = noise.of(block), []
    for j, units in model.cohorts(block):
        periods = np.flatnonzero(model.estimable[j])
        if len(periods):
            scores = errors.scores[j, :, units].copy()  # a view would keep all K sets alive
            own = errors.own_variance(j, units)[periods - model.factors.starts[j]]
            counterfactual = model.slope[j, periods] @ scores
            found.append(Cells(j, periods, block.take(units), scores, counterfactual, own))
    return found


def count_signs(model: Model, noise: Noise, level: float, block: Block) -> Ints:
    """(3, T) effects that are significantly positive, significantly negative, and neither."""
    critical = critical_value(level, noise.freedom)
    counts = np.zeros((3, len(critical)), dtype=np.int64)
    for cells in treated_cells(model, noise, block):
        effect, margin = cells.effect, critical[cells.periods, None] * cells.standard_error(noise)
        signs = effect > margin, effect < -margin, np.abs(effect) <= margin
        counts[:, cells.periods] += np.sum(signs, axis=2)
    return counts
