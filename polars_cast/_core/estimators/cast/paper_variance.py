"""FourBlockConf, as `cast`, and its small-sample form, `cast_hc3`. E is the residuals of (6a).

    variance[i, t] = Σ_k (P[i, k] E^b[k, t])² + Σ_s (W[s, t] E^a[i, s])²        equation (6c)

The first sum is the controls' part, and the second the unit's own. See docs/method.md, "Variances".
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, complement, outer
from ...blocks.block import Block, Blocks
from ...blocks.pairs import PairMatrices
from ...inference.protocols import ClusterErrors, CohortErrors, Sources
from ...predictor import control_sums
from .imputation import Imputation

_MOST_WEIGHTS = 2**20  # terms of W to write out at once


class PaperVariance:
    """The `VarianceEstimator` of the modes `cast` and `cast_hc3`."""

    sums_over_periods = False
    clusters: ClusterErrors | None = None
    shared: None = None

    def __init__(self, model: Imputation, blocks: Blocks, *, hc3: bool) -> None:
        self.model = model
        self.hc3 = hc3
        self.df = np.full(len(model.n_controls), np.inf)
        meat = blocks.map_reduce(partial(_meat, model, hc3))
        self.coef_cov = model.sandwich(meat)

    def for_block(self, block: Block) -> "PaperBlockErrors":
        return PaperBlockErrors(self.model, block, hc3=self.hc3)

    def across_periods(self, blocks: Blocks) -> "PaperVariance":
        return self


def _meat(model: Imputation, hc3: bool, block: Block) -> PairMatrices:
    """Σ_k E^b[k, t]² U^a[k]ᵀ U^a[k]"""
    errors = PaperBlockErrors(model, block, hc3=hc3)
    return control_sums(errors.scores, errors.shared**2, model.bread.pairs)


class PaperBlockErrors:
    """The `BlockErrors` of those modes."""

    def __init__(self, model: Imputation, block: Block, *, hc3: bool) -> None:
        self._model = model
        self._block = block
        self._hc3 = hc3
        factors = model.factors
        projection = factors.project(block, history=False)
        self.projection = projection
        self.scores = projection.scores
        self.shared = projection.residual  # (T, n) E^b
        if hc3:
            unit_leverage = (self.scores**2).sum(1)
            period_leverage = (factors.upper_basis**2).sum(1)
            self.shared /= complement(unit_leverage)[factors.upper]
            self.shared /= complement(period_leverage)[:, None]

    def own_variance(self, j: int, units: slice) -> Floats:
        """(P, n) Σ_s (W[s, t] E^a[i, s])², where W[s, t] = V^b[s] · carry[t]."""
        squares = self._own_residuals(j, units) ** 2
        carry = self._carry(j)
        bases = self._later_bases(j)
        upper = self._upper_among_later(j)
        if carry.size * len(squares) <= _MOST_WEIGHTS:
            weights = (carry[:, None] @ bases[upper])[:, 0]  # (P, a) W
            return np.asarray(weights**2 @ squares)

        # W is periods × periods, so a long panel sums r² moments of each unit's past instead.
        edges = upper.searchsorted(np.arange(len(bases) + 1)).tolist()
        variances = []
        for basis, (first, stop) in zip(bases, pairwise(edges), strict=True):
            moments = outer(basis) @ squares  # (r², n)
            variances.append(outer(carry[first:stop].T).T @ moments)
        return np.vstack(variances).clip(min=0)

    def own_sources(self, j: int, units: slice) -> Sources:
        return Sources(
            deviation=self._own_residuals(j, units),
            rows=self._carry(j),
            which=self._upper_among_later(j),
            bases=self._later_bases(j),
        )

    def loading(self, j: int, units: slice) -> Floats:
        """Zeros, since these modes have no clusters."""
        return np.zeros(len(self._block.n_pre[units]))

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, Floats]]:
        for cohorts, periods in families:
            are_first_cohorts = cohorts[-1] + 1 == len(cohorts)  # which is usual, and needs no copy
            scores = self.scores[: len(cohorts)] if are_first_cohorts else self.scores[cohorts]
            period = periods[0]  # errors are not summed over periods, so a family has only one
            yield scores.reshape(-1, scores.shape[-1]), self.shared[period]

    def errors_by_cohort(self) -> Iterator[CohortErrors]:
        for j in range(len(self._model.cohort_n_pre) - 1):
            periods = self._model.treated_periods(j)
            errors = self.shared[periods]
            yield CohortErrors(cohort=j, periods=periods, units=slice(None), errors=errors)

    def _carry(self, j: int) -> Floats:
        """(P, r) for cohort j's treated periods."""
        return self._model.carry[j, self._model.treated_periods(j)]

    def _later_bases(self, j: int) -> Floats:
        """(B, r, a) V^b[:a] of the rectangles after cohort j's."""
        return self._model.factors.basis[j + 1 :, :, : self._model.cohort_n_pre[j]]

    def _upper_among_later(self, j: int) -> Ints:
        """(P,) which of those is each treated period's upper rectangle."""
        return self._model.factors.upper[self._model.treated_periods(j)] - (j + 1)

    def _own_residuals(self, j: int, units: slice) -> Floats:
        """(a, n) E^a of cohort j's own units."""
        n_pre = self._model.cohort_n_pre[j]
        outcome = self._block.outcome[:n_pre, units]
        residuals = outcome - self._model.fitted(j, outcome)
        if self._hc3:
            unit_leverage = (self.scores[j, :, units] ** 2).sum(0)
            period_leverage = (self._model.factors.basis[j, :, :n_pre] ** 2).sum(0)
            residuals /= complement(unit_leverage)
            residuals /= complement(period_leverage)[:, None]
        if self._block.filled is None:
            return residuals
        return self._allow_for_gaps(j, residuals, observed=~self._block.filled[:n_pre, units])

    def _allow_for_gaps(self, j: int, residuals: Floats, observed: Bools) -> Floats:
        """Give a filled cell its unit's typical residual, and charge for the lost information."""
        rank = self._model.factors.rank
        n_pre = len(observed)
        n_observed = observed.sum(0)
        typical = np.sqrt((residuals**2 * observed).sum(0) / n_observed)
        # A fit to fewer periods shrinks their residuals more.
        overfit = (1 - rank / n_pre) / (1 - rank / n_observed)
        gap_factor = self._model.loading_variance(j, observed).gap_factor
        residuals = np.where(observed, residuals, typical)
        residuals *= np.sqrt(overfit * gap_factor)
        return residuals
