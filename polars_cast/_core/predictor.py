"""What every estimator makes of a panel, and all that `inference` knows of it.

    counterfactual[i, t] = x[i] · slope[a, t] + any departure[i, a, t]
    P[i, k] = x[i] bread[a, t] x[k]ᵀ

A unit's scores x are its row of the design matrix, and come from its own periods before a. The
slope is a regression among the controls C of period t, and P[i, k] is control k's weight in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, Self

import numpy as np

from .blocks.arrays import Bools, Floats, Ints
from .blocks.block import Block
from .blocks.pairs import PairMatrices, Pairs

# Why a cohort has no effects in a period that has controls: too few clusters, or this trait.
Cause = Literal["clusters"] | int


@dataclass(frozen=True)
class Projection:
    """One block's units, as each cohort's regressions see them."""

    observed: Bools  # (T, n) untreated cells that are data
    scores: Floats  # (K, r, n) x; meaningless for units that adopt before the cohort
    # (K, n) whether a unit was seen before the cohort adopted. None if that is not asked of it.
    has_pre_period: Bools | None = field(default=None, kw_only=True)

    def scores_for(self, j: int) -> Floats:
        """(r, n) in cohort j's regressions."""
        return np.asarray(self.scores[j])

    def controls(self, j: int, periods: slice | Ints | int, units: slice) -> Bools:
        """Which of these cells cohort j's regressions use."""
        observed: Bools = self.observed[periods, units]
        if self.has_pre_period is None:
            return observed
        return observed & self.has_pre_period[j, units]

    def departure(self, j: int, periods: slice | Ints, units: slice | Ints) -> Floats | None:
        """(P, n) any part of cohort j's forecasts that a unit brings itself, and that varies."""
        return None

    def forecast(self, j: int, slope: Floats, periods: slice | Ints, units: slice | Ints) -> Floats:
        """(P, n) as if these units were in cohort j, given every cohort's `slope` (K, T, r)."""
        forecast: Floats = slope[j, periods] @ self.scores_for(j)[:, units]
        departure = self.departure(j, periods, units)
        if departure is not None:
            forecast += departure
        return forecast


@dataclass(frozen=True)
class Predictor(ABC):
    """A regression for each cohort and period. The last of the K cohorts is only controls."""

    cohort_n_pre: Ints  # (K,) each cohort's count of untreated periods, a; ascending
    n_terms: int  # a period needs more controls than this
    n_controls: Ints  # (T,) |C|
    estimable: Bools  # (K, T)
    slope: Floats  # (K, T, r)
    bread: PairMatrices  # the inverse of x[C]ᵀ x[C], after any penalty
    lost: dict[Cause, Bools] = field(default_factory=dict, kw_only=True)  # (K, T) each

    @abstractmethod
    def project(self, block: Block) -> Projection: ...

    def loads(self, cohorts: Ints, periods: Ints, scores: Floats) -> Floats:
        """(E, r) the bread of each of E pairs, times its column of scores (r, E)."""
        loads = np.empty(scores.shape[::-1])
        for entries, pairs in Pairs(cohorts, periods).in_slabs(len(scores)):
            loads[entries] = np.einsum("epq,qe->ep", self.bread[pairs], scores[:, entries])
        return loads

    def without(self, pairs: Bools, cause: Cause) -> Self:
        """The same, with these (cohort, period) pairs no longer estimable."""
        newly_lost = pairs & self.estimable
        if not newly_lost.any():
            return self
        return replace(
            self, estimable=self.estimable & ~newly_lost, lost=self.lost | {cause: newly_lost}
        )

    @property
    def df(self) -> Floats:
        """(T,) the regressions' residual degrees of freedom."""
        return np.maximum(self.n_controls - self.n_terms, 1).astype(np.float64)

    @property
    def horizon(self) -> int:
        """Periods from this one on have too few controls."""
        return int(self.cohort_n_pre[-1])

    def cohorts(self, block: Block) -> Iterator[tuple[int, slice]]:
        """The number and units of each treated cohort in the block that adopts before `horizon`."""
        return block.cohorts(self.cohort_n_pre[:-1])

    def treated_periods(self, j: int) -> slice:
        return slice(int(self.cohort_n_pre[j]), self.horizon)

    def sample_pairs(self, cohort_sizes: Ints, count: int) -> tuple[Ints, Ints]:
        """The cohorts and periods of up to `count` pairs, spread evenly over the treated cells."""
        cells_so_far = np.cumsum(self.estimable * cohort_sizes[:, None])
        quantiles = (np.arange(count) + 0.5) / count * cells_so_far[-1]
        pairs = np.unique(cells_so_far.searchsorted(quantiles))
        return np.divmod(pairs, self.estimable.shape[1])

    def sandwich(self, meat: PairMatrices) -> PairMatrices:
        """The slopes' covariance, in place of the meat, Σ_k x[k]ᵀ x[k] error[k, t]²."""
        for pairs in meat.in_slabs():
            bread = self.bread[pairs]
            product = bread @ meat[pairs] @ bread
            meat[pairs] = (product + product.mT) / 2  # rounding errors cancel in the two halves
        return meat


def control_sums(scores: Floats, weights: Floats, pairs: Pairs) -> PairMatrices:
    """Σ_k weights[t, k] x[k]ᵀ x[k], for scores x (K, r, n) and weights (T, n)."""
    n_cohorts, width, _ = scores.shape
    sums = PairMatrices.zeros(pairs, (n_cohorts, len(weights)), width)
    row, column = np.tril_indices(width)
    edges = pairs.cohort.searchsorted(np.arange(n_cohorts + 1)).tolist()
    for x, (first, stop) in zip(scores, pairwise(edges), strict=True):
        sums.packed[first:stop] = weights[pairs.period[first:stop]] @ (x[row] * x[column]).T
    return sums


def control_grams(block: Block, scores: Floats, pairs: Pairs) -> PairMatrices:
    """Σ_k x[k]ᵀ x[k] over observed controls, for scores x (K, r, n)."""
    if block.filled is not None:
        return control_sums(scores, block.observed().astype(np.float64), pairs)
    # Without gaps the controls are nested, which is far quicker.
    n_cohorts, width, _ = scores.shape
    grams = PairMatrices.zeros(pairs, (n_cohorts, len(block.outcome)), width)
    for _, some in pairs.in_slabs(width):
        first = some.cohort[0]
        own_scores = scores[first : some.cohort[-1] + 1]
        grams[some] = block.untreated_grams(own_scores, some.period, some.cohort - first)
    return grams
