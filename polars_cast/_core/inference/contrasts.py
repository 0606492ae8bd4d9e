"""Contrasts Σ c[i, t] · ite[i, t] over groups of treated cells: docs/method.md, "Aggregates".

A contrast reaches the controls only through one r-vector for each cohort and period that it
touches, its load there:

    Σ_i c[i, t] P[i, k] = load · x[k]        load = bread Σ_i c[i, t] x[i]ᵀ
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal, NamedTuple, assert_never

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, merge_sums, ratio
from ..blocks.block import Block
from .cells import Cells, TreatedCells

# Only "exit_time" and "any" have cells where treatment is off again.
Axis = Literal["period", "event_time", "exit_time", "cohort", "overall", "any"]

_MOST_SPLITS = 2**32  # a group's label is position × this + split


@dataclass(frozen=True)
class Grouping:
    """One contrast for each position along `axis` and each label in the blocks' `split`."""

    axis: Axis
    weighted: bool  # whether c is the blocks' `weight`, or 1
    n_splits: int = 1

    def parts(self, block: Block, periods: Ints) -> Ints | None:
        """(P, n) what divides the cells of one cohort and period, if anything does.

        That is the split, and along "exit_time" also the time since a unit's exit.
        """
        split = None if block.split is None else block.split[periods].astype(np.int64)
        if self.axis != "exit_time" or block.since_exit is None:
            return split
        since_exit = block.since_exit[periods].astype(np.int64) * self.n_splits
        return since_exit if split is None else since_exit + split

    def label(self, n_pre: Ints, period: Ints, part: Ints | int) -> Ints:
        """The group of each of some cells: its position along the axis and its split, in one."""
        split = part
        if self.axis == "period":
            position = period
        elif self.axis == "event_time":
            position = period - n_pre
        elif self.axis == "cohort":
            position = n_pre
        elif self.axis == "exit_time":
            position, split = np.divmod(np.broadcast_to(part, period.shape), self.n_splits)
        elif self.axis == "overall" or self.axis == "any":
            position = np.zeros_like(period)
        else:
            assert_never(self.axis)
        return np.asarray(position.astype(np.int64) * _MOST_SPLITS + split)

    def counted(self, block: Block, periods: Ints, estimable: Bools | bool = True) -> Bools:
        """(P, n) the cells that are in some group."""
        counted: Bools = ~np.isnan(block.outcome[periods]) & estimable
        if self.axis != "any" and block.since_exit is not None:
            off = block.off(periods)
            counted &= off if self.axis == "exit_time" else ~off
        return counted

    def coefficients(self, block: Block, periods: Ints, estimable: Bools | bool = True) -> Floats:
        """(P, n) c, which is 0 for a cell that is not counted."""
        counted = self.counted(block, periods, estimable)
        if not self.weighted or block.weight is None:
            return counted.astype(np.float64)
        # Only a cell that a check pretends is treated can lack a weight.
        weight = block.weight[periods]
        return np.where(counted & ~np.isnan(weight), weight, 0.0)


class Sums(NamedTuple):
    """(G,) each, over a group's cells."""

    n_cells: Floats  # with c ≠ 0
    weight: Floats  # Σ c
    magnitude: Floats  # Σ |c|
    total: Floats  # Σ c · ite
    counterfactual: Floats  # Σ c · counterfactual
    gross: Floats  # Σ |c · counterfactual|, which shows how far they cancel
    own_variance: Floats  # Σ c² · own variance: the whole own part if no unit has two cells
    weight_over_df: Floats  # Σ |c| / df

    @property
    def df(self) -> Floats:
        """The harmonic mean of the periods' degrees of freedom, weighted by |c|.

        So one late period with few controls does not set the interval for all.
        """
        return ratio(self.magnitude, self.weight_over_df, otherwise=np.inf)


class Loads(NamedTuple):
    """An entry for each group, period and cohort that meet, in that order."""

    group: Ints  # (entries,)
    period: Ints  # (entries,)
    cohort: Ints  # (entries,)
    vector: Floats  # (entries, r)
    scores: Floats  # (entries, r) Σ c · x, of which that is the bread's multiple

    def take(self, entries: Ints) -> "Loads":
        return Loads._make(field[entries] for field in self)


class Coefficients(NamedTuple):
    """An entry for each of some cells that has c ≠ 0."""

    group: Ints
    period: Ints
    unit: Ints  # position in the block
    c: Floats


@dataclass(frozen=True)
class Contrasts:
    """G groups, ordered by position and then by split."""

    grouping: Grouping
    position: Ints  # (G,) along the axis
    split: Ints  # (G,)
    sums: Sums
    covariate_influence: Floats  # (G, p) Σ c · the cells' covariate influence
    loads: Loads

    @staticmethod
    def from_cells(cells: TreatedCells, grouping: Grouping) -> "Contrasts":
        predictor = cells.predictor
        tally = _tally(cells, grouping)
        label = grouping.label(predictor.cohort_n_pre[tally.cohort], tally.period, tally.part)
        labels, totals = merge_sums([(label, tally.terms)])
        position, split = np.divmod(labels, _MOST_SPLITS)
        sums, covariate_influence = _unstack_terms(totals)
        if cells.stops_at_zero:  # then a counterfactual on the other side of 0 is only an error
            sums = sums._replace(gross=np.abs(sums.counterfactual))

        group = labels.searchsorted(label)
        loads = Loads(
            group=group,
            period=tally.period,
            cohort=tally.cohort,
            vector=predictor.loads(tally.cohort, tally.period, tally.scores),
            scores=tally.scores.T,
        )
        return Contrasts(
            grouping=grouping,
            position=position,
            split=split,
            sums=sums,
            covariate_influence=covariate_influence,
            loads=loads.take(group.argsort(kind="stable")),
        )

    def __len__(self) -> int:
        return len(self.position)

    @cached_property
    def labels(self) -> Ints:
        """(G,) as `Grouping.label` gives them, ascending."""
        return self.position * _MOST_SPLITS + self.split

    def locate(self, block: Block, periods: Ints, estimable: Bools | bool = True) -> Coefficients:
        """Which group each of these cells is in, and with what coefficient."""
        c = self.grouping.coefficients(block, periods, estimable)
        row, unit = np.nonzero(c)
        period = periods[row]
        parts = self.grouping.parts(block, periods)
        part = 0 if parts is None else parts[row, unit]
        labels = self.grouping.label(block.n_pre[unit], period, part)
        group = self.labels.searchsorted(labels)
        return Coefficients(group=group, period=period, unit=unit, c=c[row, unit])


class _Tally(NamedTuple):
    """An entry for each part, period and cohort that has a counted cell, with sums over those."""

    part: Ints  # (entries,) as `Grouping.parts` gives it
    period: Ints  # (entries,)
    cohort: Ints  # (entries,)
    terms: Floats  # (terms, entries) Σ `_cell_terms`
    scores: Floats  # (r, entries) Σ c · x


def _tally(cells: TreatedCells, grouping: Grouping) -> _Tally:
    """The terms and the scores travel as the rows of one array, so that one sort merges all."""
    n_cohorts, n_periods, width = cells.predictor.slope.shape
    kernel = partial(_tally_block, grouping, cells.variance.df, n_cohorts, n_periods)
    nothing = (np.arange(0), np.zeros((len(Sums._fields) + width, 0)))
    keys, rows = merge_sums(cells.map_reduce(kernel) or [nothing])
    part, pair = np.divmod(keys, n_periods * n_cohorts)
    period, cohort = np.divmod(pair, n_cohorts)
    return _Tally(
        part=part, period=period, cohort=cohort, terms=rows[:-width], scores=rows[-width:]
    )


def _tally_block(
    grouping: Grouping, df: Floats, n_cohorts: int, n_periods: int, block_cells: list[Cells]
) -> list[tuple[Ints, Floats]]:
    """Keys, (part × T + period) × K + cohort, and their sums (terms + r, keys)."""
    tallies: list[tuple[Ints, Floats]] = []
    for cells in block_cells:
        c = grouping.coefficients(cells.block, cells.periods, cells.estimable)
        counted = grouping.counted(cells.block, cells.periods, cells.estimable)
        terms = _cell_terms(cells, c, counted, df)
        parts = grouping.parts(cells.block, cells.periods)
        if parts is None:  # whole cohorts are summed by a product, with no sort
            keys = cells.periods[:, None] * n_cohorts + cells.cohorts  # (P, k)
            member = cells.member.T.astype(np.float64)  # (n, k)
            term_sums = [term @ member for term in terms]
            score_sums = c @ (cells.scores[..., None] * member)  # (r, P, k)
            sums = np.concatenate([term_sums, score_sums])
            has_cells = counted @ member > 0
            tallies.append((keys[has_cells], sums[:, has_cells]))
        else:
            cell_keys = np.asarray(parts * n_periods + cells.periods[:, None])  # (P, n)
            cell_keys = cell_keys * n_cohorts + cells.cohort
            rows = np.concatenate([terms, c * cells.scores[:, None]])
            tallies.append(merge_sums([(cell_keys[counted], rows[:, counted])]))
    return tallies


def _cell_terms(cells: Cells, c: Floats, counted: Bools, df: Floats) -> list[Floats]:
    """(P, n) each: what a cell adds to each of `Sums`, and then to each covariate influence."""
    magnitude = np.abs(c)
    counterfactual = np.where(counted, c * cells.counterfactual, 0.0)
    sums = Sums(
        n_cells=c != 0,
        weight=c,
        magnitude=magnitude,
        total=c * np.where(counted, cells.effect, 0.0),
        counterfactual=counterfactual,
        gross=np.abs(counterfactual),
        own_variance=c**2 * cells.own_variance,
        weight_over_df=magnitude / df[cells.periods, None],
    )
    return [*sums, *(c * cells.covariate_influence)]


def _unstack_terms(totals: Floats) -> tuple[Sums, Floats]:
    """The totals (terms, G) of `_cell_terms`, as `Sums` and the covariate influence (G, p)."""
    n_sums = len(Sums._fields)
    return Sums._make(totals[:n_sums]), totals[n_sums:].T
