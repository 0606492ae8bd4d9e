"""A unit's baseline, an exponentially weighted mean of its past, and its innovations against that.

    baseline[s] = Σ_{u ≤ s} decay^(s−u) Y[u] / Σ_{u ≤ s} decay^(s−u)
    innovation[s] = Y[s] − baseline[s − 1]

See docs/method.md, "The augmented estimator".
"""

import math
from dataclasses import dataclass

import numpy as np

from ...augmentation.memory import Recollection, centred
from ...blocks.arrays import Floats, Ints, sweep
from ...blocks.block import Block

# From the plain mean of the past to its last value. The spacing is a judgement.
_DECAYS = (1.0, 0.95, 0.9, 0.8, 0.7, 0.6, 0.45, 0.3, 0.15, 0.0)
_TIE = 1e-9  # losses this close, relative to the largest, differ only by rounding
_STRIDE = 24  # periods in one matrix product
_LAGS = np.subtract.outer(np.arange(_STRIDE), np.arange(_STRIDE))


@dataclass(frozen=True)
class ExponentialMemory:
    """The augmented estimator's `Memory`."""

    decay: float

    def innovation_norms(self, n_periods: int) -> Floats:
        """(T,) the norm of each innovation's coefficients on the outcomes."""
        weights = self.decay ** np.arange(n_periods - 1)
        baseline_squares = np.cumsum(weights**2) / np.cumsum(weights) ** 2
        squares: Floats = np.append(1.0, 1 + baseline_squares)
        return np.sqrt(squares)

    def recall(self, outcome: Floats, cohort_n_pre: Ints) -> Recollection:
        baseline = baselines(outcome, self.decay)
        return Recollection(
            innovations=innovations(outcome, baseline), level=baseline[cohort_n_pre - 1]
        )


def decay_from_half_life(half_life: float) -> float:
    if half_life == 0:
        return 0.0
    return math.pow(0.5, 1 / half_life)


def half_life_from_decay(decay: float) -> float:
    if decay == 0:
        return 0.0
    if decay == 1:
        return math.inf
    return -1 / math.log2(decay)


def baselines(outcome: Floats, decay: float) -> Floats:
    """(T, n) each unit's baseline at the end of each period, from its outcomes (T, n).

    A loop over single periods would be slow, so one matrix product does a stride of them.
    """
    n_periods = len(outcome)
    total_weight = np.cumsum(decay ** np.arange(n_periods))[:, None]
    lag_weights = np.tril(decay ** np.abs(_LAGS))
    baseline = np.empty_like(outcome)
    for first in range(0, n_periods, _STRIDE):
        periods = slice(first, first + _STRIDE)
        stride = baseline[periods]
        length = len(stride)
        weights = lag_weights[:length, :length] / total_weight[periods]
        np.matmul(weights, outcome[periods], out=stride)
        if first > 0:
            # All the earlier periods enter through the last baseline of the stride before.
            earlier_weight = decay * lag_weights[:length, :1] * total_weight[first - 1]
            stride += (earlier_weight / total_weight[periods]) * baseline[first - 1]
    return baseline


def innovations(outcome: Floats, baseline: Floats) -> Floats:
    """(T, n) each outcome less the baseline before it, and 0 in the first period."""
    innovation = np.empty_like(outcome)
    innovation[0] = 0
    np.subtract(outcome[1:], baseline[:-1], out=innovation[1:])
    return innovation


def choose_decay(rows: Block, common_path: Floats) -> float:
    """The decay that best forecasts the next untreated outcome, net of the unpenalised terms.

    A tie goes to the longer memory. See docs/method.md, 'What "auto" chooses'.
    """
    horizon = len(common_path)
    outcome = centred(rows, common_path)
    untreated = rows.untreated()[:horizon].astype(np.float64)
    grams = rows.untreated_grams(rows.unpenalized, np.arange(horizon))
    bread, _ = sweep(grams)  # (H, f, f)

    losses = np.empty(len(_DECAYS))
    for i, decay in enumerate(_DECAYS):
        errors = innovations(outcome, baselines(outcome, decay))
        errors *= untreated
        cross = errors @ rows.unpenalized.T
        explained = np.einsum("tp,tpq,tq->", cross, bread, cross)
        losses[i] = np.vdot(errors, errors) - explained

    is_best = losses <= losses.min() + _TIE * np.abs(losses).max()
    return _DECAYS[int(np.argmax(is_best))]
