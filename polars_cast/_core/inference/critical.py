"""Critical values and p-values. Infinite degrees of freedom give the normal distribution's."""

import numpy as np
from scipy import special

from ..blocks.arrays import Floats, ratio, slabs

# The level of a simulated 95% band then has a standard error of √(0.05 × 0.95 / draws) = 0.001.
_DRAWS = 50_000
_ROUNDING = 1e-10  # an eigenvalue of a correlation matrix up to this is taken for 0


def critical_value(level: float, df: Floats) -> Floats:
    """For two-sided intervals."""
    return upper_quantile((1 - level) / 2, df)


def p_value(effect: Floats, error: Floats, df: Floats) -> Floats:
    """Two-sided; NaN where the standard error is 0."""
    statistic = ratio(effect, error, otherwise=np.nan)
    tail: Floats = special.stdtr(df, -np.abs(statistic))
    return 2 * tail


def simultaneous_value(level: float, df: Floats, covariance: Floats, seed: int) -> Floats:
    """(G,) sup-t critical values: docs/method.md, "Aggregates".

    Normal draws give the pointwise tail at which all G intervals hold together. Each interval then
    takes Student's quantile for that tail, with its own degrees of freedom.
    """
    largest = _largest_of_draws(correlation_of(covariance), seed)
    tail = special.ndtr(-np.quantile(largest, level))
    # Simulation noise must not take it outside Šidák's bound and the pointwise one.
    sidak_tail = (1 - level ** (1 / len(covariance))) / 2
    pointwise_tail = (1 - level) / 2
    return upper_quantile(float(np.clip(tail, sidak_tail, pointwise_tail)), df)


def joint_p_value(effect: Floats, covariance: Floats, df: float) -> float:
    """Wald's test that all effects (G,) are zero; Hotelling's form when the df are finite."""
    values, vectors = np.linalg.eigh(correlation_of(covariance))
    kept = values > _ROUNDING
    standardised = ratio(effect, np.sqrt(np.diag(covariance)))
    components = vectors[:, kept].T @ standardised
    wald = np.sum(components**2 / values[kept])

    numerator_df = int(kept.sum())
    denominator_df = df - numerator_df + 1
    if numerator_df == 0 or denominator_df <= 0:
        return np.nan
    if np.isinf(df):
        return float(special.chdtrc(numerator_df, wald))
    f_statistic = wald * denominator_df / (df * numerator_df)
    return float(special.fdtrc(numerator_df, denominator_df, f_statistic))


def bonferroni_p_value(p_values: Floats, weights: Floats) -> float:
    """Each test gets a share of the error rate in proportion to its weight. NaN is left out."""
    known = ~np.isnan(p_values)
    if not known.any():
        return np.nan
    return min(1.0, float(np.min(p_values[known] / weights[known]) * weights[known].sum()))


def _largest_of_draws(correlation: Floats, seed: int) -> Floats:
    """(draws,) the largest absolute value in each normal vector with this correlation (G, G)."""
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root does not depend on how LAPACK signs the eigenvectors.
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    random = np.random.default_rng(seed)
    largest = []
    for draws in slabs(_DRAWS, len(root)):
        shape = (draws.stop - draws.start, len(root))
        largest.append(np.abs(random.standard_normal(shape) @ root).max(1))
    return np.concatenate(largest)


def upper_quantile(tail: float | Floats, df: Floats) -> Floats:
    """The value that Student's t exceeds with probability `tail`."""
    if np.isinf(df).all():
        return np.full(df.shape, -special.ndtri(tail))
    # Many rows share their degrees of freedom, and the quantile is slow.
    distinct, index = (df, slice(None)) if np.ndim(tail) else np.unique(df, return_inverse=True)
    is_normal = np.isinf(distinct)
    student = special.stdtrit(np.where(is_normal, 1.0, distinct), tail)
    lower_quantile = np.where(is_normal, special.ndtri(tail), student)
    return -lower_quantile[index]


def correlation_of(covariance: Floats) -> Floats:
    deviation = np.sqrt(np.diag(covariance))
    return ratio(covariance, np.outer(deviation, deviation))
