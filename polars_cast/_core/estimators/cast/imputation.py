"""FourBlockEst's third step, for every cohort and period: M̂_d = Û₂ (Û₁ᵀ Û₁)⁻¹ Û₁ᵀ M̂_b.

See docs/method.md, "The paper's estimator", for the weights P and W.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, GramInverses, Ints, invert_grams, outer, ratio, slabs
from ...blocks.block import Block, Blocks
from ...blocks.pairs import PairMatrices, Pairs
from ...blocks.threads import thread_map
from ...predictor import Predictor, control_grams
from .subspaces import Factors, Residuals

# It turns a direction that a unit's observed periods never show into a very wide interval.
_UNSEEN_DIRECTION_RIDGE = 1e-9


class LoadingVariance(NamedTuple):
    """The variance that a unit's estimated loadings add to its forecasts."""

    without_gaps: float  # per unit of noise variance
    gap_factor: Floats  # (n,) by which each unit's gaps raise that


@dataclass(frozen=True)
class Imputation(Predictor):
    factors: Factors
    carry: Floats  # (K, T, r) (V^b[:a]ᵀ V^b[:a])⁻¹ V^b[t]ᵀ, so W[s, t] = V^b[s] · carry
    point_bread: PairMatrices  # `bread` over all the controls, filled or not

    @staticmethod
    def fit(factors: Factors, rows: Block, n_controls: Ints) -> "Imputation":
        """Regress the controls' upper fit on their scores. `rows` may be those of a `CohortQR`."""
        n_cohorts, rank, n_periods = factors.basis.shape
        projection = factors.project(rows)
        upper_fit = np.where(projection.observed, rows.outcome, 0.0) - projection.residual
        stacked_scores = projection.scores.reshape(n_cohorts * rank, -1)
        cross = (stacked_scores @ upper_fit.T).reshape(n_cohorts, rank, n_periods)

        bread = PairMatrices.for_treated(factors.cohort_n_pre, n_periods, rank)
        slope = np.zeros((n_cohorts, n_periods, rank))
        carry = np.zeros_like(slope)
        estimable = np.zeros((n_cohorts, n_periods), dtype=bool)

        def solve(cohorts: slice) -> None:
            grams = factors.grams(rows, projection.scores, cohorts)
            controls = _invert_by_period(factors, cohorts, grams.controls)
            history = _invert_by_period(factors, cohorts, grams.history)
            bread[cohorts] = controls.inverse
            slope[cohorts] = np.einsum("jtpq,jqt->jtp", controls.inverse, cross[cohorts])
            carry[cohorts] = np.einsum("jtpq,tq->jtp", history.inverse, factors.upper_basis)
            estimable[cohorts] = controls.regular & history.regular

        list(thread_map(solve, list(slabs(n_cohorts - 1, 2 * n_periods * rank**2))))
        estimable[:, factors.horizon :] = False
        return Imputation(
            cohort_n_pre=factors.cohort_n_pre,
            n_terms=rank,
            n_controls=n_controls,
            estimable=estimable,
            slope=slope,
            bread=bread,
            factors=factors,
            carry=carry,
            point_bread=bread,
        )

    def without_filled_controls(self, blocks: Blocks) -> "Imputation":
        """Take the weights P over observed controls: a filled cell brings no information.

        See docs/method.md, "Gaps".
        """
        rank = self.factors.rank
        observed = blocks.map_reduce(partial(_observed_controls, self.factors))
        bread = observed.grams
        regular = np.zeros_like(self.estimable)
        for pairs in bread.in_slabs():
            padding = self.factors.unused[pairs.cohort, None] * np.eye(rank)
            bread[pairs], regular[pairs] = invert_grams(bread[pairs] + padding)
        estimable = self.estimable & regular & (observed.n_linking > rank)
        return replace(self, n_controls=observed.n_controls, estimable=estimable, bread=bread)

    def project(self, block: Block) -> Residuals:
        return self.factors.project(block)

    def fitted(self, j: int, outcome: Floats) -> Floats:
        """(a, n) F^a: the fit to some units' outcomes (T, n) before cohort j adopts."""
        n_pre = self.cohort_n_pre[j]
        basis = self.factors.basis[j, :, :n_pre]
        return basis.T @ (basis @ outcome[:n_pre])

    def loading_variance(self, j: int, observed: Bools) -> LoadingVariance:
        """Given which of cohort j's pre-periods are `observed` (a, n), over its treated periods."""
        factors = self.factors
        periods = self.treated_periods(j)
        pre_period_bases = factors.basis[:, :, : self.cohort_n_pre[j]]
        basis = pre_period_bases[j]

        # V^aᵀ W[:, t] is how the forecast for period t depends on the unit's loadings.
        overlap = pre_period_bases @ basis.T  # (K, r, r) V^b[:a]ᵀ V^a
        gradient = np.einsum("tp,tpq->tq", self.carry[j, periods], overlap[factors.upper[periods]])
        mean_outer = gradient.T @ gradient / len(gradient)  # (r, r)
        without_gaps = np.trace(mean_outer)

        grams = (outer(basis) @ observed).T.reshape(-1, factors.rank, factors.rank)
        loading_cov = np.linalg.inv(grams + _UNSEEN_DIRECTION_RIDGE * np.eye(factors.rank))
        with_gaps = (loading_cov * mean_outer).sum((1, 2))
        gap_factor = ratio(with_gaps, without_gaps, otherwise=1.0)
        gap_factor[observed.all(0)] = 1.0
        return LoadingVariance(without_gaps=float(without_gaps), gap_factor=gap_factor)


def _invert_by_period(factors: Factors, cohorts: slice, grams: Floats) -> GramInverses:
    """Some k cohorts' Gram matrices (pairs, r, r) → their inverses (k, T, r, r)."""
    pairs = factors.pairs_of(cohorts)
    shape = cohorts.stop - cohorts.start, len(factors.cohort_n_pre)
    inverses = np.zeros((*shape, factors.rank, factors.rank))
    regular = np.zeros(shape, dtype=bool)
    places = pairs.own - cohorts.start, pairs.upper
    inverses[places], regular[places] = invert_grams(grams)
    return GramInverses(inverse=inverses[:, factors.upper], regular=regular[:, factors.upper])


class _ObservedControls(NamedTuple):
    grams: PairMatrices
    n_controls: Ints  # (T,)
    # (K, T) controls seen both in t and often enough before a: nothing else ties the two.
    n_linking: Floats


def _observed_controls(factors: Factors, block: Block) -> _ObservedControls:
    projection = factors.project(block, history=False)
    mask = projection.observed.astype(np.float64)
    has_history = factors.pre_period_mask @ mask > factors.rank  # (K, n)
    return _ObservedControls(
        grams=control_grams(block, projection.scores, Pairs.treated(factors.cohort_n_pre)),
        n_controls=projection.observed.sum(1),
        n_linking=has_history @ mask.T,
    )
