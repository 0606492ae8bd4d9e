"""The rank-r SVD of every untreated rectangle, and any block of units as those SVDs see it."""

from dataclasses import dataclass

import numpy as np

from .arrays import Bools, Floats, Ints, ratio
from .blocks import Block
from .sketch import compress
from .svd import leading_svd

# A singular value this far below the first is rounding error, and its component is left unused.
_NEGLIGIBLE = 1e-13
_UNDERFLOW = 1e-100


@dataclass(frozen=True)
class Projection:
    observed: Bools  # (T, n) untreated cells that are data
    scores: Floats  # (K, r, n) rows of U^a; meaningless for units outside rectangle a
    residual: Floats  # (T, n) E^b of each period's upper rectangle b; 0 where not observed


class Factors:
    """Rectangle j holds the units with at least `starts[j]` untreated periods, over those."""

    def __init__(self, starts: Ints, singular: Floats, basis: Floats) -> None:
        count, rank, n_periods = basis.shape
        self.starts = starts  # (K,)
        self.singular = singular  # (K, r)
        self.basis = basis  # (K, r, T) V^a, padded with zeros
        self.rank: int = rank
        self.unused: Bools = singular == 0
        self.horizon = int(starts[-1])  # later periods have too few controls
        # (T,) each period's upper rectangle: the first that reaches past it
        self.upper = starts.searchsorted(np.arange(n_periods), "right").clip(max=count - 1)
        self.upper_basis = basis[self.upper, :, np.arange(n_periods)]  # (T, r) V^b[t]
        self._to_scores = ratio(basis, singular[:, :, None]).reshape(count * rank, n_periods)
        self._to_fit = self.in_upper_slot(self.upper_basis * singular[self.upper], slice(None))

    @staticmethod
    def of(rows: Block, starts: Ints, rank: int, *, rough: bool = False) -> "Factors":
        """Decompose from the latest rectangle to the earliest: each adds units to the last."""
        singular = np.zeros((len(starts), rank))
        basis = np.zeros((len(starts), rank, len(rows.outcome)))
        rectangle, taken, vectors = rows.outcome[:, :0], len(rows.start), None
        for j, start in reversed(list(enumerate(starts))):
            first = int(rows.start.searchsorted(start))
            joined = np.hstack([rectangle[:start], rows.outcome[:start, first:taken]])
            rectangle, taken = compress(joined, 1.4), first
            values, vectors = leading_svd(rectangle, rank, vectors, rough=rough)
            used = np.count_nonzero(values[:rank] > max(_NEGLIGIBLE * values[0], _UNDERFLOW))
            singular[j, :used], basis[j, :used, :start] = values[:used], vectors[:used]
        return Factors(starts, singular, basis)

    def truncated(self, rank: int) -> "Factors":
        return Factors(self.starts, self.singular[:, :rank], self.basis[:, :rank])

    def in_upper_slot(self, vectors: Floats, periods: slice) -> Floats:
        """Put each period's vector (P, r) where its upper rectangle lies in a stack: (P, K r).

        One product with stacked scores or bases then serves all periods.
        """
        stack = np.zeros((len(vectors), len(self.starts), self.rank))
        stack[np.arange(len(vectors)), self.upper[periods]] = vectors
        return stack.reshape(len(vectors), -1)

    def project(self, block: Block) -> Projection:
        # Treated outcomes are erased here, so nothing computed from a projection can see them.
        untreated = block.untreated()
        outcome = np.where(untreated, block.outcome, 0.0)
        scores = self._to_scores @ outcome  # U = Y V Σ⁻¹
        observed = untreated if block.filled is None else untreated & ~block.filled
        outcome -= self._to_fit @ scores
        outcome *= observed
        return Projection(observed, scores.reshape(len(self.starts), self.rank, -1), outcome)

    def fit(self, j: int, outcome: Floats) -> Floats:
        """F^a (a, n): the fit of rectangle j to some of its units' outcomes (T, n)."""
        basis = self.basis[j, :, : self.starts[j]]
        return basis.T @ (basis @ outcome[: self.starts[j]])
