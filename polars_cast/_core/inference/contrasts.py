"""Contrasts Σ c[i, t] · ite[i, t] over groups of treated cells, such as equations (2) and (4).

A contrast reaches the controls only through one r-vector for each cohort and period that it
touches, its load there:  Σ_i c[i, t] P[i, k] = load · U^a[k],  load = inverse Σ_i c[i, t] U^a[i]ᵀ.
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from ..blocks.arrays import Floats, Ints, ratio, sum_by
from ..blocks.block import Block
from ..predictor import Predictor
from .cells import Cells, TreatedCells

Axis = Literal["period", "event_time", "cohort", "overall"]


@dataclass(frozen=True)
class Grouping:
    """One contrast for each value along `axis` and each label in the blocks' `split`."""

    axis: Axis
    weighted: bool  # whether c is the blocks' `weight`, or 1

    def position(self, start: Ints, period: Ints) -> Ints:
        along = {"period": period, "event_time": period - start, "cohort": start}
        return along.get(self.axis, np.zeros_like(period))

    def coefficients(self, block: Block, periods: Ints) -> Floats:
        """c (P, n): 0 for a cell with no outcome."""
        weight = block.weight[periods] if self.weighted and block.weight is not None else 1.0
        return np.where(np.isnan(block.outcome[periods]), 0.0, weight)


@dataclass(frozen=True)
class Loads:
    """One entry for each (group, period, cohort) that occurs, in that order."""

    group: Ints
    period: Ints
    cohort: Ints
    vector: Floats  # (entries, r)


@dataclass(frozen=True)
class Contrasts:
    """G groups, ordered by position and then by split."""

    grouping: Grouping
    position: Ints
    split: Ints
    n_cells: Ints  # with c ≠ 0
    weight: Floats  # Σ c
    total: Floats  # Σ c · ite
    own_variance: Floats  # Σ c² · own variance: the whole own part if no unit has two cells
    freedom: Floats
    loads: Loads

    @staticmethod
    def of(cells: TreatedCells, grouping: Grouping) -> "Contrasts":
        predictor, noise = cells.predictor, cells.noise
        count, n_periods = predictor.estimable.shape
        nothing = (np.zeros(0, dtype=np.int64), np.zeros((5 + predictor.slope.shape[-1], 0)))
        tallies = [nothing, *cells.total(partial(_tally, predictor, grouping))]
        keys, sums = _merge(tallies)
        split, cell = np.divmod(keys, n_periods * count)
        period, cohort = np.divmod(cell, count)
        position = grouping.position(predictor.starts[cohort], period)
        labels, group = np.unique(_label(position, split), return_inverse=True)

        n_cells, weight, magnitude, total, own = (sum_by(group, x, len(labels)) for x in sums[:5])
        # Each period's 1 / df counts by its share of the contrast, so that one late period with
        # few controls does not set the interval for all.
        unsure = sum_by(group, sums[2] / noise.freedom[period], len(labels))
        freedom = ratio(magnitude, unsure, otherwise=np.inf)
        vectors = np.einsum("epq,qe->ep", predictor.inverse[cohort, period], sums[5:])
        order = np.argsort(group, kind="stable")
        loads = Loads(group[order], period[order], cohort[order], vectors[order])
        position, split = np.divmod(labels, _SPLITS)
        counts = n_cells.astype(np.int64)
        return Contrasts(grouping, position, split, counts, weight, total, own, freedom, loads)

    def __len__(self) -> int:
        return len(self.total)

    def find(self, position: Ints, split: Ints | int) -> Ints:
        """The groups with these positions and splits."""
        return _label(self.position, self.split).searchsorted(_label(position, split))


_SPLITS = 2**32


def _label(position: Ints, split: Ints | int) -> Ints:
    return position.astype(np.int64) * _SPLITS + split


def _tally(
    predictor: Predictor, grouping: Grouping, found: list[Cells]
) -> list[tuple[Ints, Floats]]:
    """Sums (5 + r, entries) over the block's cells, keyed by split, period and cohort."""
    count, n_periods = predictor.estimable.shape
    tallies: list[tuple[Ints, Floats]] = []
    for cells in found:
        c, effect = grouping.coefficients(cells.block, cells.periods), cells.effect
        present = ~np.isnan(effect)
        terms = np.empty((5 + len(cells.scores), *c.shape))
        terms[0], terms[1], terms[2] = c != 0, c, np.abs(c)
        terms[3], terms[4] = np.where(present, c * effect, 0.0), c**2 * cells.own_variance
        np.multiply(c, cells.scores[:, None], out=terms[5:])
        keys = cells.periods * count + cells.cohort
        if cells.block.split is None:
            kept = present.any(1)
            tallies.append((keys[kept], terms.sum(2)[:, kept]))
        else:
            splits = cells.block.split[cells.periods].astype(np.int64)
            keys = splits * (n_periods * count) + keys[:, None]
            tallies.append(_merge([(keys[present], terms[:, present])]))
    return tallies


def _merge(tallies: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    keys, entry = np.unique(np.concatenate([keys for keys, _ in tallies]), return_inverse=True)
    rows = np.hstack([sums for _, sums in tallies])
    return keys, np.array([sum_by(entry, row, len(keys)) for row in rows])
