"""The covariance of the innovations across units, as Σ = Z Zᵀ + diag(d).

The scores Z hold the shocks that all units share, any traits, and the factors of the innovations.
d is each unit's own variance. Z Zᵀ is never formed. See docs/method.md, "The locked estimator".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, ramp, ratio
from .fill import recency

# `benchmarks/locked.py constants` halves and doubles each of these.
_SHRINKAGE = 0.4  # of the covariance, towards its diagonal
_SMOOTHING = 0.8  # the share of the last running sum that an innovation's slow part keeps
_RECENCY = 0.25  # an innovation's weight falls as its age to this power
_PRIOR_PERIODS = 6.0  # that units of like size count as, in a unit's variance
_SIZE_FLOOR = 0.02  # of the mean level; below it, a smaller unit is no quieter
_MOST_FACTORS = 60
# The prior variances of the shared shocks, where a unit's own noise has 1.
_BY_LEVEL = 1e4
_ALIKE = 0.01
_BY_VARIANCE = 0.001
_BY_TRAIT = 100.0

# The ends of a ramp: the levels' squared errors, as a share of their squares. Counts with a mean of
# 10 over 20 periods are at its foot. `benchmarks/locked.py designs` has panels along it.
_NOISY_LEVELS = 0.003, 0.015

# These are judgements.
_VARIANCE_FLOOR = 0.02  # of the median variance
_USUAL_ELASTICITY = 1.5  # of variance to size, if the units are too few to show it
_FEW_UNITS = 4

_ROUNDING = 1e-12
_LEAST_VARIANCE = 1e-200  # for a panel of zeros


class Sparsity(NamedTuple):
    """How far the levels are as noisy as those of sparse counts.

    A regression on such levels would draw every unit towards the controls' mean, and so find an
    effect in treated units that are simply larger. So by degrees, one shock alone remains, and both
    it and a unit's variance are in proportion to its level. That is a ratio estimator.
    """

    degree: float = 0.0  # up to 1
    pseudo_count: float = 0.0  # added to each level: about one event in the window

    @staticmethod
    def fit(outcome: Floats, observed: Bools) -> "Sparsity":
        """From filled outcomes (W, n)."""
        weights = recency(len(outcome))
        level = weights @ outcome
        if (outcome[observed] < 0).any() or not level.sum() > 0:
            return Sparsity()
        # The mean of the units' own squared steps, where what they share is taken out.
        steps = np.diff(outcome, axis=0)
        steps -= np.outer(steps.sum(axis=1), level / level.sum())
        squared_errors = np.vdot(steps, steps) / len(steps) / 2 * (weights @ weights)
        return Sparsity(
            degree=ramp(squared_errors / (level @ level), *_NOISY_LEVELS),
            pseudo_count=squared_errors / level.sum(),
        )

    def steadied(self, level: Floats) -> Floats:
        return np.maximum(level, 0) + self.pseudo_count

    def blend(self, usual: Floats, if_sparse: Floats) -> Floats:
        return usual + self.degree * (if_sparse - usual)


class Histories(NamedTuple):
    """Some n units in an epoch's window."""

    outcome: Floats  # (W, n) with gaps filled
    observed: Bools  # (W, n)
    level: Floats  # (n,) the recent mean outcome
    traits: Floats  # (f, n)
    logged: bool
    sparsity: Sparsity

    @property
    def exposure(self) -> Floats:
        """(n,) to a shock that all units share."""
        if self.logged:
            return np.ones(len(self.level))
        return self.sparsity.blend(self.level, self.sparsity.steadied(self.level))


class SizeRule(NamedTuple):
    """The variance to expect of a unit from its level alone."""

    floor: float
    elasticity: float
    scale: float
    per_count: float  # for sparse counts: the mean variance over the mean steadied level

    @staticmethod
    def fit(variances: Floats, units: Histories) -> "SizeRule":
        level = units.level
        per_count = float(ratio(variances.sum(), units.sparsity.steadied(level).sum()))
        least = _ROUNDING**2 * np.mean(level**2) + _LEAST_VARIANCE
        moving = variances > _ROUNDING * variances.mean() + least
        if not moving.any():
            return SizeRule(floor=1.0, elasticity=0.0, scale=least, per_count=least)
        variances = variances[moving]
        magnitude = np.abs(level[moving])
        floor = _SIZE_FLOOR * magnitude.mean() or 1.0
        size = np.log1p(magnitude / floor)
        elasticity = _USUAL_ELASTICITY
        if len(size) > _FEW_UNITS:
            logs = np.log(variances + _VARIANCE_FLOOR * np.median(variances))
            centred = size - size.mean()
            elasticity = float(np.clip(centred @ logs / (centred @ centred + _ROUNDING), 0, 2))
        scale = float(np.median(variances / np.exp(elasticity * size)))
        return SizeRule(floor=floor, elasticity=elasticity, scale=scale, per_count=per_count)

    def expected(self, level: Floats) -> Floats:
        return np.asarray(self.scale * (1 + np.abs(level) / self.floor) ** self.elasticity)

    def shrunk(self, variances: Floats, n_periods: Floats, units: Histories) -> Floats:
        prior = _PRIOR_PERIODS * self.expected(units.level)
        usual = (n_periods * variances + prior) / (n_periods + _PRIOR_PERIODS)
        return units.sparsity.blend(usual, self.per_count * units.sparsity.steadied(units.level))


class OwnSteps(NamedTuple):
    standardised: Floats  # (W − 1, n) net of shared shocks; 0 beside a gap
    variance: Floats  # (n,)


def own_steps(units: Histories) -> OwnSteps:
    """Shocks and variances are found by turns, since each is needed to measure the other."""
    seen = units.observed[1:] & units.observed[:-1]
    n_seen = seen.sum(axis=0).astype(np.float64)
    steps = np.diff(units.outcome, axis=0)
    shocks = np.stack([np.ones(len(n_seen)), ratio(units.exposure, np.abs(units.exposure).mean())])
    # Two units cannot show two shocks and their own steps too.
    shocks = shocks[int(len(n_seen) <= 2) :]

    def variances(own: Floats) -> Floats:
        squares = ratio(np.vecdot(own.T, own.T), n_seen)
        return SizeRule.fit(squares, units).shrunk(squares, n_seen, units)

    variance = variances(steps * seen)
    for _ in range(2):
        own = (steps - _shock_sizes(steps, shocks, variance) @ shocks) * seen
        variance = variances(own)
    return OwnSteps(standardised=own / np.sqrt(variance), variance=variance)


class Loadings(NamedTuple):
    scores: Floats  # (r, n) Z
    own_variance: Floats  # (n,) d
    variance: Floats  # (n,) all but that of the shared shocks


@dataclass(frozen=True)
class UnitCovariance:
    """It gives any unit its `Loadings`, from that unit's history alone."""

    common: Floats  # (W − 1,) the innovations of a unit whose exposure is 1
    size_rule: SizeRule
    basis: Floats  # (factors, 2 (W − 1))
    singular: Floats  # (factors,)
    shock_scales: Floats  # (3 + f,)

    @staticmethod
    def fit(innovations: Floats, units: Histories, step_variance: Floats) -> "UnitCovariance":
        common = _shock_sizes(innovations, units.exposure[None], step_variance)[:, 0]
        features = _Features.from_innovations(innovations, common, units)
        size_rule = SizeRule.fit(features.mean_square, units)
        variance = size_rule.shrunk(features.mean_square, features.n_periods, units)
        singular, basis = _factors(features.values / np.sqrt(variance))

        shocks = _shocks(units, variance, size_rule)
        # They fade fast, since many controls outweigh any small prior.
        fading = (1 - units.sparsity.degree) ** 4
        priors = [_BY_LEVEL, fading * _ALIKE, fading * _BY_VARIANCE]
        priors += [_BY_TRAIT] * len(units.traits)
        mean_squares = np.mean((shocks / np.sqrt(variance)) ** 2, axis=1)
        return UnitCovariance(
            common=common,
            size_rule=size_rule,
            basis=basis * (1 - units.sparsity.degree),
            singular=singular,
            shock_scales=np.sqrt(ratio(np.array(priors), mean_squares)),
        )

    def loadings(self, innovations: Floats, units: Histories) -> Loadings:
        features = _Features.from_innovations(innovations, self.common, units)
        variance = self.size_rule.shrunk(features.mean_square, features.n_periods, units)
        factors = self.basis @ features.values
        # Where a unit has gaps, its variance stands in for the squares that it lacks.
        squares = features.share * features.mean_square + (1 - features.share) * variance
        unexplained = np.maximum(squares - np.vecdot(factors.T, factors.T), 0)
        own_variance = _SHRINKAGE * variance + (1 - _SHRINKAGE) * unexplained
        shocks = _shocks(units, variance, self.size_rule)
        shocks *= self.shock_scales[:, None]
        return Loadings(
            scores=np.vstack([shocks, np.sqrt(1 - _SHRINKAGE) * factors]),
            own_variance=units.sparsity.blend(own_variance, variance),
            variance=variance,
        )


class _Features(NamedTuple):
    """Each unit's own innovations, and then their slow part, weighted towards the recent ones."""

    values: Floats  # (2 (W − 1), n)
    share: Floats  # (n,) of the weight, that is observed
    mean_square: Floats  # (n,)
    n_periods: Floats  # (n,) that this is worth

    @staticmethod
    def from_innovations(innovations: Floats, common: Floats, units: Histories) -> "_Features":
        n_steps = len(innovations)
        weight = np.arange(n_steps, 0, -1.0) ** (-2 * _RECENCY)
        weight /= weight.sum()

        values = np.empty((2, *innovations.shape))
        own, slow = values
        np.multiply.outer(-common, units.exposure, out=own)
        own += innovations
        share = np.ones(len(units.level))
        if not units.observed.all():
            # A unit's first outcome has nothing before it to be new against.
            seen = units.observed[1:] & np.logical_or.accumulate(units.observed[:-1])
            own *= seen
            share = weight @ seen
        np.multiply(own, np.sqrt(1 - _SMOOTHING**2), out=slow)
        _add_fading_past(slow)
        values *= np.sqrt(weight / 2)[:, None]

        flat = values.reshape(2 * n_steps, -1)
        return _Features(
            values=flat,
            share=share,
            mean_square=ratio(np.einsum("sn,sn->n", flat, flat), share),
            n_periods=share / (weight @ weight) / 2,  # the slow part is worth far fewer
        )


def _add_fading_past(values: Floats) -> None:
    """values[s] += smoothing · values[s − 1] for each s in turn, by doubling the reach."""
    reach = 1
    while reach < len(values) and _SMOOTHING**reach > _ROUNDING:
        values[reach:] += _SMOOTHING**reach * values[:-reach]
        reach *= 2


def _shock_sizes(values: Floats, shocks: Floats, variance: Floats) -> Floats:
    """(P, q) each period's weighted regression of the values (P, n) on the shocks (q, n)."""
    deviation = np.sqrt(variance)
    return np.asarray(values @ (np.linalg.pinv(shocks / deviation) / deviation[:, None]))


def _shocks(units: Histories, variance: Floats, size_rule: SizeRule) -> Floats:
    """(3 + f, n) how much each unit gets of each shock that all share."""
    by_trait = units.traits * np.sqrt(size_rule.expected(units.level))
    by_variance = variance / size_rule.scale
    return np.vstack([units.exposure, np.ones(len(variance)), by_variance, by_trait])


def _factors(standardised: Floats) -> tuple[Floats, Floats]:
    """The strongest singular values, and rows that turn features (F, n) into factors.

    Each factor gives up the strength of the first that is left out, so none enters abruptly.
    """
    is_tall = len(standardised) > standardised.shape[1]
    gram = standardised.T @ standardised if is_tall else standardised @ standardised.T
    squares, vectors = np.linalg.eigh(gram)
    squares = squares[::-1]
    first_left_out = squares[_MOST_FACTORS] if len(squares) > _MOST_FACTORS else 0.0
    noise = max(first_left_out, _ROUNDING * squares[0])
    squares = squares[squares > noise]
    vectors = vectors[:, ::-1][:, : len(squares)]
    if is_tall:
        vectors = standardised @ vectors / np.sqrt(squares)
    return np.sqrt(squares), (vectors * np.sqrt(1 - noise / squares)).T
