"""FourBlockEst's first two steps: the rank-r SVD of each left and upper block, our rectangles.

See docs/method.md, "The paper's estimator" and "How it is computed".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, ratio
from ...blocks.block import Block
from ...blocks.cohort_qr import compress
from ...blocks.gram_svd import leading_svd_from_gram
from ...blocks.svd import LeadingSVD, leading_svd, repays_iterating
from ...blocks.threads import LARGE, thread_map
from ...predictor import Projection

# A singular value this far below the first is rounding error, and its component is left unused.
_NEGLIGIBLE = 1e-13
_UNDERFLOW = 1e-100
_CHAINS = 4  # runs of rectangles that a large panel decomposes side by side
_COMPRESSION_SLACK = 1.4  # a rectangle is compressed once it has this many rows to a period


@dataclass(frozen=True)
class Residuals(Projection):
    complete: bool  # whether all untreated cells are data
    residual: Floats  # (T, n) E^b of each period's upper rectangle b; 0 where not observed


class RectanglePairs(NamedTuple):
    """Each cohort's own rectangle a, with each later rectangle b."""

    own: Ints
    upper: Ints


class Grams(NamedTuple):
    """The Gram matrices of `Factors`. Those by pair have 1 in place of an unused component."""

    cohort: Floats  # (K, r, r) U^aᵀ U^a over the cohort's own units
    controls: Floats  # (pairs, r, r) U^aᵀ U^a over rectangle b's units
    history: Floats  # (pairs, r, r) V^bᵀ V^b over the periods before a


class Factors:
    """Rectangle j holds the units with at least `cohort_n_pre[j]` untreated periods, over those."""

    def __init__(
        self, *, cohort_n_pre: Ints, singular: Floats, basis: Floats, n_exact: int
    ) -> None:
        n_rectangles, rank, n_periods = basis.shape
        self.cohort_n_pre = cohort_n_pre  # (K,)
        self.singular = singular  # (K, r)
        self.basis = basis  # (K, r, T) V^a, padded with zeros
        self.rank: int = rank
        self.n_exact = n_exact  # leading components that no rectangle has found only roughly
        self.unused: Bools = singular == 0  # (K, r)
        self.horizon = int(cohort_n_pre[-1])  # later periods have too few controls

        # (T,) each period's upper rectangle: the first that reaches past it.
        periods = np.arange(n_periods)
        self.upper = cohort_n_pre[:-1].searchsorted(periods, "right")
        self.upper_basis = basis[self.upper, :, periods]  # (T, r) V^b[t]
        self.to_upper_fit = self.upper_basis * singular[self.upper]  # (T, r) F^b[t] = this · U^b
        rectangles = np.arange(n_rectangles)
        own, upper = np.nonzero(rectangles[:, None] < rectangles)
        self.pairs = RectanglePairs(own=own, upper=upper)

        # `project` stacks all the rectangles' scores as (K r, n), so that one product finds them,
        # and one more finds the upper fit of all the periods from the first adoption on.
        n_scores = n_rectangles * rank
        self._to_scores = ratio(basis, singular[:, :, None]).reshape(n_scores, n_periods)
        late = slice(cohort_n_pre[0], None)
        is_upper = self.upper[late, None] == rectangles
        to_late_fit = is_upper[..., None] * self.to_upper_fit[late, None]
        self._to_late_fit = to_late_fit.reshape(len(to_late_fit), n_scores)

    @staticmethod
    def fit(rows: Block, cohort_n_pre: Ints, rank: int, *, rough: bool = False) -> "Factors":
        # The count of chains depends on the data alone, so no result depends on the machine.
        runs = [cohort_n_pre]
        if rows.outcome.size > LARGE:
            runs = np.array_split(cohort_n_pre, min(len(cohort_n_pre), _CHAINS))
        chains = list(thread_map(partial(_decompose, rows, rank, rough), runs))
        return Factors(
            cohort_n_pre=cohort_n_pre,
            singular=np.concatenate([chain.singular for chain in chains]),
            basis=np.concatenate([chain.basis for chain in chains]),
            n_exact=min(chain.n_exact for chain in chains),
        )

    @property
    def pre_period_mask(self) -> Floats:
        """(K, T) 1 where a period precedes a cohort's adoption, and 0 elsewhere."""
        periods = np.arange(self.basis.shape[-1])
        return (periods < self.cohort_n_pre[:, None]).astype(np.float64)

    def truncated(self, rank: int) -> "Factors":
        return Factors(
            cohort_n_pre=self.cohort_n_pre,
            singular=self.singular[:, :rank],
            basis=self.basis[:, :rank],
            n_exact=self.n_exact,
        )

    def scores(self, rows: Block) -> Floats:
        """(K, r, n) U^a"""
        return self.project(rows, history=False).scores

    def pairs_of(self, cohorts: slice) -> RectanglePairs:
        first, stop = self.pairs.own.searchsorted([cohorts.start, cohorts.stop])
        return RectanglePairs(own=self.pairs.own[first:stop], upper=self.pairs.upper[first:stop])

    def grams(self, rows: Block, scores: Floats, cohorts: slice | None = None) -> Grams:
        """Of some cohorts, or of all. `scores` (K, r, n) are those of `rows`."""
        cohorts = cohorts or slice(0, len(self.cohort_n_pre))
        a, b = self.pairs_of(cohorts)
        own = a - cohorts.start
        first_units = rows.n_pre.searchsorted(self.cohort_n_pre).tolist()
        by_cohort = _range_grams(scores[cohorts], [*first_units, len(rows.n_pre)])  # [cohort, own]
        from_cohort_on = by_cohort[::-1].cumsum(0)[::-1]  # [b, own]
        between_adoptions = _range_grams(self.basis, [0, *self.cohort_n_pre[cohorts].tolist()])
        before_adoption = between_adoptions.cumsum(0)  # [own, b]
        padding = self.unused[..., None] * np.eye(self.rank)
        return Grams(
            cohort=by_cohort[cohorts].diagonal().transpose(2, 0, 1),
            controls=from_cohort_on[b, own] + padding[a],
            history=before_adoption[own, b] + padding[b],
        )

    def project(self, block: Block, *, history: bool = True) -> Residuals:
        """Without `history`, residuals before the first adoption are left at 0, to save time."""
        n_rectangles = len(self.cohort_n_pre)
        first_adoption = int(self.cohort_n_pre[0])
        longest = int(block.n_pre[-1])  # no unit here is untreated for more periods
        untreated = block.untreated()
        observed = untreated if block.filled is None else untreated & ~block.filled
        # Treated outcomes are erased here, so nothing computed from a projection can see them.
        outcome = np.where(untreated, block.outcome, 0.0)

        # U = Y V Σ⁻¹, for the rectangles that hold any of these units.
        n_active = int(self.cohort_n_pre.searchsorted(longest, "right"))
        active = slice(n_active * self.rank)
        scores = np.zeros((n_rectangles * self.rank, len(block.n_pre)))
        np.matmul(self._to_scores[active, :longest], outcome[:longest], out=scores[active])

        # E^b = Y − F^b, in place. Before the first adoption, b is the first rectangle.
        residual = outcome
        n_late = max(longest - first_adoption, 0)
        residual[first_adoption:longest] -= self._to_late_fit[:n_late, active] @ scores[active]
        residual[first_adoption:] *= observed[first_adoption:]
        if history:
            residual[:first_adoption] -= self.to_upper_fit[:first_adoption] @ scores[: self.rank]
            residual[:first_adoption] *= observed[:first_adoption]
        else:
            residual[:first_adoption] = 0
        return Residuals(
            observed=observed,
            scores=scores.reshape(n_rectangles, self.rank, -1),
            complete=block.filled is None,
            residual=residual,
        )


def _range_grams(x: Floats, edges: list[int]) -> Floats:
    """x xᵀ over each range of columns: (K, r, m) → (ranges, K, r, r)."""
    return np.array([x[..., low:high] @ x[..., low:high].mT for low, high in pairwise(edges)])


class _Chain(NamedTuple):
    """The SVDs of a run of k rectangles."""

    singular: Floats  # (k, r)
    basis: Floats  # (k, r, T)
    n_exact: int


def _decompose(rows: Block, rank: int, rough: bool, cohort_n_pre: Ints) -> _Chain:
    svds = _svds_from_grams(rows, cohort_n_pre, rank, rough=rough)
    if svds is None:
        svds = _svds_from_rows(rows, cohort_n_pre, rank, rough=rough)
    singular = np.zeros((len(cohort_n_pre), rank))
    basis = np.zeros((len(cohort_n_pre), rank, len(rows.outcome)))
    for j, (values, vectors, _) in enumerate(reversed(svds)):
        n_used = np.count_nonzero(values[:rank] > max(_NEGLIGIBLE * values[0], _UNDERFLOW))
        singular[j, :n_used] = values[:n_used]
        basis[j, :n_used, : cohort_n_pre[j]] = vectors[:n_used]
    return _Chain(singular=singular, basis=basis, n_exact=min(svd.n_converged for svd in svds))


def _newcomers(rows: Block, cohort_n_pre: Ints) -> Iterator[Floats]:
    """(a, n) the units that each rectangle adds, from the latest rectangle to the earliest.

    Each is the last with fewer periods and more units. So it is built from the last one, and its
    SVD starts from the last one's vectors.
    """
    stop = len(rows.n_pre)
    for n_pre in cohort_n_pre[::-1]:
        start = int(rows.n_pre.searchsorted(n_pre))
        yield rows.outcome[:n_pre, start:stop]
        stop = start


def _svds_from_rows(rows: Block, cohort_n_pre: Ints, rank: int, *, rough: bool) -> list[LeadingSVD]:
    """Latest first."""
    svds = []
    rectangle = rows.outcome[:, :0]
    guess = None
    for newcomers in _newcomers(rows, cohort_n_pre):
        joined = np.concatenate([rectangle[: len(newcomers)], newcomers], axis=1)
        rectangle = compress(joined, _COMPRESSION_SLACK)
        svd = leading_svd(rectangle, rank, guess, rough=rough)
        svds.append(svd)
        guess = svd.vectors
    return svds


def _svds_from_grams(
    rows: Block, cohort_n_pre: Ints, rank: int, *, rough: bool
) -> list[LeadingSVD] | None:
    """The same, sooner. None if the rectangles have few units, or are not safe to square."""
    longest = int(cohort_n_pre[-1])
    most_units = np.count_nonzero(rows.n_pre >= cohort_n_pre[0])
    # A step reads a rectangle twice, and its Gram matrix once.
    if longest > 2 * most_units or not repays_iterating(longest, rank):
        return None
    svds = []
    gram = np.zeros((longest, longest))
    guess = None
    for newcomers in _newcomers(rows, cohort_n_pre):
        n_pre = len(newcomers)
        gram = newcomers @ newcomers.T + gram[:n_pre, :n_pre]
        svd = leading_svd_from_gram(gram, rank, guess, rough=rough)
        if svd is None:
            return None
        svds.append(svd)
        guess = svd.vectors
    return svds
