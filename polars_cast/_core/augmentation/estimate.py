"""From a prepared panel and a memory to an estimate: factors, regressions, and variances.

See docs/method.md, "The augmented estimator".
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from ..blocks.arrays import MOST_NUMBERS, Floats, Ints
from ..blocks.block import Block, InMemory
from ..blocks.cohort_qr import CohortQR
from ..covariates.adjustment import Adjustment
from ..estimate import Choices, Donors, Estimate, FitFlags, UnfittableError
from ..inference.clusters import Clusters, robust_variance
from .factors import Features
from .memory import Memory, centred
from .panel import Compressed, Prepared
from .regression import Regression
from .shrinkage import Shrinkage, choose_shrinkage, tuning_cohorts
from .unit_variance import InnovationVariance

# The highest rank that "auto" tries. It is a judgement that bounds the cost: the ridge, not the
# rank, is what keeps weak factors from doing harm.
MOST_FACTORS = 20


@dataclass(frozen=True)
class Settings:
    """What the user or the estimator has fixed. None is chosen from the controls."""

    rank: int | None
    baseline_slope_shrinkage: float | None
    # How much sooner the ridge takes weak factors than strong ones. A half is a plain ridge.
    strength_exponent: float
    spare_df: int  # that the ridge must leave, or half of all if that is fewer

    @property
    def highest_rank(self) -> int:
        return MOST_FACTORS if self.rank is None else self.rank


@dataclass(frozen=True)
class Augmentation(Estimate):
    predictor: Regression
    singular: Floats  # of the innovations, for the cohort with the most cells
    forecast_errors: Floats  # mean squares, from rank 0 up
    # The estimator that brought the memory says what it chose and noticed.
    chosen: Choices
    noticed: FitFlags

    @classmethod
    def fit(
        cls, panel: Prepared, compressed: Compressed, memory: Memory, settings: Settings
    ) -> Self:
        blocks = panel.blocks
        contents = panel.contents
        adjustment = panel.adjustment
        qr = compressed.qr
        cohort_sizes = qr.cohort_sizes[compressed.cohort_n_pre]

        # Choose the factors of the innovations, and their ridge.
        tuned = _tune(compressed, memory, settings, n_required=adjustment.terms.n_required)

        # Run the regressions. With gaps, compressed rows cannot say which controls were seen when.
        model = Regression.fit(
            tuned.features,
            blocks if contents.gaps else InMemory([qr.rows]),
            cohort_sizes=cohort_sizes,
            ridge=tuned.shrinkage.ridge,
            baseline_slope_shrinkage=settings.baseline_slope_shrinkage,
        )
        clusters = Clusters.from_blocks(blocks) if contents.clustered else None
        if clusters is not None:
            model = clusters.restrict(model)
        if not model.estimable.any():
            raise _nothing_estimable(model, adjustment)

        # Every standard error comes from this, by way of `Estimate.cells`.
        unit_variance = InnovationVariance.fit(model, blocks)
        variance = robust_variance(model, unit_variance, blocks, cohort_sizes, clusters)
        return cls(
            blocks=blocks,
            transforms=panel.transforms,
            contents=contents,
            adjustment=adjustment,
            qr=qr,
            rank=tuned.shrinkage.rank,
            predictor=model,
            variance=variance,
            singular=tuned.singular,
            forecast_errors=tuned.shrinkage.forecast_errors,
            chosen=Choices(),
            noticed=FitFlags(),
        )

    @property
    def n_pre_to_exceed(self) -> int:
        return 0

    def modes(self) -> dict[str, Self]:
        return {"robust": self}

    def choices(self) -> Choices:
        return self.chosen

    def flags(self) -> FitFlags:
        return self.noticed

    def fitted(self, block: Block) -> Floats:
        model = self.predictor
        design = model.project(block)
        fitted = np.full(block.outcome.shape, np.nan)
        # Units that never adopt are fitted as the last treated cohort's controls.
        cohort = model.cohort_n_pre[:-1].searchsorted(block.n_pre, "right") - 1
        for j in np.unique(cohort[cohort >= 0]):
            units = np.flatnonzero(cohort == j)
            before_adoption = np.arange(len(fitted)) < model.cohort_n_pre[j]
            periods = np.flatnonzero(before_adoption | model.estimable[j])
            fitted[np.ix_(periods, units)] = design.forecast(
                j, self._slope_with_history, periods, units
            )
        return np.where(block.untreated(), fitted, np.nan)

    def donors(self, block: Block) -> Donors:
        features = self.predictor.features
        design = features.project(block)
        # The design's baselines are of centred outcomes, which would mean little to a reader.
        uncentred = centred(block, np.zeros_like(features.common_path))
        history = features.memory.recall(uncentred, features.cohort_n_pre[:-1])
        return Donors(
            projection=replace(design, history=history),
            baseline=history.level,
            residual=np.zeros_like(block.outcome),
        )

    def spectrum(self) -> tuple[Floats, Floats]:
        from_rank_zero = np.append(np.nan, self.singular)
        return from_rank_zero, self.forecast_errors

    @cached_property
    def _slope_with_history(self) -> Floats:
        return self.predictor.slope_with_history(self.qr.rows)


class _Tuned(NamedTuple):
    features: Features  # of every cohort, at the rank chosen
    shrinkage: Shrinkage
    singular: Floats  # up to the highest rank tried, for the cohort with the most cells


def _tune(compressed: Compressed, memory: Memory, settings: Settings, *, n_required: int) -> _Tuned:
    """See docs/method.md, 'What "auto" chooses'."""
    qr = compressed.qr
    cohort_n_pre = compressed.cohort_n_pre
    fit_features = partial(
        Features.fit,
        compressed,
        memory,
        n_required=n_required,
        strength_exponent=settings.strength_exponent,
    )

    sample = tuning_cohorts(cohort_n_pre, qr.cohort_sizes[cohort_n_pre])
    highest_rank = min(settings.highest_rank, _affordable_rank(qr, cohort_n_pre))
    trial = fit_features(cohort_n_pre=sample.cohort_n_pre, rank=highest_rank)
    shrinkage = choose_shrinkage(trial, qr.rows, sample.weight, settings.spare_df)

    if len(sample.cohort_n_pre) == len(cohort_n_pre):
        features = trial.truncated(shrinkage.rank)
    else:
        features = fit_features(cohort_n_pre=cohort_n_pre, rank=shrinkage.rank)
    singular = trial.kept_singular[np.argmax(sample.weight)]
    return _Tuned(features=features, shrinkage=shrinkage, singular=singular)


def _affordable_rank(qr: CohortQR, cohort_n_pre: Ints) -> int:
    """No more factors than there are innovations, controls, or room for their Gram matrices."""
    most_terms = math.isqrt(MOST_NUMBERS // (len(cohort_n_pre) * qr.n_periods))
    room_for_factors = most_terms - qr.n_traits - 1
    if room_for_factors < 0:
        raise UnfittableError("size", 0)
    most_innovations = cohort_n_pre[-2] - 1  # of the last treated cohort
    most_controls = qr.n_controls[cohort_n_pre[0]]
    return int(min(room_for_factors, most_innovations, most_controls - 1))


def _nothing_estimable(model: Regression, adjustment: Adjustment) -> UnfittableError:
    """The error that names whatever cost the most regressions."""
    if not model.lost:
        return UnfittableError("controls", model.n_terms)
    main_cause = max(model.lost, key=lambda cause: model.lost[cause].sum())
    if isinstance(main_cause, int):
        return UnfittableError(adjustment.terms.traits[main_cause], model.n_terms)
    return UnfittableError(main_cause, model.n_terms)
