"""The covariance of the units' relative forecast errors over a test: Σ = diag(noise) + U Uᵀ.

Given the controls C, the error in the total of an arm S, whose units have the levels ℓ, is

    variance = Σ_S ℓ² noise + uᵀ M⁻¹ u        u = Σ_S ℓ U        M = I + Σ_C Uᵀ U / noise

That is the arm's own noise, plus its exposure to the factors, as far as the controls leave those in
doubt. It is only in proportion to the real error, which backtests measure.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, ratio, slabs
from ..blocks.svd import strong_components

# These are judgements. `benchmarks/constants.py` halves and doubles the recent lengths, half-life,
# exponent, shrinkage, floor and factors. The chosen units' error moves by −5% to +3%, which is
# within chance.
_RECENT_LENGTHS = 3  # tests' worth of periods that give a unit's level
_LEAST_PAST = 4  # periods before the first window
_LEAST_HALF_LIFE = 3  # of the baseline, in periods
_MOST_WINDOWS = 200  # of each length
_WIDTH_EXPONENT = 0.25  # wide windows count for less, since few of them are independent
_SHRINKAGE = 0.2  # towards independent errors
_NOISE_FLOOR = 0.15  # of the typical variance, added to each: the quietest were partly lucky
_MOST_FACTORS = 24
_ROUNDS = 3  # of taking out what all units share
_CLOSED = 1e-3  # of the typical level

_UNKNOWN = 1e4  # a variance this many times the typical one says that nothing is known
_TINY = 1e-30


@dataclass(frozen=True)
class ErrorCovariance:
    level: Floats  # (N,) ℓ, each unit's recent mean outcome
    noise: Floats  # (N,)
    loadings: Floats  # (N, r) U

    @staticmethod
    def fit(history: Floats, phase: Ints, length: int) -> "ErrorCovariance":
        """From outcomes (T, N) with NaN for gaps, for a test of `length` periods.

        `phase` (T,) places each period in any cycle that the test's estimator will allow for.
        """
        level = recent_levels(history, length)
        is_open = level > _CLOSED * np.median(level[level > 0]) if level.any() else level > 0
        relative = history / np.where(is_open, level, np.nan)
        errors = _window_errors(_deviations(relative, phase), min(length, len(history) // 2))

        # What all units share is taken out, with most trust in the quiet ones.
        variance = np.ones(len(level))
        for _ in range(_ROUNDS):
            own = _less_common_part(errors, variance)
            squares = np.einsum("wn,wn->n", own, own)
            typical = np.median(squares[squares > 0]) if squares.any() else 1.0
            variance = squares + typical * np.where(squares > 0, _NOISE_FLOOR, _UNKNOWN)

        # Factors are sought in each unit's own terms, or the noisiest units would take them all.
        deviation = np.sqrt(variance)
        values, vectors = strong_components(
            (own / deviation).T, _MOST_FACTORS, directions=min(own.shape), floor=_TINY
        )
        loadings = np.sqrt(1 - _SHRINKAGE) * deviation[:, None] * vectors.T * values
        unexplained = (1 - _SHRINKAGE) * squares - np.vecdot(loadings, loadings)
        # A period's effect, which only the controls can show.
        shared = np.full(len(level), np.sqrt(_UNKNOWN * typical))
        return ErrorCovariance(
            level=level,
            noise=_SHRINKAGE * variance + unexplained.clip(min=0),
            loadings=np.column_stack([shared, loadings]),
        )

    @cached_property
    def information(self) -> Floats:
        """(r, r) M, if every unit were a control."""
        weighted = self.loadings / self.noise[:, None]
        return np.asarray(np.eye(weighted.shape[1]) + weighted.T @ self.loadings)

    def arm_variances(self, designs: Ints) -> Floats:
        """(m, A) for designs (m, A, k). No arm has the others among its controls.

        With Ω = Σ⁻¹, the errors of all the test units S have the covariance Ω[S, S]⁻¹.
        """
        n_designs, n_arms, arm_size = designs.shape
        whitener = np.linalg.inv(np.linalg.cholesky(self.information))
        root = (
            self.loadings / self.noise[:, None]
        ) @ whitener.T  # Ω = diag(1 / noise) − root rootᵀ
        in_arm = np.repeat(np.eye(n_arms), arm_size, axis=0)  # (A k, A)
        variances = np.empty((n_designs, n_arms))
        for rows in slabs(n_designs, len(in_arm) * (len(in_arm) + root.shape[1])):
            units = designs[rows].reshape(-1, len(in_arm))
            precision = np.eye(len(in_arm)) / self.noise[units, None] - root[units] @ root[units].mT
            levels = self.level[units, None] * in_arm
            variances[rows] = np.sum(levels * np.linalg.solve(precision, levels), axis=1)
        return variances

    def with_each_unit(self, arms: list[Ints], arm: int) -> Floats:
        """(N, A) the variances if each unit in turn joined that one of these arms.

        A unit that joins is a control no longer, which changes M⁻¹ by Sherman and Morrison's rule.
        The rows of units that are in an arm already mean nothing.
        """
        tested = np.concatenate(arms)
        lost = self.loadings[tested] / np.sqrt(self.noise[tested, None])
        inverse = np.linalg.inv(self.information - lost.T @ lost)
        carried = self.loadings @ inverse  # (N, r) U M⁻¹
        leverage = np.vecdot(carried, self.loadings)
        exposure = np.array([self.level[units] @ self.loadings[units] for units in arms])  # (A, r)
        own = np.array([self.level[units] ** 2 @ self.noise[units] for units in arms])
        doubt = np.vecdot(exposure, exposure @ inverse)

        overlap = carried @ exposure.T  # (N, A)
        variances: Floats = np.tile(own + doubt, (len(self.level), 1))
        variances[:, arm] += 2 * self.level * overlap[:, arm]
        variances[:, arm] += self.level**2 * (self.noise + leverage)
        overlap[:, arm] += self.level * leverage
        variances += overlap**2 / np.maximum(self.noise - leverage, _TINY)[:, None]
        return variances


def recent_levels(history: Floats, length: int) -> Floats:
    """(N,) each unit's mean outcome over the last few tests' length; 0 if it has none above 0."""
    recent = history[-_RECENT_LENGTHS * length :]
    return _means(recent, ~np.isnan(recent)).clip(min=0)


def _means(values: Floats, observed: Bools) -> Floats:
    return ratio(np.sum(values, axis=0, where=observed), observed.sum(axis=0))


def _deviations(relative: Floats, phase: Ints) -> Floats:
    """(T, N) less each period's median, and each unit's own cycle, which a fit will allow for."""
    observed = ~np.isnan(relative)
    seen = observed.any(axis=1)
    deviations = relative.copy()
    deviations[seen] -= np.nanmedian(relative[seen], axis=1, keepdims=True)
    deviations -= _means(deviations, observed)
    for each in np.unique(phase):
        in_phase = phase == each
        # Shrunk as if one more cycle had shown no pattern.
        n_cycles = observed[in_phase].sum(axis=0) + 1
        deviations[in_phase] -= np.nansum(deviations[in_phase], axis=0) / n_cycles
    return deviations


def _window_errors(deviations: Floats, length: int) -> Floats:
    """(W, N) a window's mean less the smoothed past, weighted so that Σ e eᵀ is a covariance.

    Few windows of a test's length fit into a history, so shorter ones lend their evidence. Recent
    windows count for more. A window with a gap has NaN.
    """
    n_periods = len(deviations)
    period = np.arange(n_periods)
    observed = (~np.isnan(deviations)).astype(np.float64)
    values = np.nan_to_num(deviations)
    parts = []
    for width in length, max(length // 3, 1), 1:
        latest = n_periods - width
        earliest = min(max(width, _LEAST_PAST), latest)
        step = -(-(latest - earliest + 1) // _MOST_WINDOWS)
        first = np.arange(latest, earliest - 1, -step)[:, None]
        age = first - period
        past = np.where(age > 0, 0.5 ** (np.abs(age) / max(width, _LEAST_HALF_LIFE)), 0.0)
        window = ((age <= 0) & (age > -width)).astype(np.float64)
        errors = ratio(window @ values, window @ observed, otherwise=np.nan)
        errors -= ratio(past @ values, past @ observed, otherwise=np.nan)

        recency = 0.5 ** ((latest - first) / (n_periods / 2))
        # A unit's windows that exist stand in for those that do not.
        weight = ratio(recency, np.sum(recency * ~np.isnan(errors), axis=0))
        errors *= np.sqrt(weight)
        squares = np.nansum(errors**2, axis=0)
        if squares.any():
            errors /= np.sqrt(np.median(squares[squares > 0]))
        parts.append(errors * width**-_WIDTH_EXPONENT)
    return np.vstack(parts)


def _less_common_part(errors: Floats, variance: Floats) -> Floats:
    """(W, N) less each window's mean, weighted by precision; and 0 where there is no error."""
    observed = ~np.isnan(errors)
    values = np.nan_to_num(errors)
    common = ratio(values @ (1 / variance), observed @ (1 / variance))
    return np.asarray((values - common[:, None]) * observed)
