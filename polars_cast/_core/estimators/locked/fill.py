"""Complete the gaps in a history from that history alone.

    fill = level + the period's shocks + the unit's pattern over the cycle + its recent deviation

All is measured in the epoch's window, but for the last, which runs forward in time. So a fill never
depends on a period after both the window and the gap. A filled cell is never a control's outcome.
"""

from dataclasses import dataclass

import numpy as np

from ...blocks.arrays import Bools, Floats, Ints, ratio

# These are judgements. A fill enters only baselines, so a rough one will do.
_LEVEL_PERIODS = 120
_HALF_LIVES = 4  # in those
_ROUNDS = 10  # of fitting levels and shocks by turns, if the pool has gaps
_RIDGE = 0.1  # units' worth, against a shock that is alike for all
_LEAST_GAIN = 0.1

_TINY = 1e-100  # so that the furthest cell counts if a unit has no other
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Filler:
    """For the periods from the window's start on."""

    n_window: int
    alike: Floats  # (T,) the shock that every unit gets
    multiplier: Floats  # (T,) of each unit's level
    phase: Ints  # (T,) in the shortest season
    gain: float  # the weight of the latest outcome in a unit's recent deviation

    @staticmethod
    def fit(outcome: Floats, n_window: int, phase: Ints) -> "Filler":
        """From the pool's untreated outcomes (T, n), with NaN for the others."""
        observed = ~np.isnan(outcome)
        values = np.where(observed, outcome, 0.0)
        window = slice(n_window)
        alike = np.zeros(len(outcome))
        multiplier = np.ones(len(outcome))
        for _ in range(1 if observed[window].all() else _ROUNDS):
            level = _levels(values[window], observed[window], alike[window], multiplier[window])
            alike, multiplier = _shocks(values, observed, level)

        deviation = values[window] - alike[window, None] - np.outer(multiplier[window], level)
        deviation *= observed[window]
        deviation -= _patterns(deviation, observed[window], phase[window], phase[window])
        deviation *= observed[window]
        squares = np.vecdot(deviation.T, deviation.T)
        correlation = ratio(np.vecdot(deviation[1:].T, deviation[:-1].T), squares).mean()
        gain = float(np.clip(correlation, _LEAST_GAIN, 1))
        return Filler(n_window=n_window, alike=alike, multiplier=multiplier, phase=phase, gain=gain)

    def __call__(self, outcome: Floats) -> Floats:
        """(P, n) the outcomes of the first periods, with a fill for each NaN."""
        gaps = np.isnan(outcome)
        units = np.flatnonzero(gaps.any(axis=0))
        if not len(units):
            return outcome
        filled = outcome.copy()
        filled[:, units] = self._filled(outcome[:, units], ~gaps[:, units])
        return filled

    def _filled(self, outcome: Floats, observed: Bools) -> Floats:
        window = slice(self.n_window)
        periods = slice(len(outcome))
        values = np.where(observed, outcome, 0.0)
        level = _levels(
            values[window], observed[window], self.alike[window], self.multiplier[window]
        )
        fills = self.alike[periods, None] + np.outer(self.multiplier[periods], level)
        deviation = (values - fills) * observed
        pattern = _patterns(
            deviation[window], observed[window], self.phase[window], self.phase[periods]
        )
        fills += pattern
        deviation -= pattern * observed

        # Before a unit is first seen, its first deviations stand in for recent ones.
        n_seen_before = observed[window].cumsum(axis=0) - 1
        weights = (1 - self.gain) ** n_seen_before.clip(min=0) * observed[window]
        recent = ratio(np.sum(weights * deviation[window], axis=0), weights.sum(axis=0))
        gains = self.gain * observed
        for t in range(len(outcome)):
            fills[t] += recent
            recent += gains[t] * (deviation[t] - recent)
        return np.where(observed, outcome, fills)


def recency(n_periods: int) -> Floats:
    """(W,) the weights of a unit's level, which sum to 1."""
    n_recent = min(n_periods, _LEVEL_PERIODS)
    age = np.arange(n_periods)[::-1]
    weights = np.where(age < n_recent, 0.5 ** (age / max(n_recent / _HALF_LIVES, 1)), _TINY)
    return np.asarray(weights / weights.sum())


def _levels(values: Floats, observed: Bools, alike: Floats, multiplier: Floats) -> Floats:
    """(n,) each unit's regression on the multiplier, over the periods in which it is seen."""
    weights = recency(len(values)) * multiplier
    return ratio(weights @ values - (weights * alike) @ observed, (weights * multiplier) @ observed)


def _shocks(values: Floats, observed: Bools, level: Floats) -> tuple[Floats, Floats]:
    """(T,) each: every period's regression of the change from the level, on 1 and the level."""
    typical = np.abs(level).mean() or 1.0
    relative = level / typical
    weight = 1 / (np.abs(relative) + 1)
    change = values - level * observed
    ones = observed @ weight + _RIDGE
    cross = observed @ (weight * relative)
    squares = observed @ (weight * relative**2) + _ROUNDING
    with_ones = change @ weight
    with_level = change @ (weight * relative)
    determinant = ones * squares - cross**2
    alike = (squares * with_ones - cross * with_level) / determinant
    slope = (ones * with_level - cross * with_ones) / determinant
    return alike, 1 + slope / typical


def _patterns(deviation: Floats, observed: Bools, phase: Ints, wanted: Ints) -> Floats:
    """(P, n) each unit's mean deviation in the `wanted` phases, as if one more cycle had none."""
    in_phase = (np.arange(max(phase.max(), wanted.max()) + 1)[:, None] == phase).astype(np.float64)
    return np.asarray(((in_phase @ deviation) / (in_phase @ observed + 1))[wanted])
