"""One slope for each covariate that varies, and what its error does to the effects.

See docs/method.md, "Covariates".
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, merge_sums, ratio
from ..blocks.block import Block, Blocks, add_up
from .gauss_newton import Step, last_step
from .interactive import (
    COVARIATES,
    InteractiveModel,
    ResidualSeries,
    outcome_less_covariates,
    unit_slabs,
)
from .support import Support, SupportSums, judge_support, support_sums

# Keeps a short history from being extrapolated wildly. A judgement: since the factors have a mean
# square of 1, it weighs as much as one more period.
_LOADINGS_RIDGE = 1.0


@dataclass(frozen=True)
class Slopes:
    """The fitted slopes. Called on a block, they take the covariates out of its outcome."""

    slope: Floats  # (p,) β; 0 where it is not `model.used`
    cov_root: Floats  # (p, p) R, where R Rᵀ is the covariance of β
    df: float
    model: InteractiveModel  # as it stood before the last step
    period_coefs: Floats  # (T, f + q, p + 1) of that step's regressions
    support: Support

    @staticmethod
    def fit(blocks: Blocks, rank: int | None) -> "Slopes":
        step = last_step(blocks, rank)
        sums = blocks.map_reduce(partial(_score_sums, step))
        meat, n_clusters = _meat(sums)
        # Each cell loses its share of the fit twice over, once in X and once in the residual,
        # but within a unit the first is already in the bread.
        meat *= n_clusters / max(n_clusters - 1, 1) * step.df_within / step.df_resid
        sandwich = step.bread @ meat @ step.bread
        classical = step.residual_variance * step.bread
        return Slopes(
            slope=step.slope,
            cov_root=_root_of_larger(sandwich, classical),
            df=max(n_clusters - 1.0, 1.0),
            model=step.model,
            period_coefs=step.period_coefs,
            support=judge_support(step.slope, sums.support),
        )

    @property
    def se(self) -> Floats:
        return np.asarray(np.linalg.norm(self.cov_root, axis=1))

    def __call__(self, block: Block) -> Block:
        """The block with X β moved from the outcome to `offset`."""
        offset = np.tensordot(self.slope, block.covariate_values, 1)
        covariate_influence = self._influence(block)
        return replace(
            block,
            outcome=block.outcome - offset,
            covariates=None,
            offset=offset,
            covariate_influence=covariate_influence,
        )

    def _influence(self, block: Block) -> Floats:
        """(p, T, n) Rᵀ times the X that the rest of the model leaves; 0 if never treated."""
        influence = np.zeros(block.covariate_values.shape)
        n_treated = block.n_pre.searchsorted(len(block.outcome))
        for units, slab in unit_slabs(block.take(slice(n_treated))):
            net = _net_residuals(self.model, self.period_coefs, slab, _LOADINGS_RIDGE)
            influence[..., units] = np.tensordot(self.cov_root.T, net.series[COVARIATES], 1)
        return influence


class _ScoreSums(NamedTuple):
    """A unit's score is Σ_t x · residual, for each covariate x net of the rest of the model."""

    products: Floats  # (p, p) of the units' scores
    n_units: int
    by_cluster: list[tuple[Ints, Floats]]  # labels (m,) and summed scores (p, m); or empty
    support: SupportSums  # they come with the scores, to spare a pass


def _net_residuals(
    model: InteractiveModel, period_coefs: Floats, block: Block, ridge: float = 0.0
) -> ResidualSeries:
    """The model's residuals, less each period's regression: net of everything but β."""
    series, design, fitted = model.residuals(block, ridge)
    flat_coefs = period_coefs.transpose(2, 0, 1).reshape(-1, len(design))
    series -= (flat_coefs @ design).reshape(series.shape)
    return ResidualSeries(series=series, design=design, fitted=fitted)


def _score_sums(step: Step, block: Block) -> _ScoreSums:
    scores = np.zeros((len(step.slope), len(block.n_pre)))
    used = np.zeros(len(block.n_pre), dtype=bool)
    combination = outcome_less_covariates(step.slope)
    slab_supports = []
    for units, slab in unit_slabs(block):
        net = _net_residuals(step.model, step.period_coefs, slab)
        net_covariates = net.series[COVARIATES]
        fitted = net.fitted.astype(np.float64)
        residual = np.tensordot(combination, net.series, 1) * fitted
        scores[:, units] = np.einsum("ptn,tn->pn", net_covariates, residual)
        used[units] = net.fitted.any(axis=0)
        slab_support = support_sums(
            step.model,
            slab,
            fitted=fitted,
            has_controls=step.has_controls,
            net_covariates=net_covariates,
            residual=residual,
        )
        slab_supports.append(slab_support)

    by_cluster = []
    if block.cluster is not None:
        by_cluster.append(merge_sums([(block.cluster[used], scores[:, used])]))
    return _ScoreSums(
        products=scores @ scores.T,
        n_units=int(used.sum()),
        by_cluster=by_cluster,
        support=add_up(slab_supports),
    )


def _meat(sums: _ScoreSums) -> tuple[Floats, int]:
    """The sandwich's meat (p, p), and the count of clusters. Without any, each unit is one."""
    if not sums.by_cluster:
        return sums.products, sums.n_units
    labels, scores = merge_sums(sums.by_cluster)
    return scores @ scores.T, len(labels)


def _root_of_larger(sandwich: Floats, classical: Floats) -> Floats:
    """(p, p) a root of the covariance that is the larger of the two in each direction.

    The sandwich alone falls to 0 for a covariate that moves in only one unit.
    """
    # In classical standard errors, so that the covariates' own scales do not matter.
    se = np.sqrt(np.diag(classical))
    scaling = ratio(np.ones(1), np.outer(se, se))
    shortfalls, directions = np.linalg.eigh((classical - sandwich) * scaling)
    top_up = (directions * shortfalls.clip(min=0)) @ directions.T
    variances, axes = np.linalg.eigh(sandwich * scaling + top_up)
    return np.asarray(se[:, None] * axes * np.sqrt(variances.clip(min=0)))
