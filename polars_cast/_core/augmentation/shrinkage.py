"""Choose the ridge τ and the rank, by the marginal likelihood of a normal prior on Z's slopes.

With df the count of controls less the unpenalised terms,

    loss = log mean(penalised RSS / df) + mean(log det(I + Zᵀ Z / τ²) / df)

Means are over regressions, each weighted by its treated cells. Z and the target y are net of the
unpenalised terms F throughout. See docs/method.md, 'What "auto" chooses'.
"""

import math
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, ratio, sweep
from ..blocks.block import Block, InMemory
from ..blocks.pairs import Pairs
from .factors import Features
from .moments import ControlSums, Moments

# Four to a decade, from a ridge that removes the factors to one that leaves them whole.
_RIDGES = np.geomspace(1e3, 1e-8, 45)
# One ridge serves the panel, so a sample of regressions can choose it. The counts are judgements.
_TUNING_COHORTS = 12
_TUNING_PAIRS = 256
# Factors cost time, so the last ones go if they lower the squared error by less than these shares.
# They are judgements; `benchmarks/accuracy.py` measures the forecasts that result.
_SLIGHT_EACH = 0.005
_SLIGHT_IN_ALL = 0.02
# An exact fit by fewer factors than this is put down to a panel without noise. It is a judgement.
_LEAST_SPAN = 5

_ROUNDING = 1e-14
_TIE = 1e-9
_EXACT = 1e-7  # a fit that leaves less than this share of the squares has left only rounding error


class TuningCohorts(NamedTuple):
    cohort_n_pre: Ints  # ending with the cohort that is only controls
    weight: Floats  # in proportion to the treated cells that each stands for


class Shrinkage(NamedTuple):
    ridge: float  # τ
    rank: int
    forecast_errors: Floats  # the mean squares that the likelihood implies, from rank 0 up


def tuning_cohorts(cohort_n_pre: Ints, cohort_sizes: Ints) -> TuningCohorts:
    """All the cohorts, or if they are many, those at even quantiles of the treated cells."""
    horizon = cohort_n_pre[-1]
    n_cells = (cohort_sizes * (horizon - cohort_n_pre)).astype(np.float64)
    if len(cohort_n_pre) - 1 <= _TUNING_COHORTS:
        return TuningCohorts(cohort_n_pre=cohort_n_pre, weight=n_cells)
    quantiles = (np.arange(_TUNING_COHORTS) + 0.5) / _TUNING_COHORTS
    drawn = n_cells.cumsum().searchsorted(quantiles * n_cells.sum())
    cohorts, n_draws = np.unique(drawn, return_counts=True)
    return TuningCohorts(
        cohort_n_pre=np.append(cohort_n_pre[cohorts], horizon), weight=np.append(n_draws, 0.0)
    )


def choose_shrinkage(
    features: Features, rows: Block, cohort_weight: Floats, spare_df: int
) -> Shrinkage:
    """`features` are the tuning cohorts', at the highest rank to try. `cohort_weight` is (K,)."""
    every_pair = Pairs.treated(features.cohort_n_pre)
    step = math.ceil(len(every_pair.cohort) / _TUNING_PAIRS)
    pairs = Pairs(cohort=every_pair.cohort[::step], period=every_pair.period[::step])
    n_pairs_by_cohort = np.bincount(pairs.cohort)
    pair_weight = cohort_weight[pairs.cohort] / n_pairs_by_cohort[pairs.cohort]

    moments = ControlSums.gather(features, InMemory([rows]), pairs).moments(features)
    regressions = _net_of_unpenalized(moments, features)
    likelihood = _likelihood(regressions, pair_weight, features.rounding_floor)
    ridge = _choose_ridge(regressions, likelihood, spare_df)
    rank, forecast_errors = _choose_rank(regressions, likelihood, ridge)
    return Shrinkage(ridge=ridge, rank=rank, forecast_errors=forecast_errors)


class _FactorRegressions(NamedTuple):
    """E regressions of y on Z."""

    eigenvalues: Floats  # (E, r) of Zᵀ Z
    eigenvectors: Floats  # (E, r, r)
    cross: Floats  # (E, r) Zᵀ y
    rotated_cross_squares: Floats  # (E, r) the square of Zᵀ y along each eigenvector
    squares: Floats  # (E,) yᵀ y
    df: Floats  # (E,)


def _net_of_unpenalized(moments: Moments, features: Features) -> _FactorRegressions:
    unpenalized = features.unpenalized_terms
    factors = features.factor_terms
    bread, used = sweep(moments.grams[:, unpenalized, unpenalized])
    unpenalized_cross = moments.cross[:, unpenalized]  # (E, f) Fᵀ y

    slopes = moments.grams[:, factors, unpenalized] @ bread  # (E, r, f) of Z on F
    grams = moments.grams[:, factors, factors] - slopes @ moments.grams[:, unpenalized, factors]
    cross = moments.cross[:, factors] - np.einsum("epq,eq->ep", slopes, unpenalized_cross)
    explained = np.einsum("ep,epq,eq->e", unpenalized_cross, bread, unpenalized_cross)
    eigenvalues, eigenvectors = np.linalg.eigh(grams)
    return _FactorRegressions(
        eigenvalues=eigenvalues.clip(min=0),
        eigenvectors=eigenvectors,
        cross=cross,
        rotated_cross_squares=np.einsum("epq,ep->eq", eigenvectors, cross) ** 2,
        squares=moments.squares - explained,
        df=moments.n_controls - used.sum(1),
    )


class _Likelihood(NamedTuple):
    """The parts of the loss that depend on neither the ridge nor the rank."""

    df: Floats  # (E,)
    weight: Floats  # (E,) so that weight @ x is mean(x / df)
    mean_square: float  # mean(RSS / df) without factors
    least_mean_square: float  # anything less is rounding error


def _likelihood(
    regressions: _FactorRegressions, pair_weight: Floats, rounding_floor: float
) -> _Likelihood:
    df = _effective_df(regressions)
    counted = df > 0
    weight = ratio(np.where(counted, pair_weight, 0.0), df * pair_weight[counted].sum())
    mean_square = float(weight @ regressions.squares)
    rounding_error = _ROUNDING * abs(mean_square) + rounding_floor * weight.sum()
    return _Likelihood(
        df=df,
        weight=weight,
        mean_square=mean_square,
        least_mean_square=float(rounding_error + np.finfo(np.float64).tiny),
    )


def _effective_df(regressions: _FactorRegressions) -> Floats:
    """(E,) the degrees of freedom, less those of controls that the others span.

    The screens leave out such controls if they never adopt. Any that remain let the factors fit
    exactly with degrees of freedom seemingly to spare. A panel with no noise is fitted exactly too,
    but by few factors.
    """
    eigenvalues = regressions.eigenvalues
    used = eigenvalues > _ROUNDING * eigenvalues.sum(1, keepdims=True)
    span = used.sum(1)
    explained = (ratio(regressions.rotated_cross_squares, eigenvalues) * used).sum(1)
    is_exact = regressions.squares - explained <= _EXACT * regressions.squares
    needs_many_factors = (2 * span >= regressions.df) & (span >= _LEAST_SPAN)
    return np.where(is_exact & needs_many_factors, np.minimum(span, regressions.df), regressions.df)


def _choose_ridge(regressions: _FactorRegressions, likelihood: _Likelihood, spare_df: int) -> float:
    """The τ with the least loss when all the factors are in. A tie goes to the larger."""
    eigenvalues = regressions.eigenvalues
    weight = likelihood.weight
    penalty = _RIDGES[:, None, None] ** 2
    ridged = eigenvalues + penalty  # (ridges, E, r)

    explained = (regressions.rotated_cross_squares / ridged).sum(2) @ weight
    mean_square = np.maximum(likelihood.mean_square - explained, likelihood.least_mean_square)
    log_determinant = np.log1p(eigenvalues / penalty).sum(2) @ weight
    loss = np.log(mean_square) + log_determinant

    # With as many factors as controls the loss is flat towards τ = 0, where the fit is exact and
    # leaves no error to judge it by. So some degrees of freedom must be left.
    df_spent = (eigenvalues / ridged).sum(2) @ weight
    df_available = np.maximum(likelihood.df - spare_df, likelihood.df / 2) @ weight
    overfits = df_spent > df_available
    overfits[0] = False  # the largest ridge is the last resort
    loss[overfits] = np.inf
    return float(_RIDGES[np.argmax(loss <= loss.min() + _TIE)])


def _choose_rank(
    regressions: _FactorRegressions, likelihood: _Likelihood, ridge: float
) -> tuple[int, Floats]:
    """The lowest rank beyond which factors do little, and (r + 1,) exp(loss) from rank 0 up."""
    eigenvalues = regressions.eigenvalues
    eigenvectors = regressions.eigenvectors
    ridged = eigenvalues + ridge**2 + _ROUNDING * eigenvalues.sum(1, keepdims=True)
    # The Cholesky factor of Zᵀ Z + τ² I holds that of every lower rank, so it gives what each
    # factor in turn adds to the explained squares and to the log determinant.
    cholesky = np.linalg.cholesky((eigenvectors * ridged[:, None]) @ eigenvectors.mT)
    added_squares = np.linalg.solve(cholesky, regressions.cross[..., None])[..., 0] ** 2
    added_logs = 2 * np.log(np.diagonal(cholesky, axis1=1, axis2=2) / ridge)

    explained = np.append(0, likelihood.weight @ added_squares).cumsum()
    log_determinant = np.append(0, likelihood.weight @ added_logs).cumsum()
    mean_square = np.maximum(likelihood.mean_square - explained, likelihood.least_mean_square)
    loss = np.log(mean_square) + log_determinant

    next_gain = np.append(-np.diff(loss), 0)
    best_gain_to_come = np.maximum.accumulate(next_gain[::-1])[::-1]
    each_is_slight = best_gain_to_come < _SLIGHT_EACH
    all_are_slight = mean_square <= (1 + _SLIGHT_IN_ALL) * mean_square[-1]
    return int(np.argmax(each_is_slight & all_are_slight)), np.exp(loss)
