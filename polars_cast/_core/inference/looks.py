"""Critical values for a running effect that is looked at again and again (Slud and Wei, 1982).

By a look that is a share x of the way through a test, the share x² of the error rate is spent. Each
look's value depends on no later look. See docs/method.md, "Looking every day".
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..blocks.arrays import Floats, slabs
from .critical import correlation_of, upper_quantile

# The error rate over all looks, at 5%, then has a standard error of 0.0015.
_DRAWS = 20_000
_RIDGE = 1e-9  # for a look that adds nothing to the one before


def sequential_values(
    level: float, df: Floats, covariance: Floats, progress: Floats, seed: int
) -> Floats:
    """(K,) from the looks' covariance (K, K), and their `progress` (K,), which rises to 1 at most.

    Normal draws give each look's tail. Its interval takes Student's quantile for that tail.
    """
    spent = (1 - level) * progress**2
    # Simulation noise must not take a value outside these: the first holds if all earlier looks
    # are the same as this one, and the second is Bonferroni's.
    least = -special.ndtri(spent / 2)
    most = -special.ndtri(np.diff(spent, prepend=0) / 2)

    values = np.empty(len(spent))
    undecided = np.ones(_DRAWS, dtype=bool)
    for look, statistics in enumerate(_absolute_draws(covariance, seed)):
        n_to_decide = spent[look] * _DRAWS - np.count_nonzero(~undecided)
        value = _exceeded_by(n_to_decide, statistics[undecided], if_none=most[look])
        values[look] = np.clip(value, least[look], most[look])
        undecided &= statistics <= values[look]
    return upper_quantile(special.ndtr(-values), df)


def _absolute_draws(covariance: Floats, seed: int) -> Iterator[Floats]:
    """(draws,) for each look. The root is triangular, so later looks change none of them."""
    n_looks = len(covariance)
    correlation = correlation_of(np.nan_to_num(covariance))
    root = np.linalg.cholesky(correlation + _RIDGE * np.eye(n_looks))
    normals = np.random.default_rng(seed).standard_normal((n_looks, _DRAWS))
    for looks in slabs(n_looks, _DRAWS):
        yield from np.abs(root[looks, : looks.stop] @ normals[: looks.stop])


def _exceeded_by(count: float, draws: Floats, *, if_none: float) -> float:
    """The value that `count` of the draws exceed, which need not be a whole number."""
    n_largest = min(max(int(count), 0) + 2, len(draws))
    largest = np.sort(np.partition(draws, -n_largest)[-n_largest:])[::-1]
    return float(np.interp(count, np.append(0, np.arange(n_largest) + 0.5), [if_none, *largest]))
