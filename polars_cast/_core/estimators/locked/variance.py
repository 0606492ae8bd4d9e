"""The errors' covariance over time, and each treated unit's own error.

    covariance = (prior · the model's + (n − 1) · the controls' own) / (prior + n − 1)

So one control is enough, and a rough month still widens the intervals. Its Cholesky factor is lower
triangular, so no row depends on a later period. See docs/method.md, "The locked estimator".
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import cholesky

from ...blocks.arrays import MOST_NUMBERS, Floats, Ints, complement, ratio
from ...blocks.block import Block, Blocks
from ...blocks.pairs import PairMatrices
from ...estimate import UnfittableError
from ...inference.from_model import SharedErrors
from ...inference.protocols import CohortErrors, Sources
from .epochs import Epoch
from .regression import LockedProjection, LockedRegression

# `benchmarks/locked.py constants` sweeps these two.
_PRIOR_CONTROLS = 8.0  # that the model counts as, beside a single control
_HALVING_CONTROLS = 16.0  # beside which it counts half as much
_ALIGNMENT_RIDGE = 0.01  # of a unit's own variance; it only keeps empty directions out
_RIDGE = 1e-10  # of each variance


@dataclass(frozen=True)
class LockedVariance:
    """A `VarianceEstimator`."""

    predictor: LockedRegression
    shared: SharedErrors
    df: Floats  # (T,)
    clusters: None = None

    @staticmethod
    def fit(predictor: LockedRegression, blocks: Blocks) -> "LockedVariance":
        model = predictor.model
        launches = predictor.cohort_n_pre[:-1]
        n_treated = predictor.horizon - launches
        if n_treated.sum() * n_treated[0] > MOST_NUMBERS:
            raise UnfittableError("size", 0)
        first_row = np.cumsum(n_treated) - n_treated
        products = blocks.map_reduce(partial(_error_products, predictor))

        roots = np.zeros((n_treated.sum(), n_treated[0]))
        for j, (launch, e) in enumerate(zip(launches, model.epoch_of, strict=False)):
            n_controls = predictor.n_usable[e, launch : predictor.horizon]
            expected, excess = model.epochs[e].error_covariances(launch)
            root = _blend(expected, excess, products[j], n_controls)
            roots[first_row[j] : first_row[j] + len(root), launch - launches[0] :] = root
        shared = SharedErrors(
            stretches=predictor.stretches,
            first_row=np.append(first_row - launches, 0),
            roots=roots,
            variance=np.vecdot(roots, roots),
            alignment=_alignment(model.epochs, model.width),
        )
        most = predictor.n_controls
        fewest_controls = np.where(predictor.n_usable > 0, predictor.n_usable, most).min(axis=0)
        n_spare = np.maximum(fewest_controls - 1, 0)
        df = _prior(n_spare) + n_spare
        return LockedVariance(predictor=predictor, shared=shared, df=df)

    @property
    def sums_over_periods(self) -> bool:
        return True

    @property
    def coef_cov(self) -> PairMatrices:
        """Nothing reads it: `shared` takes its place."""
        return self.predictor.bread

    def for_block(self, block: Block) -> "LockedBlockErrors":
        return LockedBlockErrors(self, block, self.predictor.project(block))

    def across_periods(self, blocks: Blocks) -> Self:
        return self


class _Own(NamedTuple):
    """(n,) each, for one cohort's units."""

    variance: Floats  # d
    of_baseline: Floats  # what gaps in the history add, alike in every period


@dataclass(frozen=True)
class LockedBlockErrors:
    """A `BlockErrors`."""

    variance: LockedVariance
    block: Block
    projection: LockedProjection

    @property
    def shared(self) -> Floats:
        """Nothing: no cell serves both ways."""
        return np.zeros((0, 0))

    def own_variance(self, j: int, units: slice) -> Floats:
        own = self._own(j, units)
        by_period = self.variance.shared.variance[self._rows(j)]
        return np.outer(by_period, own.variance) + own.of_baseline

    def own_sources(self, j: int, units: slice) -> Sources:
        own = self._own(j, units)
        root = self.variance.shared.roots[self._rows(j)]
        n_periods = len(root)
        deviation = np.empty((n_periods + 1, len(own.variance)))
        deviation[:-1] = np.sqrt(own.variance)
        deviation[-1] = np.sqrt(own.of_baseline)
        return Sources(deviation=deviation, rows=np.c_[root[:, -n_periods:], np.ones(n_periods)])

    def loading(self, j: int, units: slice) -> Floats:
        return np.zeros(units.stop - units.start)

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, float]]:
        """Nothing: no control has a term of its own."""
        return iter(())

    def errors_by_cohort(self) -> Iterator[CohortErrors]:
        """e / (1 − h) / d, since a control's weight is divided by d."""
        for left_out in _left_out(self.variance.predictor, self.block, self.projection):
            yield left_out.errors._replace(errors=left_out.errors.errors / left_out.variance)

    def _rows(self, j: int) -> slice:
        predictor = self.variance.predictor
        first = self.variance.shared.first_row[j]
        return slice(first + predictor.cohort_n_pre[j], first + predictor.horizon)

    def _own(self, j: int, units: slice) -> _Own:
        e = self.projection.epoch_of[j]
        epoch = self.projection.epochs[e]
        loadings = self.projection.described[e].loadings
        launch = int(self.projection.cohort_n_pre[j])
        observed = self.projection.observed[epoch.start : launch, units]

        # A baseline rests on fewer outcomes, and misses the innovations since the last of them.
        next_outcome = epoch.mixture[launch - epoch.end, : len(observed)]
        thinness = next_outcome[-1] ** 2 * (1 / observed.sum(axis=0) - 1 / len(observed))
        missed = np.append(0, np.cumsum(next_outcome[-2::-1] ** 2))
        staleness = missed[observed[::-1].argmax(axis=0)]
        return _Own(
            variance=loadings.own_variance[units],
            of_baseline=loadings.variance[units] * (thinness + staleness),
        )


class _LeftOut(NamedTuple):
    errors: CohortErrors  # e, each control's error in the regression
    variance: Floats  # (P, m) what the model expects of e², which is d (1 − h)


def _left_out(
    predictor: LockedRegression, block: Block, projection: LockedProjection
) -> Iterator[_LeftOut]:
    variance = np.zeros((0, 0))
    for controls in predictor.model.control_errors(block, projection):
        e = controls.epoch
        scores = projection.scores[e]
        n_periods = len(controls.errors)
        if controls.periods.start == predictor.model.epochs[e].end:
            own_variance = projection.described[e].loadings.own_variance
            lengths = predictor.stretches.squared_lengths(e, controls.periods, scores)
            variance = own_variance * complement(lengths / own_variance)
        fit = predictor.slope[controls.cohort, controls.periods] @ scores[:, controls.units]
        errors = CohortErrors(
            cohort=controls.cohort,
            periods=controls.periods,
            units=controls.units,
            errors=(controls.errors - fit) * controls.is_control,
        )
        yield _LeftOut(errors=errors, variance=variance[-n_periods:, controls.units])


def _error_products(predictor: LockedRegression, block: Block) -> tuple[Floats, ...]:
    """For each treated cohort, (P, P) Σ z zᵀ over the controls' standardised errors z."""
    products = [np.zeros(())] * (len(predictor.cohort_n_pre) - 1)
    for errors, variance in _left_out(predictor, block, predictor.project(block)):
        standardised = errors.errors / np.sqrt(variance)
        products[errors.cohort] = standardised @ standardised.T
    return tuple(products)


def _prior(n_spare: Ints) -> Floats:
    """The more controls a model was fitted to, the more it understates their errors."""
    return np.asarray(_PRIOR_CONTROLS / (1 + (n_spare / _HALVING_CONTROLS) ** 2))


def _blend(expected: Floats, excess: Floats, products: Floats, n_controls: Ints) -> Floats:
    """(P, P) the Cholesky factor of the blended covariance. One control only sets the level."""
    n_spare = np.maximum(n_controls - 1, 0)
    share = np.sqrt(ratio(n_spare, n_controls))
    prior = _prior(n_spare)
    covariance = expected * np.sqrt(np.outer(prior, prior)) + products * np.outer(share, share)
    deviation = np.sqrt(prior + n_spare)
    covariance = covariance / np.outer(deviation, deviation) + excess
    covariance[np.diag_indices_from(covariance)] *= 1 + _RIDGE
    return np.asarray(cholesky(covariance, lower=True, overwrite_a=True, check_finite=False))


def _alignment(epochs: tuple[Epoch, ...], width: int) -> Floats:
    """(epochs r, epochs r) Two epochs' factors go together as far as they share their units."""
    if len(epochs) == 1:
        return np.eye(width)
    keys = np.unique(np.concatenate([epoch.pool_keys for epoch in epochs]))
    directions = np.zeros((len(epochs), width, len(keys)))
    for padded, epoch in zip(directions, epochs, strict=True):
        left, values, right = np.linalg.svd(epoch.pool_scores, full_matrices=False)
        kept = values / np.sqrt(values**2 + _ALIGNMENT_RIDGE)
        padded[: len(left), keys.searchsorted(epoch.pool_keys)] = (left * kept) @ right
    stacked = directions.reshape(-1, len(keys))
    alignment = stacked @ stacked.T
    for e in range(len(epochs)):
        own = slice(e * width, (e + 1) * width)
        alignment[own, own] = np.eye(width)
    return np.asarray(alignment)
