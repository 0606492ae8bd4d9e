"""The covariance of a unit's steps over time: a sum of fixed parts, with weights of 0 or more.

The weights maximise the debiased Whittle likelihood (Sykulski and others, 2019). Time is measured
in positions on the calendar, so a period that the whole panel lacks shifts no cycle. See
docs/method.md, "The locked estimator".
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.linalg import cholesky, solve_triangular, toeplitz

from ...blocks.arrays import Floats, Ints

# The parts. They are judgements, and need only span the shapes that occur.
_PERSISTENCES = 0.5, 0.85, 0.97  # of the AR(1) parts
_TREND_PERSISTENCE = 0.9
_SHARP_PERSISTENCES = 0.8, 0.97  # from one cycle to the next, of a level for each phase
_SMOOTH_PERSISTENCE = 0.95
_SMOOTH_WIDTHS = 0.005, 0.02, 0.08  # as shares of the cycle
_LEAST_WIDTH = 0.7  # positions; a narrower smooth cycle is a sharp one
_YEAR_OF_DAYS = {364: 365.25}  # weekdays repeat after 52 weeks, but the weather after a year

_N_UPDATES = 60
# `benchmarks/locked.py constants` halves and doubles these three.
_GAP_SHARE = 0.5  # of the evidence, that the treated units' gap gives
_EXCESS = 3.0  # times what the gap adds to a weight; its share alone would call for 2
_BY_CHANCE = 1.0  # the log likelihood that a gap like any unit's gains
_RIDGE = 1e-6  # of a step's variance, which keeps the Cholesky factor well conditioned
_LEAST_SPECTRUM = 1e-12


@dataclass(frozen=True)
class Candidates:
    """The parts for one window, and the periodogram that each would give there."""

    seasons: tuple[int, ...]
    places: Ints  # (W − 1,) where each step ends, counted from the first
    is_single: Floats  # (W − 1,) 0 for a step across a missing period, which is of another kind
    length: int  # of the Fourier transform
    expected: Floats  # (parts, frequencies)

    @staticmethod
    def for_window(positions: Ints, seasons: tuple[int, ...]) -> "Candidates":
        places = positions[1:] - positions[1]
        is_single = (np.diff(positions) == 1).astype(np.float64)
        span = int(places[-1]) + 1
        length = 2 * span
        present = np.zeros(span)
        present[places] = is_single
        n_pairs = fft.irfft(np.abs(fft.rfft(present, length)) ** 2, length)[:span]
        tapered = _step_covariances(_variograms(span + 1, seasons)) * n_pairs
        tapered /= max(is_single.sum(), 1)
        expected = 2 * fft.rfft(tapered, length).real - tapered[:, :1]
        return Candidates(
            seasons=seasons,
            places=places,
            is_single=is_single,
            length=length,
            expected=np.maximum(expected, _LEAST_SPECTRUM),
        )

    def periodogram(self, steps: Floats) -> Floats:
        """(frequencies,) the mean over some units' steps (W − 1, n), scaled to a mean of 1."""
        on_calendar = np.zeros((steps.shape[1], self.length))
        on_calendar[:, self.places] = steps.T * self.is_single
        transform = fft.rfft(on_calendar)
        power = (transform.real**2 + transform.imag**2).sum(axis=0)
        return np.asarray(power / power.mean() if power.any() else np.ones(len(power)))

    def likeliest(self, own: Floats, gap: Floats | None) -> Floats:
        """(parts,) weights, from periodograms of the units' own steps and of the treated's gap."""
        evidence = own if gap is None else (1 - _GAP_SHARE) * own + _GAP_SHARE * gap
        weights = np.full(len(self.expected), 1 / len(self.expected))
        for _ in range(_N_UPDATES):
            precision = 1 / (weights @ self.expected)
            weights *= (self.expected @ (evidence * precision**2)) / (self.expected @ precision)
        return np.asarray(weights / weights.sum())

    def excess(self, gap: Floats, with_gap: Floats, without: Floats) -> Floats:
        """(parts,) what the gap has beyond single units, from the weights with and without it.

        One series is little evidence, so this is shrunk by how much likelier it makes the gap.
        """
        spectra = np.stack([without, with_gap]) @ self.expected
        losses = np.log(spectra).mean(axis=1) + np.log((gap / spectra).mean(axis=1))
        log_likelihood_ratio = (losses[0] - losses[1]) * self.is_single.sum() / 2
        if log_likelihood_ratio <= _BY_CHANCE:
            return np.zeros(len(without))
        beyond_chance = 1 - _BY_CHANCE / log_likelihood_ratio
        return np.asarray(_EXCESS * beyond_chance * np.maximum(with_gap - without, 0))


@dataclass(frozen=True)
class Steps:
    """The steps of some periods, as a lower triangular mixture of independent innovations."""

    root: Floats  # (S, S) the Cholesky factor of their covariance

    @staticmethod
    def at(positions: Ints, seasons: tuple[int, ...], weights: Floats) -> "Steps":
        """Between these S + 1 positions."""
        covariance = _covariance(positions, seasons, weights)
        covariance[np.diag_indices_from(covariance)] += _RIDGE
        # It is symmetric, and LAPACK reads its transpose in place.
        return Steps(root=cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False))

    def innovations(self, outcome: Floats) -> Floats:
        """(s, n) from the outcomes (s + 1, n) of the first periods."""
        steps = np.diff(outcome, axis=0)
        root = self.root[: len(steps), : len(steps)]
        return np.asarray(solve_triangular(root, steps, lower=True, check_finite=False))

    def covariance_under(
        self, positions: Ints, seasons: tuple[int, ...], weights: Floats, first: int
    ) -> Floats:
        """(P, P) of the innovations from outcome `first` on, if the parts had these weights."""
        wanted = np.eye(len(self.root), len(self.root) + 1 - first, k=1 - first)
        by_step = solve_triangular(self.root, wanted, lower=True, trans="T", check_finite=False)
        return np.asarray(by_step.T @ _covariance(positions, seasons, weights) @ by_step)

    def mixture(self, first: int) -> Floats:
        """(S + 1 − first, S) each outcome from `first` on, less the earliest, by innovation."""
        rows = self.root[first - 1 :].copy()
        rows[0] = self.root[:first].sum(axis=0)
        return np.cumsum(rows, axis=0, out=rows)


def _covariance(positions: Ints, seasons: tuple[int, ...], weights: Floats) -> Floats:
    """(S, S) of the steps between S + 1 positions."""
    variogram = weights @ _variograms(int(np.ptp(positions)) + 2, seasons)
    if (np.diff(positions) == 1).all():
        return np.asarray(toeplitz(_step_covariances(variogram[None])[0, : len(positions) - 1]))
    apart = variogram[np.abs(positions[:, None] - positions)]
    return np.asarray(-np.diff(np.diff(apart, axis=0), axis=1))


def _variograms(n_lags: int, seasons: tuple[int, ...]) -> Floats:
    """(parts, lags) half the variance of a change over each lag, where a step's variance is 1."""
    lag = np.arange(max(n_lags, 2), dtype=np.float64)
    noise = lag > 0
    walk = lag
    parts = [noise, walk, *(1 - persistence**lag for persistence in _PERSISTENCES)]
    for season in seasons:
        in_phase = lag % season == 0
        parts += [1 - in_phase * fade ** (lag / season) for fade in _SHARP_PERSISTENCES]
        length = _YEAR_OF_DAYS.get(season, season)
        distance = np.sin(np.pi * lag / length) / np.pi  # within the cycle, as a share of it
        fading = _SMOOTH_PERSISTENCE ** (lag / length)
        widths = [width for width in _SMOOTH_WIDTHS if width * length >= _LEAST_WIDTH]
        parts += [1 - np.exp(-0.5 * (distance / width) ** 2) * fading for width in widths]
    # A trend whose slope is an AR(1), summed twice.
    rho = _TREND_PERSISTENCE
    parts.append(lag * (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**lag) / (1 - rho) ** 2)
    variograms = np.array(parts, dtype=np.float64)
    return np.asarray(variograms / (2 * variograms[:, 1:2]))


def _step_covariances(variograms: Floats) -> Floats:
    """(parts, lags − 1) γ(h + 1) + γ(h − 1) − 2 γ(h)"""
    before = np.hstack([variograms[:, 1:2], variograms[:, :-2]])
    return np.asarray(variograms[:, 1:] + before - 2 * variograms[:, :-1])
