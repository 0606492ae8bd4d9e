"""Which units an overall effect rests on."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block
from .cells import Cells, TreatedCells
from .contrasts import Contrasts
from .from_controls import Family, families
from .noise import Noise


class Influence(NamedTuple):
    """About how far leaving each unit out would move the mean."""

    unit: Ints
    size: Floats

    @staticmethod
    def joined(parts: list["Influence"]) -> "Influence":
        return Influence(*map(np.concatenate, zip(*parts, strict=True)))

    def largest(self, count: int) -> Ints:
        order = np.lexsort([self.unit, -self.size])[:count]
        return self.unit[order[self.size[order] > 0]]


def of_treated(cells: TreatedCells, overall: Contrasts) -> Influence:
    return Influence.joined(cells.total(partial(_own_shares, overall)))


def of_controls(cells: TreatedCells, overall: Contrasts) -> Influence:
    found = families(overall, len(cells.predictor.estimable), pooled=cells.noise.pooled)
    return Influence.joined(cells.blocks.total(partial(_control_terms, cells.noise, found)))


def _own_shares(overall: Contrasts, found: list[Cells]) -> list[Influence]:
    (total,), (weight,) = overall.sums.total, overall.sums.weight

    def shares() -> Iterator[Influence]:
        for cells in found:
            c = overall.grouping.coefficients(cells.block, cells.periods, cells.estimable)
            excess = np.nansum(c * (cells.effect - total / weight), axis=0)
            others = np.maximum(weight - c.sum(0), 1e-9 * weight)
            # A sole treated unit has no excess, and is still the one that matters.
            yield Influence(cells.block.unit, (np.abs(excess) + 1e-200 * c.sum(0)) / others)

    return list(shares())


def _control_terms(noise: Noise, found: list[Family], block: Block) -> list[Influence]:
    errors = noise.of(block).control_errors([family[:2] for family in found])
    terms = [family.influence(*x)[0] for family, x in zip(found, errors, strict=True)]
    return [Influence(block.unit, np.abs(np.sum(terms, axis=0)))]
