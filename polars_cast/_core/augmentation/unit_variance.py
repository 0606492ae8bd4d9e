"""Each unit's relative variance, from what the factors leave of its weighted innovations X.

Every unit is judged by a fit that it did not shape: the cohort is outside the SVD, and a control's
residual is divided by 1 − ℓ, its leverage there. So a large unit cannot hide its own noise.

Here x is a unit's q = f + r terms F and Z, without the baseline, and A counts a block's active
cohorts. See docs/method.md, "Variances".
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, complement, ratio
from ..blocks.block import Block, Blocks
from ..blocks.pairs import PairMatrices
from ..inference.unit_variance import LEAST_OWN_SHARE, shrink
from ..predictor import control_grams
from .factors import BASELINE, RECENCY_EXPONENT, BlockDesign, stacked_product
from .regression import Regression

_LEAST_DF = 0.5  # so that even the shortest history counts for something; a judgement
_ROUNDING = 1e-14  # of a sum of squares


class _Evidence(NamedTuple):
    """(K,) sums over some units, whose ratio is their pooled variance."""

    squares: Floats  # Σ df · variance
    df: Floats


@dataclass(frozen=True)
class InnovationVariance:
    """Our own estimators' `UnitVariance`."""

    innovation_fit: "_InnovationFit"
    leak: Floats  # (K, q, q) the later adopters' noise adds x leak xᵀ to a unit's squares
    control_variance: Floats  # (K,) the later adopters' mean, to which the rest are relative
    members: _Evidence  # each cohort's own units, in relative variances
    spread: PairMatrices  # Σ_k P[i, k]² · relative variance[k], as a form in i's terms
    full_df: Floats  # (K,) the degrees of freedom of a unit without gaps
    has_log_weight: bool  # whether the last unpenalised term is the logarithm of a unit's weight

    @staticmethod
    def fit(model: Regression, blocks: Blocks) -> "InnovationVariance":
        fit = _fit_innovations(model)
        leak = fit.hat @ blocks.map_reduce(partial(_leak_meat, fit)) @ fit.hat
        sums = blocks.map_reduce(partial(_variance_sums, fit, leak))

        # Where the controls have no noise to compare with, every relative variance is 1.
        control_variance = ratio(sums.later.squares, sums.later.df)
        noiseless = control_variance <= model.features.rounding_floor / model.n_controls.max()
        control_variance[noiseless] = 0.0
        member_squares = ratio(sums.members.squares, control_variance)
        member_squares[noiseless] = sums.members.df[noiseless]
        spread = model.sandwich(sums.meat)
        spread.scale(ratio(np.ones(1), control_variance))
        is_noiseless = noiseless[spread.pairs.cohort]
        spread.packed[:-1][is_noiseless] = model.bread.packed[:-1][is_noiseless]
        return InnovationVariance(
            innovation_fit=fit,
            leak=leak,
            control_variance=control_variance,
            members=_Evidence(squares=member_squares, df=sums.members.df),
            spread=spread,
            full_df=fit.full_df,
            has_log_weight=model.features.has_optional_terms,
        )

    def measure(self, block: Block) -> tuple[BlockDesign, Floats, Floats]:
        """The block's design, its relative variances (K, n), and their degrees of freedom."""
        own = _own_variances(self.innovation_fit, self.leak, block)
        relative_variance = ratio(own.variance, self.control_variance[:, None], otherwise=1.0)
        return own.design, relative_variance, own.df

    def shrunk(self, block: Block, relative_variance: Floats, df: Floats, prior: float) -> Floats:
        """A cohort may be noisier than its controls, so its members are drawn towards the rest."""
        shrunk = shrink(relative_variance, 1.0, df, prior)
        for j, units in self.innovation_fit.model.cohorts(block):
            own_variance = relative_variance[j, units]
            own_df = df[j, units]
            others_squares = (self.members.squares[j] - own_df * own_variance).clip(min=0)
            others_df = self.members.df[j] - own_df
            target = (others_squares + prior) / (others_df + prior)
            shrunk[j, units] = shrink(own_variance, target, own_df, prior)
        return shrunk

    def gap_cost(self, j: int, observed: Bools) -> Floats:
        """(n,) the factor by which gaps (a, n) raise a unit's variance: docs/method.md, "Gaps".

        Its baseline rests on fewer periods. It is older too, which costs more if memory is short.
        """
        model = self.innovation_fit.model
        decay = model.features.memory.decay
        n_pre = len(observed)
        weights = decay ** np.arange(n_pre)[::-1]
        effective_periods = weights.sum() ** 2 / (weights @ weights)
        periods_left = np.maximum(effective_periods * (weights @ observed) / weights.sum(), 1)
        thinness = (1 + 1 / periods_left) / (1 + 1 / effective_periods)

        periods_since_seen = observed[::-1].argmax(0)
        mean_steps_ahead = (model.horizon - n_pre + 1) / 2
        staleness = 1 + (1 - decay) * periods_since_seen / mean_steps_ahead
        return np.asarray(thinness * staleness)


class _InnovationFit(NamedTuple):
    """The fit of X by F and by φ, the share of each factor that is signal."""

    model: Regression
    explained_per_score: Floats  # (K, r) the squares of X that a factor explains, per unit of Z²
    hat: Floats  # (K, q, q) a later adopter's leverage is ℓ = x hat xᵀ
    period_weight: Floats  # (K, H) each innovation's weight in a sum of squares
    full_df: Floats  # (K,) of a unit without gaps


def _fit_innovations(model: Regression) -> _InnovationFit:
    features = model.features
    n_cohorts = len(model.cohort_n_pre)

    # φ = 1 − noise / s², where the noise is the first s² left out, or the median if that is larger.
    first_noise = np.minimum(features.rank, features.n_directions // 2)
    noise = features.singular[np.arange(n_cohorts), first_noise] ** 2
    factor_squares = features.kept_singular**2
    signal_share = (1 - ratio(noise[:, None], factor_squares, otherwise=1.0)).clip(min=0)
    # Taking out the share φ of a factor leaves (1 − φ)² of its squares.
    explained = (2 - signal_share) * signal_share * factor_squares
    score_squares = features.strength**2  # Σ Z² over the later adopters

    unpenalized = features.unpenalized_terms
    factors = features.factor_terms
    n_terms = features.n_unpenalized + features.rank
    hat = np.zeros((n_cohorts, n_terms, n_terms))
    hat[:, unpenalized, unpenalized] = features.unpenalized_bread
    hat[:, factors, factors] = ratio(signal_share, score_squares)[:, None] * np.eye(features.rank)

    # These are the squares of the recency weights, and give Kish's effective count.
    age = model.cohort_n_pre[:, None] - np.arange(model.horizon)
    period_weight = ratio(features.recency > 0, np.abs(age) ** (2 * RECENCY_EXPONENT))
    effective_periods = ratio(period_weight.sum(1) ** 2, (period_weight**2).sum(1))
    return _InnovationFit(
        model=model,
        explained_per_score=ratio(explained, score_squares),
        hat=hat,
        period_weight=period_weight,
        full_df=np.maximum(effective_periods - signal_share.sum(1), _LEAST_DF),
    )


class _LeftOutResiduals(NamedTuple):
    design: BlockDesign
    squares: Floats  # (A, n) each unit's sum of squares, scaled up to a history without gaps
    leverage: Floats  # (A, n) ℓ, which is 0 but for later adopters
    observed_share: Floats  # (A, n) of its history, by weight; (A, 1) if the block has no gaps


def _left_out_residuals(fit: _InnovationFit, block: Block) -> _LeftOutResiduals:
    """The squares are expanded term by term, so that no (A, H, n) residual is written out."""
    features = fit.model.features
    design = features.project(block)
    active = slice(design.n_active_cohorts)
    recency = features.recency[active]
    drift = features.drift[active]

    # |X|² = |recency · innovation|² + F · (drift driftᵀ F − 2 drift (recency · innovation))
    gross_squares = recency**2 @ design.history.innovations**2
    drift_terms = stacked_product(drift @ drift.mT, block.unpenalized)
    drift_terms -= stacked_product(2 * drift * recency[:, None], design.history.innovations)
    squares = gross_squares + np.einsum("jfn,fn->jn", drift_terms, block.unpenalized)
    scores = design.scores[active, features.factor_terms]
    squares -= np.einsum("jr,jrn,jrn->jn", fit.explained_per_score[active], scores, scores)

    leverage = _quadratic_forms(fit.hat[active], _terms_of_fit(design))
    leverage *= _adopts_later(fit.model, block)[active]
    squares = np.maximum(squares, _ROUNDING * gross_squares) / complement(leverage) ** 2

    if block.filled is None:
        observed_share = np.ones((design.n_active_cohorts, 1))
    else:
        period_weight = fit.period_weight[active]
        observed_weight = period_weight @ design.observed[: fit.model.horizon]
        observed_share = ratio(observed_weight, period_weight.sum(1)[:, None], otherwise=1.0)
        squares = ratio(squares, observed_share)
    return _LeftOutResiduals(
        design=design, squares=squares, leverage=leverage, observed_share=observed_share
    )


def _leak_meat(fit: _InnovationFit, block: Block) -> Floats:
    """(K, q, q) Σ variance · xᵀ x over the later adopters, whose noise is in the fit."""
    residuals = _left_out_residuals(fit, block)
    active = slice(residuals.design.n_active_cohorts)
    variance = residuals.squares * (1 - residuals.leverage)
    variance *= _adopts_later(fit.model, block)[active]
    x = _terms_of_fit(residuals.design)
    meat = np.zeros_like(fit.hat)
    meat[active] = (x * variance[:, None]) @ x.mT
    return meat


class _OwnVariances(NamedTuple):
    design: BlockDesign
    variance: Floats  # (K, n) up to a factor for each cohort; 0 for cohorts that are not active
    df: Floats  # (K, n)


def _own_variances(fit: _InnovationFit, leak: Floats, block: Block) -> _OwnVariances:
    """Each unit's squares, less what the other units' noise leaks into them through the fit."""
    residuals = _left_out_residuals(fit, block)
    design = residuals.design
    active = slice(design.n_active_cohorts)
    left_out_share = complement(residuals.leverage)

    leaked = _quadratic_forms(leak[active], _terms_of_fit(design))
    leaked -= residuals.leverage**2 * left_out_share * residuals.squares  # the unit's own part
    leaked /= left_out_share**2

    shape = (len(fit.hat), len(block.n_pre))
    variance = np.zeros(shape)
    variance[active] = np.maximum(residuals.squares - leaked, LEAST_OWN_SHARE * residuals.squares)
    df = np.zeros(shape)
    df[active] = fit.full_df[active, None] * residuals.observed_share
    return _OwnVariances(design=design, variance=variance, df=df)


class _VarianceSums(NamedTuple):
    later: _Evidence  # over the units that adopt after each cohort
    members: _Evidence  # over the cohort itself
    meat: PairMatrices  # the controls' Gram matrices, weighted by their variances


def _variance_sums(fit: _InnovationFit, leak: Floats, block: Block) -> _VarianceSums:
    cohort_n_pre = fit.model.cohort_n_pre
    own = _own_variances(fit, leak, block)
    scaled_scores = own.design.scores * np.sqrt(own.variance)[:, None]
    meat = control_grams(block, scaled_scores, fit.model.bread.pairs)
    squares = own.variance * own.df

    def sum_over(units: Bools) -> _Evidence:
        return _Evidence(
            squares=np.einsum("jn,jn->j", units, squares), df=np.einsum("jn,jn->j", units, own.df)
        )

    return _VarianceSums(
        later=sum_over(_adopts_later(fit.model, block)),
        members=sum_over(block.n_pre == cohort_n_pre[:, None]),
        meat=meat,
    )


def _terms_of_fit(design: BlockDesign) -> Floats:
    """(A, q, n) x"""
    return design.scores[: design.n_active_cohorts, :BASELINE]


def _adopts_later(model: Regression, block: Block) -> Bools:
    """(K, n) whether each unit adopts after each cohort."""
    return block.n_pre > model.cohort_n_pre[:, None]


def _quadratic_forms(matrices: Floats, x: Floats) -> Floats:
    """(A, n) xᵀ M x for each cohort's matrix M (A, q, q) and its columns x (A, q, n)."""
    return np.asarray(np.einsum("jqn,jqn->jn", matrices @ x, x))
