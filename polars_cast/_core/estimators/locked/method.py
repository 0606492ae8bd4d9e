"""The locked estimator, from top to bottom: docs/method.md, "The locked estimator"."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ...blocks.arrays import Floats, Ints
from ...blocks.block import Block, Blocks, BlockTransform, Contents, apply_transforms
from ...blocks.cohort_qr import CohortQR
from ...estimate import Choices, Donors, Estimate, FitFlags, UnfittableError
from .covariates import LockedCovariates
from .epochs import BEYOND_SEASON, Epoch, into_epochs
from .pool import Pool
from .regression import LockedRegression, Model
from .variance import LockedVariance

LEAST_PRE_PERIODS = 2  # for one step
# `benchmarks/locked.py history` finds that the intervals narrow up to about this many.
_ENOUGH_PRE_PERIODS = 20


def fit_locked(
    blocks: Blocks, contents: Contents, *, seasons: tuple[int, ...] | None, logged: bool
) -> "Locked":
    """Seasons are counts of positions on the calendar. With None, they are chosen."""
    transforms: list[BlockTransform] = [_without_unknown_units]
    blocks = blocks.transform(_without_unknown_units)
    cohorts = blocks.map_reduce(_count_cohorts)
    cohort_n_pre = np.flatnonzero(cohorts.sizes[1:]) + 1
    if len(cohort_n_pre) < 2:
        if cohorts.sizes[1:-1].any():
            raise UnfittableError("controls", 0)
        raise UnfittableError("history", LEAST_PRE_PERIODS - 1)
    launches = cohort_n_pre[:-1]

    covariates = LockedCovariates.fit(blocks, contents, launch=int(launches[0]))

    latest_openings = np.max(cohorts.latest_openings, axis=0)[launches]
    epochs = []
    stops_at_zero = []
    for own_launches in into_epochs(launches, latest_openings):
        pool = Pool.draw(blocks, int(own_launches[0]), covariates)
        stops_at_zero.append(pool.stops_at_zero)
        horizon = int(cohort_n_pre[-1])
        epoch = Epoch.learn(
            pool, own_launches, contents.spacing, horizon=horizon, seasons=seasons, logged=logged
        )
        epochs.append(epoch)

    transforms.append(covariates)
    blocks = blocks.transform(covariates)
    predictor = LockedRegression.fit(Model(tuple(epochs), cohort_n_pre), blocks)
    if not predictor.estimable.any():
        raise UnfittableError("singular", 0)
    variance = LockedVariance.fit(predictor, blocks)
    transforms.append(partial(_without_idle_controls, tuple(epochs)))
    return Locked(
        blocks=apply_transforms(blocks, transforms[-1:]),
        transforms=tuple(transforms),
        contents=contents._replace(stops_at_zero=stops_at_zero[0]),
        adjustment=covariates.adjustment,
        qr=CohortQR(cohorts={}, cohort_sizes=cohorts.sizes, n_traits=0),
        rank=len(epochs[0].across_units.singular),
        predictor=predictor,
        variance=variance,
        wanted_seasons=seasons or (),
    )


@dataclass(frozen=True)
class Locked(Estimate):
    predictor: LockedRegression
    wanted_seasons: tuple[int, ...]  # that the user gave

    @property
    def n_pre_to_exceed(self) -> int:
        return LEAST_PRE_PERIODS - 1

    def modes(self) -> dict[str, Self]:
        return {"robust": self}

    def choices(self) -> Choices:
        closed = self.contents.spacing.closed
        used = {season for epoch in self.predictor.model.epochs for season in epoch.seasons}
        seasons = tuple(closed.get(season, season) for season in sorted(used))
        return Choices(season=min(seasons, default=0), seasons=seasons)

    def flags(self) -> FitFlags:
        first = self.predictor.model.epochs[0]
        unused = set(self.wanted_seasons) - set(first.seasons)
        needed = max([_ENOUGH_PRE_PERIODS, *(season + BEYOND_SEASON for season in unused)])
        return FitFlags(history_needed=needed if first.end < needed else None)

    def fitted(self, block: Block) -> Floats:
        """A unit's level, plus what the controls of its launch predict of its distance from it."""
        model = self.predictor.model
        projection = model.project(block)
        fitted = np.full(block.outcome.shape, np.nan)
        # Units that never adopt are fitted as the last treated cohort's controls.
        epoch_of_unit = (
            np.searchsorted([each.end for each in model.epochs], block.n_pre, "right") - 1
        )
        for e, described in enumerate(projection.described):
            units = epoch_of_unit == e
            from_controls = self._slopes_from_levels[e] @ projection.scores[e][:, units]
            fitted[:, units] = described.level[units] + from_controls
        return np.where(block.untreated(), fitted, np.nan)

    def donors(self, block: Block) -> Donors:
        projection = self.predictor.project(block)
        weighted = projection.scores.copy()
        for scores, described in zip(weighted, projection.described, strict=False):
            scores /= described.loadings.own_variance
        return Donors(
            projection=replace(projection, scores=weighted),
            baseline=np.zeros((len(self.predictor.cohort_n_pre), len(block.n_pre))),
            residual=np.zeros_like(block.outcome),
        )

    def spectrum(self) -> tuple[Floats, Floats]:
        """No rank is tried, so none has a forecast error."""
        singular = np.append(np.nan, self.predictor.model.epochs[0].across_units.singular)
        return singular, np.full(len(singular), np.nan)

    @cached_property
    def _slopes_from_levels(self) -> Floats:
        """(epochs, T, r), with NaN in a period that has no control."""
        predictor = self.predictor
        sums = self.blocks.map_reduce(partial(_level_sums, predictor.model))
        precisions = sums.grams + np.eye(predictor.model.width)
        slopes = np.linalg.solve(precisions, sums.cross.mT).mT
        return np.where(sums.n_controls[..., None] > 0, slopes, np.nan)


class _Cohorts(NamedTuple):
    """(T + 1,) by the count of pre-periods."""

    sizes: Ints
    # For each block, the last period in which a unit was first seen.
    latest_openings: list[Ints]


def _count_cohorts(block: Block) -> _Cohorts:
    sizes = np.bincount(block.n_pre, minlength=len(block.outcome) + 1)
    latest = np.zeros_like(sizes)
    np.maximum.at(latest, block.n_pre, (~np.isnan(block.outcome)).argmax(axis=0))
    return _Cohorts(sizes=sizes, latest_openings=[latest])


def _without_unknown_units(block: Block) -> Block:
    """Leave out the units that have too few untreated outcomes to start from."""
    n_observed = np.count_nonzero(block.untreated() & ~np.isnan(block.outcome), axis=0)
    unknown = (n_observed < LEAST_PRE_PERIODS) & (block.n_pre > 0)
    return block.with_n_pre(np.where(unknown, 0, block.n_pre)) if unknown.any() else block


def _without_idle_controls(epochs: tuple[Epoch, ...], block: Block) -> Block:
    """They have no weight as it is. Marked as left out, they are named to the user."""
    idle = block.n_pre == len(block.outcome)
    for epoch in epochs:
        idle &= ~epoch.rule.is_usable(block.outcome, block.keys)
    return block.with_n_pre(np.where(idle, 0, block.n_pre)) if idle.any() else block


class _LevelSums(NamedTuple):
    """Over each epoch's usable controls."""

    grams: Floats  # (epochs, r, r) Σ z zᵀ / d
    cross: Floats  # (epochs, T, r) Σ z (outcome − level) / d
    n_controls: Floats  # (epochs, T) 0 outside the periods that are filled


def _level_sums(model: Model, block: Block) -> _LevelSums:
    projection = model.project(block)
    n_periods = len(block.outcome)
    grams = np.zeros((len(model.epochs), model.width, model.width))
    cross = np.zeros((len(model.epochs), n_periods, model.width))
    n_controls = np.zeros((len(model.epochs), n_periods))
    for e, (epoch, described) in enumerate(zip(model.epochs, projection.described, strict=False)):
        periods = slice(epoch.start, int(epoch.launches[-1]))
        controls = described.is_usable & (block.n_pre > periods.stop)
        scores = projection.scores[e][:, controls]
        weighted = scores / described.loadings.own_variance[controls]
        distance = epoch.filler(block.outcome[periods, controls]) - described.level[controls]
        grams[e] = weighted @ scores.T
        cross[e, periods] = distance @ weighted.T
        n_controls[e, periods] = controls.sum()
    return _LevelSums(grams=grams, cross=cross, n_controls=n_controls)
