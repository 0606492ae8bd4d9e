"""Each unit's relative variance, from its residuals in the periods before a cohort adopts.

Treated units and controls are measured on the same periods, so the controls' forecast errors can
tell what a relative variance is worth. See docs/method.md, "Variances".
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, complement, ratio
from ...blocks.block import Block, Blocks
from ...blocks.pairs import PairMatrices, Pairs
from ...inference.unit_variance import LEAST_OWN_SHARE, shrink
from ...predictor import control_grams
from .imputation import Imputation
from .subspaces import Factors, Residuals


@dataclass(frozen=True)
class ResidualVariance:
    """The `UnitVariance` of the paper's estimator."""

    model: Imputation
    mean_square: Floats  # (K,) of each rectangle's residuals, to which the rest are relative
    leak: Floats  # (K, r, r) others' noise adds U[k] leak U[k]ᵀ to unit k's mean square
    spread: PairMatrices  # Σ_k P[i, k]² · relative variance[k] = U[i] spread U[i]ᵀ
    full_df: Floats  # (K,) the degrees of freedom of a unit without gaps
    has_log_weight: bool = False  # this estimator has no term for a unit's weight

    @staticmethod
    def fit(model: Imputation, blocks: Blocks) -> "ResidualVariance":
        sums = blocks.map_reduce(partial(_rectangle_sums, model.factors))
        mean_square = sums.mean_squares / sums.n_units
        to_relative = ratio(np.ones_like(mean_square), mean_square)
        spread = model.sandwich(sums.meat)
        spread.scale(to_relative)
        return ResidualVariance(
            model=model,
            mean_square=mean_square,
            leak=sums.leak * to_relative[:, None, None],
            spread=spread,
            full_df=_df_by_period(model.factors).sum(1),
        )

    def measure(self, block: Block) -> tuple[Residuals, Floats, Floats]:
        """The block's residuals, its relative variances (K, n), and their degrees of freedom."""
        projection = self.model.project(block)
        mean_squares, df, leverage = _unit_mean_squares(self.model.factors, projection)
        mean_squares = ratio(mean_squares, self.mean_square[:, None], otherwise=1.0)
        # A quiet unit's residuals are largely the error that noisy units put into the factors.
        leaked = (self.leak @ projection.scores * projection.scores).sum(1)
        own = mean_squares * (1 + leverage) - leaked
        relative_variance = np.maximum(own, LEAST_OWN_SHARE * mean_squares, out=own)
        return projection, relative_variance, df

    def shrunk(self, block: Block, relative_variance: Floats, df: Floats, prior: float) -> Floats:
        return shrink(relative_variance, 1.0, df, prior)

    def gap_cost(self, j: int, observed: Bools) -> Floats:
        """(n,) A forecast's error is the cell's own noise, of variance 1, plus the loadings'."""
        loadings = self.model.loading_variance(j, observed)
        return (1 + loadings.gap_factor * loadings.without_gaps) / (1 + loadings.without_gaps)


def _df_by_period(factors: Factors) -> Floats:
    """(K, T) the degrees of freedom that each pre-period gives a unit: 1 less its leverage."""
    period_leverage = (factors.upper_basis**2).sum(1)
    return factors.pre_period_mask * complement(period_leverage)


class _UnitMeanSquares(NamedTuple):
    """(K, n) each unit before each cohort's adoption."""

    mean_squares: Floats  # of its residuals, over 1 − leverage
    df: Floats
    leverage: Floats


def _unit_mean_squares(factors: Factors, projection: Residuals) -> _UnitMeanSquares:
    if projection.complete:
        mask = np.ones((len(projection.observed), 1))  # one column serves every unit
    else:
        mask = projection.observed.astype(np.float64)
    df = _df_by_period(factors) @ mask
    leverage = np.einsum("jrn,jrn->jn", projection.scores, projection.scores)
    # The upper residual of a period before a depends on no period from a on.
    mean_squares = factors.pre_period_mask @ projection.residual**2
    mean_squares *= ratio(np.ones(1), df)
    mean_squares /= complement(leverage)
    return _UnitMeanSquares(
        mean_squares=mean_squares, df=np.broadcast_to(df, mean_squares.shape), leverage=leverage
    )


class _RectangleSums(NamedTuple):
    """Over each rectangle's units."""

    mean_squares: Floats  # (K,)
    n_units: Ints  # (K,)
    leak: Floats  # (K, r, r) Σ mean square[k] · U[k]ᵀ U[k]
    meat: PairMatrices  # the same over each period's controls


def _rectangle_sums(factors: Factors, block: Block) -> _RectangleSums:
    projection = factors.project(block)
    mean_squares, df, _ = _unit_mean_squares(factors, projection)
    is_member = (block.n_pre >= factors.cohort_n_pre[:, None]) & (df > 0)
    mean_squares *= is_member
    scaled_scores = projection.scores * np.sqrt(mean_squares)[:, None]
    return _RectangleSums(
        mean_squares=mean_squares.sum(1),
        n_units=is_member.sum(1),
        leak=scaled_scores @ scaled_scores.mT,
        meat=control_grams(block, scaled_scores, Pairs.treated(factors.cohort_n_pre)),
    )
