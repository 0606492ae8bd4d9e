"""What every estimator makes of a panel, and all that cells, contrasts and noise know of it.

    counterfactual[i, t] = scores[i] · slope[a, t]

A unit's scores come from its own periods before a. The slope is a regression among the controls.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .blocks.arrays import Bools, Floats, Ints, outer, slabs
from .blocks.block import Block


@dataclass(frozen=True)
class Projection:
    observed: Bools  # (T, n) untreated cells that are data
    scores: Floats  # (K, r, n) rows of U^a; meaningless for units that adopt before a


@dataclass(frozen=True)
class Predictor(ABC):
    """Cohort j adopts at `starts[j]`, and the last is only controls. C is a period's controls."""

    starts: Ints  # (K,)
    terms: int  # a period needs more controls than this
    controls: Ints  # (T,) size of C
    estimable: Bools  # (K, T)
    slope: Floats  # (K, T, r)
    inverse: Floats  # (K, T, r, r) control k's weight is P[i, k] = U^a[i] inverse U^a[k]ᵀ

    @abstractmethod
    def project(self, block: Block) -> Projection: ...

    @abstractmethod
    def fitted(self, j: int, outcome: Floats) -> Floats:
        """(a, n) the fit to some units' outcomes (T, n) before cohort j adopts."""

    @property
    def horizon(self) -> int:
        """Periods from this one on have too few controls."""
        return int(self.starts[-1])

    def cohorts(self, block: Block) -> Iterator[tuple[int, slice]]:
        """The block's treated cohorts that have a period with enough controls."""
        return block.cohorts(self.starts[:-1])

    def treated_periods(self, j: int) -> slice:
        return slice(int(self.starts[j]), self.horizon)

    def control_sums(self, scores: Floats, weights: Floats) -> Floats:
        """Σ_k weights[t, k] x[k]ᵀ x[k] for scores x (K, r, n) and weights (T, n): (K, T, r, r)."""
        count, rank, n = scores.shape
        periods = self.treated_periods(0)
        sums = np.zeros((count, len(weights), rank * rank))
        for cohorts in slabs(count - 1, rank * rank * n):
            products = outer(scores[cohorts])
            flat = products.reshape(-1, n) @ weights[periods].T
            sums[cohorts, periods] = flat.reshape(len(products), rank * rank, -1).mT
        return sums.reshape(count, -1, rank, rank)

    def sandwich(self, middle: Floats) -> Floats:
        return self.inverse @ middle @ self.inverse
