"""Each period's ridge regression of the controls' forecast errors on their scores.

    bread[t] = (I + Σ_C z zᵀ / d)⁻¹        slope[a, t] = bread[t] Σ_C z (Y[t] − baseline[a, t]) / d

That is the best linear prediction under Σ = Z Zᵀ + diag(d). An epoch's cohorts share their
controls, so one bread serves them all, for a stretch of periods in which no control comes or goes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...augmentation.factors import later_adopters
from ...blocks.arrays import Bools, Floats, Ints
from ...blocks.block import Block, Blocks
from ...blocks.pairs import PairMatrices, Pairs, pack, unpack
from ...inference.from_model import Stretches
from ...predictor import Predictor, Projection
from .epochs import Described, Epoch


@dataclass(frozen=True)
class LockedProjection(Projection):
    """Its `scores` are (epochs, r, n), and `has_pre_period` says which units are usable."""

    epochs: tuple[Epoch, ...]
    described: tuple[Described, ...]  # by the first epochs, that any of these units is in
    epoch_of: Ints  # (K,)
    cohort_n_pre: Ints

    def scores_for(self, j: int) -> Floats:
        return np.asarray(self.scores[self.epoch_of[j]])

    def controls(self, j: int, periods: slice | Ints | int, units: slice) -> Bools:
        e = self.epoch_of[j]
        observed: Bools = self.observed[periods, units]
        if e >= len(self.described):
            return np.zeros_like(observed)
        return np.asarray(observed & self.described[e].is_usable[units])

    def departure(self, j: int, periods: slice | Ints, units: slice | Ints) -> Floats:
        """The whole baseline; 0 before the launch."""
        e = self.epoch_of[j]
        launch = int(self.cohort_n_pre[j])
        departure = np.zeros(self.observed[:, units].shape)
        if e < len(self.described):
            baselines = self.epochs[e].baselines(self.described[e], launch, units)
            departure[launch : launch + len(baselines)] = baselines
        return departure[periods]


class CohortErrors(NamedTuple):
    """A block's m later adopters, from a cohort's launch to the horizon."""

    cohort: int
    epoch: int
    periods: slice
    units: slice
    is_control: Bools  # (P, m)
    errors: Floats  # (P, m) the outcome less its baseline; 0 for a cell that is no control


@dataclass(frozen=True)
class Model:
    """All that was learnt before the launches."""

    epochs: tuple[Epoch, ...]
    cohort_n_pre: Ints  # (K,) ending with the horizon

    @property
    def epoch_of(self) -> Ints:
        """(K,) The last cohort, which is only controls, is given the last epoch."""
        ends = np.array([epoch.end for epoch in self.epochs])
        return ends.searchsorted(self.cohort_n_pre, "right") - 1

    @property
    def width(self) -> int:
        return max(len(epoch.pool_scores) for epoch in self.epochs)

    def project(self, block: Block) -> LockedProjection:
        active = [epoch for epoch in self.epochs if epoch.end <= block.n_pre[-1]]
        described = tuple(epoch.describe(block) for epoch in active)
        scores = np.zeros((len(self.epochs), self.width, len(block.n_pre)))
        for padded, each in zip(scores, described, strict=False):
            padded[: len(each.loadings.scores)] = each.loadings.scores
        return LockedProjection(
            observed=block.untreated() & ~np.isnan(block.outcome),
            scores=scores,
            epochs=self.epochs,
            described=described,
            epoch_of=self.epoch_of,
            cohort_n_pre=self.cohort_n_pre,
        )

    def control_errors(self, block: Block, projection: LockedProjection) -> Iterator[CohortErrors]:
        """For each treated cohort that has later adopters in this block."""
        horizon = int(self.cohort_n_pre[-1])
        for e, (epoch, described) in enumerate(
            zip(self.epochs, projection.described, strict=False)
        ):
            errors = block.outcome[epoch.end : horizon] - epoch.baselines(
                described, epoch.end, slice(None)
            )
            previous = epoch.end
            for launch in epoch.launches[epoch.launches < block.n_pre[-1]].tolist():
                # A later cohort's baselines know the innovations since the last launch too.
                later = later_adopters(block, launch)
                errors = errors[launch - previous :]
                news = slice(previous - epoch.start - 1, launch - epoch.start - 1)
                if launch > previous:
                    mixture = epoch.mixture[launch - epoch.end :, news]
                    errors[:, later] -= mixture @ described.innovations[news, later]
                previous = launch

                j = int(self.cohort_n_pre.searchsorted(launch))
                periods = slice(launch, horizon)
                is_control = projection.controls(j, periods, later)
                yield CohortErrors(
                    cohort=j,
                    epoch=e,
                    periods=periods,
                    units=later,
                    is_control=is_control,
                    errors=np.where(is_control, errors[:, later], 0.0),
                )


@dataclass(frozen=True)
class LockedRegression(Predictor):
    """All the pairs of a stretch share one row of its `bread`."""

    model: Model
    stretches: Stretches
    n_usable: Ints  # (epochs, T) controls

    @staticmethod
    def fit(model: Model, blocks: Blocks) -> "LockedRegression":
        sums = blocks.map_reduce(partial(_sums, model))
        stretches, bread = _breads(model, sums.changes, n_periods=len(sums.n_controls))
        epoch_of = model.epoch_of
        period = np.arange(len(sums.n_controls))
        is_treated = (period >= model.cohort_n_pre[:, None]) & (period < model.cohort_n_pre[-1])
        estimable = is_treated & (sums.n_usable[epoch_of] > 0)
        cohorts, periods = np.nonzero(estimable)
        slope = np.zeros_like(sums.cross)
        slope[estimable] = stretches.apply(bread, cohorts, periods, sums.cross[estimable])
        return LockedRegression(
            cohort_n_pre=model.cohort_n_pre,
            n_terms=0,
            n_controls=sums.n_controls,
            estimable=estimable,
            slope=slope,
            bread=PairMatrices(
                pairs=Pairs(cohort=cohorts, period=periods),
                packed=pack(bread),
                row=stretches.stretch_of[epoch_of],
                width=model.width,
            ),
            model=model,
            stretches=stretches,
            n_usable=sums.n_usable,
        )

    def project(self, block: Block) -> LockedProjection:
        return self.model.project(block)

    def loads(self, cohorts: Ints, periods: Ints, scores: Floats) -> Floats:
        return self.stretches.apply(unpack(self.bread.packed), cohorts, periods, scores.T)


class _Change(NamedTuple):
    """What the controls that come and go in a period add to Σ z zᵀ / d."""

    epoch: int
    period: int
    gram: Floats  # (r, r)


class _Sums(NamedTuple):
    changes: list[_Change]
    cross: Floats  # (K, T, r) Σ z · error / d
    n_usable: Ints  # (epochs, T)
    n_controls: Ints  # (T,) usable or not


def _sums(model: Model, block: Block) -> _Sums:
    projection = model.project(block)
    n_periods = len(block.outcome)
    changes = []
    cross = np.zeros((len(model.cohort_n_pre), n_periods, model.width))
    n_usable = np.zeros((len(model.epochs), n_periods), dtype=np.int64)
    for controls in model.control_errors(block, projection):
        e = controls.epoch
        scores = projection.scores[e][:, controls.units]
        weighted = scores / projection.described[e].loadings.own_variance[controls.units]
        cross[controls.cohort, controls.periods] = controls.errors @ weighted.T
        if controls.periods.start > model.epochs[e].end:
            continue
        n_usable[e, controls.periods] = controls.is_control.sum(axis=1)
        comes_or_goes = np.diff(controls.is_control.astype(np.int8), axis=0, prepend=0)
        for t in np.flatnonzero(comes_or_goes.any(axis=1)):
            units = np.flatnonzero(comes_or_goes[t])
            gram = (weighted[:, units] * comes_or_goes[t, units]) @ scores[:, units].T
            changes.append(_Change(epoch=e, period=controls.periods.start + t, gram=gram))
    n_controls = projection.observed.sum(axis=1)
    return _Sums(changes=changes, cross=cross, n_usable=n_usable, n_controls=n_controls)


def _breads(model: Model, changes: list[_Change], n_periods: int) -> tuple[Stretches, Floats]:
    by_start: dict[tuple[int, int], Floats] = {
        (e, epoch.end): np.eye(model.width) for e, epoch in enumerate(model.epochs)
    }
    for change in changes:
        start = change.epoch, change.period
        by_start[start] = by_start.get(start, 0) + change.gram

    stretch_of = np.zeros((len(model.epochs), n_periods), dtype=np.intp)
    bread = np.empty((len(by_start), model.width, model.width))
    roots = np.empty_like(bread)
    precision = np.zeros_like(bread[0])
    for number, (e, period) in enumerate(sorted(by_start)):
        is_first = period == model.epochs[e].end
        precision = by_start[e, period] + (0 if is_first else precision)
        stretch_of[e, period:] = number
        # Cholesky's factor keeps its precision however unlike the scores' scales are.
        lower, _ = lapack.dpotrf(precision, lower=True)
        whitener, _ = lapack.dtrtri(lower, lower=True)
        bread[number] = whitener.T @ whitener
        _, values, vectors = np.linalg.svd(whitener)
        roots[number] = (vectors.T * values) @ vectors
    stretches = Stretches(epoch_of=model.epoch_of, stretch_of=stretch_of, bread_roots=roots)
    return stretches, bread
