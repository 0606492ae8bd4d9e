"""The interactive-effects model that the slopes are fitted in: docs/method.md, "Covariates".

    Y[k,t] = X[k,t] β + unit effect + F[k] δ[t] + λ[k] · f[t] + noise

X are p covariates, F are the units' f unpenalised terms, and λ are their loadings on q factors.
A *series* is one of the covariates or, last, the outcome: all p + 1 go through the same steps.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, outer, slabs
from ..blocks.block import Block

# Positions along an axis of series.
COVARIATES = slice(None, -1)
OUTCOME = -1

_JITTER = 1e-10  # keeps the Gram matrix of a unit with too few cells invertible
_CACHE_SHARE = 16  # of a slab, so that all series of some units stay in the cache
_WIDEST_UNIT = 2**15  # elements that a unit counts for, so that no slab has very few


class ResidualSeries(NamedTuple):
    series: Floats  # (p + 1, T, n)
    design: Floats  # (f + q, n) F and λ, the design matrix of each period's regression
    fitted: Bools  # (T, n) the cells that the model is fitted to


class PeriodSums(NamedTuple):
    """For each period's regression of every series on r regressors."""

    grams: Floats  # (T, r, r) of the regressors
    cross: Floats  # (T, r, p + 1) of the regressors with the series
    products: Floats  # (p + 1, p + 1) of the series, over all periods

    def net_products(self, period_coefs: Floats) -> Floats:
        """(p + 1, p + 1) of the series' residuals, given the coefficients (T, r, p + 1)."""
        explained: Floats = np.einsum("trp,trq->pq", self.cross, period_coefs)
        return self.products - explained


@dataclass(frozen=True)
class InteractiveModel:
    """What the units share. Each one's own effect and loadings are solved for when needed."""

    used: Bools  # (p,) the covariates that have a slope of their own
    slope: Floats  # (p,) β
    period_effects: Floats  # (p + 1, T, f) δ of each series
    basis: Floats  # (T, 1 + q) the constant and the factors, orthogonal and of mean square 1

    @property
    def n_unpenalized(self) -> int:
        return int(self.period_effects.shape[2])

    @property
    def n_unit_coefs(self) -> int:
        """1 + q: a unit's effect and its loadings."""
        return int(self.basis.shape[1])

    def residuals(self, block: Block, ridge: float = 0.0) -> ResidualSeries:
        """Each series less F δ and its unit's own fit. `ridge` shrinks the loadings."""
        unpenalized = unpenalized_or_intercept(block)
        series = _period_fit(self.period_effects, unpenalized)
        np.subtract(block.covariate_values, series[COVARIATES], out=series[COVARIATES])
        np.subtract(block.outcome, series[OUTCOME], out=series[OUTCOME])
        has_gaps = bool(np.isnan(block.outcome).any() or block.n_pre[0] == 0)
        if has_gaps:
            np.copyto(series, 0.0, where=np.isnan(series))

        observed = observed_cells(block)
        breads = self._unit_breads(block, observed, ridge, has_gaps=has_gaps)
        cross = self.basis.T @ (series if observed.all() else series * observed)
        unit_coefs = (breads @ cross.T).T  # (p + 1, 1 + q, n)
        series -= self.basis @ np.ascontiguousarray(unit_coefs)

        loadings = np.tensordot(outcome_less_covariates(self.slope), unit_coefs[:, 1:], 1)
        has_spare_cells = observed.sum(axis=0) > self.n_unit_coefs
        return ResidualSeries(
            series=series,
            design=np.vstack([unpenalized, loadings]),
            fitted=observed & has_spare_cells,
        )

    def _unit_breads(
        self, block: Block, observed: Bools, ridge: float, *, has_gaps: bool
    ) -> Floats:
        """(n, 1 + q, 1 + q) the inverse Gram matrix of the basis, over each unit's cells."""
        # Without gaps, a cohort's units share their Gram matrix.
        labels = block.unit if has_gaps else block.n_pre
        _, examples, pattern = np.unique(labels, return_index=True, return_inverse=True)
        width = self.n_unit_coefs
        flat_grams = outer(self.basis.T) @ observed[:, examples]
        grams = flat_grams.T.reshape(-1, width, width)

        penalty = np.full(width, ridge + _JITTER)
        penalty[0] = _JITTER  # the unit's effect is not shrunk
        return np.asarray(np.linalg.inv(grams + np.diag(penalty))[pattern])

    def covariates_less_period_effects(self, block: Block) -> Floats:
        """(p, T, n) X − F δ, with 0 where there is no X."""
        period_fit = _period_fit(self.period_effects[COVARIATES], unpenalized_or_intercept(block))
        net = block.covariate_values - period_fit
        np.copyto(net, 0.0, where=np.isnan(net))
        return net

    def updated(self, slope: Floats, period_coefs: Floats) -> "InteractiveModel":
        """With a new β, and with δ and f moved by each period's coefficients (T, f + q, p + 1)."""
        on_unpenalized = period_coefs[:, : self.n_unpenalized]
        on_loadings = period_coefs[:, self.n_unpenalized :]
        basis = self.basis.copy()
        basis[:, 1:] += on_loadings @ outcome_less_covariates(slope)
        return InteractiveModel(
            used=self.used,
            slope=slope,
            period_effects=self.period_effects + on_unpenalized.transpose(2, 0, 1),
            basis=orthogonalize(basis),
        )


def outcome_less_covariates(slope: Floats) -> Floats:
    """(p + 1,) the combination of the series that is Y − X β."""
    return np.append(-slope, 1.0)


def unit_slabs(block: Block) -> Iterator[tuple[slice, Block]]:
    """The block a few units at a time: their positions, and their own block."""
    n_series = len(block.covariate_values) + 1
    width = _CACHE_SHARE * n_series * len(block.outcome)
    for units in slabs(len(block.n_pre), min(width, _WIDEST_UNIT)):
        yield units, block.take(units)


def period_sums(series: Floats, design: Floats, cells: Bools) -> PeriodSums:
    """Of `series` (p + 1, T, n) on `design` (r, n), over `cells` (T, n).

    To spare a copy, the other cells of `series` are set to 0 in place.
    """
    n_series, n_periods, n_units = series.shape
    n_terms = len(design)
    if cells.all():
        grams = np.broadcast_to(design @ design.T, (n_periods, n_terms, n_terms))
    else:
        np.copyto(series, 0.0, where=~cells)
        grams = (cells @ outer(design).T).reshape(-1, n_terms, n_terms)
    flat_cross = series.reshape(-1, n_units) @ design.T
    cross = flat_cross.reshape(n_series, -1, n_terms).transpose(1, 2, 0)
    flat_series = series.reshape(n_series, -1)
    return PeriodSums(grams=grams, cross=cross, products=flat_series @ flat_series.T)


def unpenalized_or_intercept(block: Block) -> Floats:
    """(f, n) F. The model has period effects even where the estimator has no such terms."""
    return np.ones((1, len(block.n_pre))) if block.traits is None else block.traits


def observed_cells(block: Block) -> Bools:
    """(T, n) the untreated cells that have an outcome. No gap has been filled yet."""
    return block.untreated() & ~np.isnan(block.outcome)


def orthogonalize(basis: Floats) -> Floats:
    """Orthogonal columns of mean square 1, whose first j span what those of `basis` do."""
    return np.asarray(np.linalg.qr(basis).Q * np.sqrt(len(basis)))


def _period_fit(period_effects: Floats, unpenalized: Floats) -> Floats:
    """(s, T, n) F δ, for the period effects (s, T, f) of some series."""
    n_series, n_periods, n_terms = period_effects.shape
    # With a single term, `dot` is four times as fast as `@`.
    flat: Floats = np.dot(period_effects.reshape(-1, n_terms), unpenalized)
    return flat.reshape(n_series, n_periods, unpenalized.shape[1])
