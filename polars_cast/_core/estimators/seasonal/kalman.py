"""The best linear forecasts under a `Covariance`, by a Kalman filter.

A unit's state has S parts: its level, its transient, and one for each phase of the cycle. The gains
are the same for all units, so they are found once. A loop over single periods would be slow, so the
filter takes a stride of B periods at a time. See docs/method.md, "The seasonal estimator".
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...augmentation.memory import Recollection
from ...blocks.arrays import Floats, Ints
from .covariance import CYCLE_PERSISTENCE, Covariance

_STRIDE = 32  # it trades Python's overhead for arithmetic, and changes no result
# The factors are found among running sums of the innovations, which keep this much of the last sum.
# That favours the slow movements that a test of many periods suffers from. It is a judgement: in
# `benchmarks/constants.py`, 0.3 and 0.825 each have about 1% more error, which is within chance.
_SMOOTHING = 0.65
_LAGS = np.subtract.outer(np.arange(_STRIDE), np.arange(_STRIDE))

# Positions in a state.
_LEVEL = 0
_TRANSIENT = 1
_FIRST_PHASE = 2


class _Stride(NamedTuple):
    periods: slice
    to_innovations: Floats  # (B, B) whitens the errors of the last state's forecasts, and smooths
    gain: Floats  # (S, B) from those errors to the next state
    fading: Floats  # (S, 1) what the stride leaves of each part of the state before it


@dataclass(frozen=True)
class KalmanMemory:
    """The seasonal estimator's `Memory`."""

    model: Covariance
    positions: Ints  # (T,)
    strides: list[_Stride]  # from the second period to the last adoption; one ends at each adoption

    @staticmethod
    def fit(model: Covariance, positions: Ints, cohort_n_pre: Ints) -> "KalmanMemory":
        """`cohort_n_pre` is of the treated cohorts."""
        if not model.cycle:
            model = model._replace(season=0)  # which spares the phases' parts of the state
        edges = np.union1d(np.arange(1, cohort_n_pre[-1], _STRIDE), cohort_n_pre).tolist()
        uncertainty = _first_uncertainty(model, positions[0])
        strides = []
        for first, end in pairwise(edges):
            stride, uncertainty = _next_stride(model, positions, slice(first, end), uncertainty)
            strides.append(stride)
        return KalmanMemory(model=model, positions=positions, strides=strides)

    @property
    def decay(self) -> float:
        if not self.strides:
            return 0.0
        last = self.strides[-1]
        to_state = last.gain[:, -1]  # from the last outcome
        weight = to_state[_LEVEL] + self.model.persistence * to_state[_TRANSIENT]
        return float(np.clip(1 - weight, 0, 1))

    def innovation_norms(self, n_periods: int) -> Floats:
        return np.ones(n_periods)

    def recall(self, outcome: Floats, cohort_n_pre: Ints) -> Recollection:
        state = np.zeros((_FIRST_PHASE + self.model.season, outcome.shape[1]))
        state[_LEVEL] = outcome[0]
        at_adoption = np.repeat(state[None], len(cohort_n_pre), axis=0)  # (A, S, n)
        cohort_after = {n_pre: j for j, n_pre in enumerate(cohort_n_pre.tolist())}
        last_adoption = max(cohort_after, default=0)
        innovations = np.zeros_like(outcome)
        for periods, to_innovations, gain, fading in self.strides:
            if periods.stop > last_adoption:
                break
            errors = outcome[periods] - state[_LEVEL]
            errors -= self._departure(state, periods.start, periods)
            np.matmul(to_innovations, errors, out=innovations[periods])
            carried = _SMOOTHING ** (_LAGS[: len(errors), :1] + 1)
            innovations[periods] += carried * innovations[periods.start - 1]
            state *= fading
            state += gain @ errors
            if periods.stop in cohort_after:
                at_adoption[cohort_after[periods.stop]] = state
        return Recollection(
            innovations=innovations,
            level=at_adoption[:, _LEVEL],
            departure=partial(self._cohort_departure, at_adoption, cohort_n_pre),
        )

    def _cohort_departure(
        self, states: Floats, cohort_n_pre: Ints, j: int, periods: slice | Ints, units: slice | Ints
    ) -> Floats:
        return self._departure(states[j][:, units], int(cohort_n_pre[j]), periods)

    def _departure(self, state: Floats, n_pre: int, periods: Ints | slice) -> Floats:
        """(P, n) the forecast less the level, from the state (S, n) after `n_pre` periods."""
        loadings = _loadings(self.model, self.positions[periods], self.positions[n_pre - 1])
        return loadings[:, _TRANSIENT:] @ state[_TRANSIENT:]


def _loadings(model: Covariance, positions: Ints, origin: int) -> Floats:
    """(P, S) what a state at the position `origin` forecasts at each of these.

    Backward in time, which only `fitted` asks for, the cycle is taken not to fade.
    """
    ahead = positions - origin
    loadings = np.zeros((len(ahead), _FIRST_PHASE + model.season))
    loadings[:, _LEVEL] = 1
    loadings[:, _TRANSIENT] = model.persistence ** np.abs(ahead)
    if model.season:
        fading = CYCLE_PERSISTENCE ** (ahead.clip(min=0) / model.season)
        loadings[np.arange(len(ahead)), _FIRST_PHASE + positions % model.season] = fading
    return loadings


def _persistences(model: Covariance) -> Floats:
    """(S,) what one position leaves of each part of the state."""
    of_phase = CYCLE_PERSISTENCE ** (1 / max(model.season, 1))
    return np.array([1.0, model.persistence, *[of_phase] * model.season])


def _variances(model: Covariance) -> Floats:
    """(S,) of each part of the state in the long run. The level has none, and is given 0."""
    return np.array([0.0, model.transient, *[model.cycle] * model.season])


def _first_uncertainty(model: Covariance, position: int) -> Floats:
    """(S, S) the state's covariance after one outcome, with nothing known of the level before.

    The level is then that outcome, less its noise and the other parts that went into it.
    """
    variances = _variances(model)
    (in_outcome,) = _loadings(model, np.array([position]), position)
    uncertainty = np.diag(variances)
    uncertainty[_LEVEL] = -variances * in_outcome
    uncertainty[:, _LEVEL] = -variances * in_outcome
    uncertainty[_LEVEL, _LEVEL] = 1 + variances @ in_outcome
    return uncertainty


def _next_stride(
    model: Covariance, positions: Ints, periods: slice, uncertainty: Floats
) -> tuple[_Stride, Floats]:
    """The stride, and the state's covariance after it, given that before it (S, S).

    With H the loadings and A the fading, outcomes are H · state + new shocks + noise, and the next
    state is A · state + new shocks. The shocks of a part with long-run variance σ² are what it has
    beyond the state's forecast, so their covariance is that of the part, less H σ² Hᵀ.
    """
    origin = int(positions[periods.start - 1])
    own_positions = positions[periods]
    ahead = own_positions - origin
    loadings = _loadings(model, own_positions, origin)  # (B, S)
    persistences = _persistences(model)
    fading = persistences ** ahead[-1]
    variances = _variances(model)
    excess = uncertainty - np.diag(variances)
    excess_loadings = excess @ loadings.T  # (S, B)

    lags = np.abs(ahead[:, None] - ahead)
    of_outcomes = model._replace(walk=0.0).at(lags) + model.walk * np.minimum.outer(ahead, ahead)
    of_outcomes += loadings @ excess_loadings + np.eye(len(ahead))

    is_loaded = _loadings(model, own_positions, own_positions[-1]).T > 0  # (S, B)
    with_state = variances[:, None] * is_loaded * persistences[:, None] ** lags[-1]
    with_state[_LEVEL] = model.walk * ahead
    with_state += fading[:, None] * excess_loadings

    root, _ = lapack.dpotrf(of_outcomes, lower=True)
    whitener, _ = lapack.dtrtri(root, lower=True)
    from_innovations = with_state @ whitener.T  # (S, B)

    after = excess * np.outer(fading, fading) + np.diag(variances)
    after -= from_innovations @ from_innovations.T
    after[_LEVEL, _LEVEL] += model.walk * ahead[-1]
    smoother = np.tril(_SMOOTHING ** np.abs(_LAGS[: len(ahead), : len(ahead)]))
    stride = _Stride(
        periods=periods,
        to_innovations=smoother @ whitener,
        gain=from_innovations @ whitener,
        fading=fading[:, None],
    )
    return stride, after
