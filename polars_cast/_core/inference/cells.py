"""The counterfactual and its variance for each treated cell of a block."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, outer
from ..blocks.block import Block, Blocks, Summary, add_up
from ..blocks.threads import thread_map
from ..predictor import Predictor
from .critical import critical_value
from .protocols import BlockErrors, VarianceEstimator

# Cohorts are taken together up to this many cells, to spare Python's overhead.
_FEW_CELLS = 2**12


class Cells(NamedTuple):
    """The treated cells of k neighbouring cohorts in one block, in the user's terms."""

    cohorts: Ints  # (k,)
    member: Bools  # (k, n) whether a unit is in a cohort
    periods: Ints  # (P,)
    estimable: Bools  # (P, n)
    block: Block  # the cohorts' n units
    scores: Floats  # (r, n) each unit's in its own cohort, times any divisor
    forecast: Floats  # (P, n) of the block's outcome, net of covariates; NaN if not estimable
    own_variance: Floats  # (P, n) without the cluster's shock
    loading: Floats  # (n,) on the cluster's shock

    @property
    def cohort(self) -> Ints:
        """(n,) each unit's."""
        return np.asarray(self.cohorts @ self.member)

    @property
    def counterfactual(self) -> Floats:
        """(P, n) the forecast, with the covariates put back."""
        offset = self.block.offset
        return self.forecast if offset is None else self.forecast + offset[self.periods]

    @property
    def covariate_influence(self) -> Floats:
        """(p, P, n) as in `Block`."""
        if self.block.covariate_influence is None:
            return np.zeros((0, *self.forecast.shape))
        return self.block.covariate_influence[:, self.periods]

    @property
    def effect(self) -> Floats:
        """(P, n), NaN where a cell has no outcome."""
        return self.block.undivided(self.block.outcome[self.periods]) - self.forecast

    def standard_error(self, variance: VarianceEstimator) -> Floats:
        """(P, n) from the controls, the unit, the covariates' slopes and the unit's cluster.

        See docs/method.md, "Variances".
        """
        pairs = (self.cohorts[:, None], self.periods)
        if variance.shared is None:
            total = _by_cohort(variance.coef_cov[pairs], self.member, outer(self.scores))
        else:
            total = variance.shared.of_cells(self.cohort, self.periods, self.scores)
        np.maximum(total, 0, out=total)
        total += self.own_variance
        if self.block.covariate_influence is not None:
            total += np.sum(self.covariate_influence**2, axis=0)
        if variance.clusters is not None:
            shock = variance.clusters.root[variance.clusters.pair[pairs]]
            total += _by_cohort(np.vecdot(shock, shock), self.member, self.loading[None] ** 2)
        return np.sqrt(np.where(self.estimable, total, np.nan))

    def margin(self, variance: VarianceEstimator, critical: Floats) -> Floats:
        """(P, n) half the width of each interval, given each period's critical value (T,).

        This is the paper's equation (6d).
        """
        return self.standard_error(variance) * critical[self.periods, None]


@dataclass(frozen=True)
class TreatedCells:
    """All blocks' cells, computed anew for each pass unless they are `kept`."""

    predictor: Predictor
    variance: VarianceEstimator
    blocks: Blocks
    stops_at_zero: bool = False  # as in `Contents`
    _kept: list[list[Cells]] | None = None

    def kept(self) -> "TreatedCells":
        return replace(self, _kept=self.map_reduce(lambda block_cells: [block_cells]))

    def map_reduce(self, kernel: Callable[[list[Cells]], Summary]) -> Summary:
        """Apply `kernel` to each block's cells, and add up the results."""
        if self._kept is not None:
            return add_up(thread_map(kernel, self._kept))
        return self.blocks.map_reduce(partial(_apply, kernel, self.predictor, self.variance))

    def signs(self, level: float) -> Ints:
        """(3, T) effects that are significantly positive, significantly negative, and neither."""
        critical = critical_value(level, self.variance.df)
        return np.stack(self.map_reduce(partial(_count_signs, self.variance, critical)))


class _Cohort(NamedTuple):
    number: int  # among the predictor's
    units: slice  # of the block


def _apply(
    kernel: Callable[[list[Cells]], Summary],
    predictor: Predictor,
    variance: VarianceEstimator,
    block: Block,
) -> Summary:
    return kernel(_treated_cells(predictor, variance, block))


def _treated_cells(predictor: Predictor, variance: VarianceEstimator, block: Block) -> list[Cells]:
    first = block.n_pre.searchsorted(predictor.cohort_n_pre[0])
    end = block.n_pre.searchsorted(predictor.horizon)
    if first == end:
        return []
    treated = block.take(slice(first, end))
    errors = variance.for_block(treated)
    batches = (_cells(predictor, errors, treated, batch) for batch in _batches(predictor, treated))
    return [cells for cells in batches if len(cells.periods)]


def _batches(predictor: Predictor, block: Block) -> Iterator[list[_Cohort]]:
    """The block's cohorts in order, with small neighbours together."""
    n_periods = predictor.horizon - int(block.n_pre[0])
    batch: list[_Cohort] = []
    for j, units in predictor.cohorts(block):
        if batch and (units.stop - batch[0].units.start) * n_periods > _FEW_CELLS:
            yield batch
            batch = []
        batch.append(_Cohort(number=j, units=units))
    yield batch


def _cells(predictor: Predictor, errors: BlockErrors, block: Block, batch: list[_Cohort]) -> Cells:
    cohorts = np.array([cohort.number for cohort in batch])
    first_unit = batch[0].units.start
    block = block.take(slice(first_unit, batch[-1].units.stop))
    member = predictor.cohort_n_pre[cohorts, None] == block.n_pre

    estimable_pairs = predictor.estimable[cohorts]  # (k, T)
    periods = estimable_pairs.any(0).nonzero()[0]
    estimable = estimable_pairs[:, periods].T[:, member.argmax(0)]

    scores = np.concatenate(
        [errors.projection.scores_for(j)[:, units] for j, units in batch], axis=1
    )
    forecast = _by_cohort(predictor.slope[cohorts[:, None], periods], member, scores)
    for j, units in batch:
        departure = errors.projection.departure(j, periods, units)
        if departure is not None:
            forecast[:, units.start - first_unit : units.stop - first_unit] += departure
    forecast[~estimable] = np.nan

    first_period = block.n_pre[0]
    own_variance = _own_variances(errors, batch, predictor.horizon - first_period)
    return Cells(
        cohorts=cohorts,
        member=member,
        periods=periods,
        estimable=estimable,
        block=block,
        scores=block.undivided(scores),
        forecast=block.undivided(forecast),
        own_variance=own_variance[periods - first_period],
        loading=np.concatenate([errors.loading(j, units) for j, units in batch]),
    )


def _own_variances(errors: BlockErrors, batch: list[_Cohort], n_periods: int) -> Floats:
    """(n_periods, n) over the first cohort's treated periods; 0 before a later one adopts."""
    first_unit = batch[0].units.start
    variances = np.zeros((n_periods, batch[-1].units.stop - first_unit))
    for j, units in batch:
        variance = errors.own_variance(j, units)
        columns = slice(units.start - first_unit, units.stop - first_unit)
        variances[n_periods - len(variance) :, columns] = variance
    return variances


def _by_cohort(matrices: Floats, member: Bools, columns: Floats) -> Floats:
    """Each unit's column (w, n) times its own cohort's matrix (k, P, w) → (P, n).

    A column is given zeros for the other cohorts, so that one product serves them all.
    """
    padded = (member[:, None] * columns).reshape(-1, member.shape[1])  # (k w, n)
    side_by_side = matrices.swapaxes(0, 1).reshape(matrices.shape[1], len(padded))  # (P, k w)
    return side_by_side @ padded


class _SignCounts(NamedTuple):
    """(T,) each."""

    positive: Ints
    negative: Ints
    neither: Ints


def _count_signs(
    variance: VarianceEstimator, critical: Floats, block_cells: list[Cells]
) -> _SignCounts:
    positive = np.zeros(len(critical), dtype=np.int64)
    negative = np.zeros_like(positive)
    neither = np.zeros_like(positive)
    for cells in block_cells:
        effect = np.where(cells.block.off(cells.periods), np.nan, cells.effect)
        margin = cells.margin(variance, critical)
        positive[cells.periods] += (effect > margin).sum(1)
        negative[cells.periods] += (effect < -margin).sum(1)
        neither[cells.periods] += (np.abs(effect) <= margin).sum(1)
    return _SignCounts(positive=positive, negative=negative, neither=neither)
