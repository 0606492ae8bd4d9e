"""FourBlockEst's first two steps: the rank-r SVD of each left and upper block, our rectangles."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, ratio
from ...blocks.block import Block
from ...blocks.sketch import compress
from ...blocks.svd import leading_svd
from ...blocks.threads import LARGE, thread_map
from ...predictor import Projection

# A singular value this far below the first is rounding error, and its component is left unused.
_NEGLIGIBLE = 1e-13
_UNDERFLOW = 1e-100
_CHAINS = 4


@dataclass(frozen=True)
class Residuals(Projection):
    complete: bool  # whether all untreated cells are data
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
        self._to_fit = self.upper_basis * singular[self.upper]  # (T, r)
        # From the first adoption on, each row in its upper rectangle's slot among stacked scores.
        late = np.arange(starts[0], n_periods)
        slots = np.zeros((len(late), count, rank))
        slots[np.arange(len(late)), self.upper[late]] = self._to_fit[late]
        self._to_late_fit = slots.reshape(len(late), count * rank)

    @staticmethod
    def of(rows: Block, starts: Ints, rank: int, *, rough: bool = False) -> "Factors":
        # The count of chains depends on the data alone, so no result depends on the machine.
        count = min(len(starts), _CHAINS) if rows.outcome.size > LARGE else 1
        chains = thread_map(partial(_decompose, rows, rank, rough), np.array_split(starts, count))
        singular, basis = zip(*chains, strict=True)
        return Factors(starts, np.concatenate(singular), np.concatenate(basis))

    @property
    def before(self) -> Floats:
        """(K, T) 1 where a period precedes a cohort's adoption."""
        return (np.arange(self.basis.shape[-1]) < self.starts[:, None]).astype(np.float64)

    def truncated(self, rank: int) -> "Factors":
        return Factors(self.starts, self.singular[:, :rank], self.basis[:, :rank])

    def project(self, block: Block, *, history: bool = True) -> Residuals:
        """Without `history`, residuals before the first adoption are left at 0, to save time."""
        count, rank, _ = self.basis.shape
        first, untreated = int(self.starts[0]), block.untreated()
        observed = untreated if block.filled is None else untreated & ~block.filled
        # Treated outcomes are erased here, so nothing computed from a projection can see them.
        outcome = np.where(untreated, block.outcome, 0.0)
        # U = Y V Σ⁻¹, for the rectangles that hold any of these units
        scores = np.zeros((count * rank, len(block.start)))
        held = rank * int(self.starts.searchsorted(block.start[-1], "right"))
        last = int(block.start[-1])
        np.matmul(self._to_scores[:held, :last], outcome[:last], out=scores[:held])
        outcome[first:last] -= self._to_late_fit[: max(last - first, 0), :held] @ scores[:held]
        outcome[first:] *= observed[first:]
        if history:
            outcome[:first] -= self._to_fit[:first] @ scores[:rank]
            outcome[:first] *= observed[:first]
        else:
            outcome[:first] = 0
        return Residuals(observed, scores.reshape(count, rank, -1), block.filled is None, outcome)


def _decompose(rows: Block, rank: int, rough: bool, starts: Ints) -> tuple[Floats, Floats]:
    """From the latest rectangle to the earliest: each adds units to the last, and is like it."""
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
    return singular, basis
