"""How a unit's deviations go together over time, and the likeliest such model.

A deviation is noise of variance 1, plus a random walk, plus an AR(1) part, plus a seasonal part.
The seasonal part is an AR(1) of its own for each phase of the cycle. At a lag of h positions,

    K(h) = [same period] − walk · h / 2 + transient · ρ^h + cycle · [m divides h] · φ^(h / m)

up to terms that first differences remove. See docs/method.md, "The seasonal estimator".
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...blocks.arrays import Floats, Ints
from .evidence import Evidence, between_steps

# These are judgements, and the grids are kept coarse. In `benchmarks/constants.py`, a φ of 0.9 or
# 0.975, or half the window, moves the error by under 1%. One round has 3% more error than two, and
# four change nothing. The grids are not measured.
CYCLE_PERSISTENCE = 0.95  # φ, the share of a unit's seasonal pattern that lasts to the next cycle
_WALKS = (0.0, 0.003, 0.03, 0.3, 3.0, 100.0)
_TRANSIENTS = (0.0, 0.5, 4.0, 30.0)
_PERSISTENCES = (0.5, 0.8, 0.95)
_CYCLES = (0.0, 0.15, 1.0, 8.0)
_ROUNDS = 2  # of trying each grid in turn
_WINDOW = 128  # periods that judge them, or this many seasons if that is longer
_SEASONS = 3
_TIE = 9  # decimals


class Covariance(NamedTuple):
    walk: float  # variance for each position
    transient: float  # variance
    persistence: float  # ρ
    cycle: float  # variance
    season: int  # m, or 0

    def at(self, lag: Ints) -> Floats:
        """K, but for the noise."""
        covariance = self.transient * self.persistence**lag - self.walk * lag / 2
        if self.season:
            n_cycles, phase = np.divmod(lag, self.season)
            covariance += self.cycle * (phase == 0) * CYCLE_PERSISTENCE**n_cycles
        return np.asarray(covariance)


def likeliest_covariance(evidence: Evidence, season: int) -> Covariance:
    """By the normal likelihood of the deviations' steps, with their scale profiled out."""
    evidence = evidence.last(max(_WINDOW, _SEASONS * season))
    best = Covariance(walk=0.03, transient=4.0, persistence=0.8, cycle=0.0, season=season)
    steps = between_steps(evidence.products)
    if not steps.any():
        return best
    lags = np.abs(evidence.positions[:, None] - evidence.positions)
    every_lag = np.arange(lags.max() + 1)
    factor = _square_root(steps)

    @cache
    def deviance(model: Covariance) -> float:
        """log trace(K⁻¹ · steps) + log det(K) / (W − 1), with K that of the steps."""
        covariance = model.at(every_lag)[lags]
        covariance[np.diag_indices_from(covariance)] += 1  # the noise
        root, _ = lapack.dpotrf(between_steps(covariance).T, lower=True, overwrite_a=True)
        whitened, _ = lapack.dtrtrs(root, factor, lower=True)
        squares = np.square(whitened).sum()
        return round(float(np.log(squares) + 2 * np.log(root.diagonal()).mean()), _TIE)

    for _ in range(_ROUNDS):
        if season:
            best = min((best._replace(cycle=cycle) for cycle in _CYCLES), key=deviance)
        best = min((best._replace(walk=walk) for walk in _WALKS), key=deviance)
        pairs = product(_TRANSIENTS, _PERSISTENCES)
        best = min((best._replace(transient=a, persistence=rho) for a, rho in pairs), key=deviance)
    return best


def _square_root(products: Floats) -> Floats:
    """(W, r) F, with F Fᵀ = products. With a long season, the rank r is far less than W."""
    root, pivots, rank, _ = lapack.dpstrf(products, lower=True)
    return np.asarray(np.tril(root)[np.argsort(pivots), :rank])
