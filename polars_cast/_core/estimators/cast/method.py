"""StaggeredConf, the paper's Algorithm 3, from top to bottom.

The paper cuts a staggered panel into four-block problems (11), one for each cohort and run of
periods with the same controls. Those share their left and upper blocks, so each is decomposed once.
See docs/method.md, "The paper's estimator".
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...blocks.arrays import MOST_NUMBERS, Floats, Ints
from ...blocks.block import Block, Blocks, BlockTransform, Contents
from ...blocks.cohort_qr import CohortQR
from ...blocks.pairs import PairMatrices
from ...covariates.adjustment import adjust
from ...estimate import Donors, Estimate, FitFlags, UnfittableError
from ...fill import Filler, cells_by_history
from ...inference.clusters import Clusters, robust_variance
from ...inference.protocols import VarianceEstimator
from .imputation import Imputation
from .likeness import treated_are_unlike
from .paper_variance import PaperVariance
from .quality import cohort_quality
from .rank import CELLS_TO_SPARE, HIGHEST_RANK, RankChoice, choose_rank, passed_over
from .subspaces import Factors
from .unit_variance import ResidualVariance
from .weighting import weighted_errors_are_off


@dataclass(frozen=True)
class Cast(Estimate):
    predictor: Imputation
    filler: Filler | None  # if the panel has gaps
    inference: str
    forecast_errors: Floats | None  # by rank, if the rank was chosen

    @classmethod
    def fit(cls, blocks: Blocks, contents: Contents, rank: int | None, inference: str) -> Self:
        transforms: list[BlockTransform] = []
        # The paper's own intervals come with the paper's own controls, redundant or not.
        if inference == "robust":
            blocks = blocks.transform(Block.without_redundant)
            transforms.append(Block.without_redundant)
        adjustment, blocks = adjust(blocks, contents, rank, has_unpenalized=False)
        transforms.extend(adjustment.transforms)

        # Settle the rank, and fill any gaps at that rank.
        if rank is None:
            choice, panel = _choose_rank_and_complete(blocks, has_gaps=contents.gaps)
            rank = choice.rank
            factors = choice.factors
            forecast_errors = choice.errors
        else:
            panel = _complete_at_rank(blocks, rank, has_gaps=contents.gaps)
            factors = None
            forecast_errors = None
        blocks = panel.blocks
        qr = panel.qr
        if panel.filler is not None:
            transforms.append(panel.filler)

        # FourBlockEst, Algorithm 1. Steps 1 and 2: estimate the subspaces, and denoise.
        cohort_n_pre = _checked_rectangles(qr, rank)
        if factors is None:
            factors = Factors.fit(qr.rows, cohort_n_pre, rank)
        # Step 3: impute the treated block.
        model = _impute(factors, panel)
        clusters = Clusters.from_blocks(blocks) if contents.clustered else None
        if clusters is not None:
            model = clusters.restrict(model)
            if not model.estimable.any():
                raise UnfittableError("clusters", rank)

        # FourBlockConf, Algorithm 2: residuals, and from them the variances.
        variance = _variance_estimator(model, blocks, qr, inference=inference, clusters=clusters)
        return cls(
            blocks=blocks,
            transforms=tuple(transforms),
            contents=contents,
            adjustment=adjustment,
            qr=qr,
            rank=rank,
            predictor=model,
            variance=variance,
            filler=panel.filler,
            inference=inference,
            forecast_errors=forecast_errors,
        )

    @property
    def n_pre_to_exceed(self) -> int:
        return self.rank

    def modes(self) -> dict[str, Self]:
        modes = ["robust"] if self.contents.clustered else ["cast", "cast_hc3", "robust"]
        return {mode: self._with_inference(mode) for mode in modes}

    def fitted(self, block: Block) -> Floats:
        model = self.predictor
        fitted = np.full(block.outcome.shape, np.nan)
        cohort = model.cohort_n_pre.searchsorted(block.n_pre, "right") - 1
        for j in np.unique(cohort[cohort >= 0]):
            units = cohort == j
            fitted[: model.cohort_n_pre[j], units] = model.fitted(j, block.outcome[:, units])
        if self.filler is not None:
            fitted[~self.filler.usable] = np.nan
        return fitted

    def donors(self, block: Block) -> Donors:
        projection = self.predictor.project(replace(block, filled=None))  # filled cells lend too
        no_baseline = np.zeros((len(self.predictor.cohort_n_pre), len(block.n_pre)))
        return Donors(projection=projection, baseline=no_baseline, residual=projection.residual)

    @property
    def point_bread(self) -> PairMatrices:
        return self.predictor.point_bread

    def quality(self) -> dict[str, Floats]:
        measures = super().quality()
        return measures | cohort_quality(self.predictor, self.qr, measures["fit_error"])

    def spectrum(self) -> tuple[Floats, Floats]:
        rows = self.qr.rows
        n_pre = self.qr.largest_rectangle()
        singular = np.linalg.svdvals(rows.outcome[:n_pre, rows.n_pre >= n_pre])
        if self.forecast_errors is None:
            return singular, choose_rank(self.qr).errors
        return singular, self.forecast_errors

    def flags(self) -> FitFlags:
        model = self.predictor
        better_rank = None
        if self.forecast_errors is not None:
            better_rank = passed_over(self.qr, self.rank, n_tried=len(self.forecast_errors))
        unlike = self.inference == "robust" and treated_are_unlike(model, self.blocks, self.qr)
        weighted_bias = False
        if self.contents.weighted:
            cohort_sizes = self.qr.cohort_sizes[model.cohort_n_pre]
            weighted_bias = weighted_errors_are_off(model, self.blocks, cohort_sizes)
        return FitFlags(
            better_rank=better_rank,
            unconverged=self.filler is not None and not self.filler.converged,
            unlike=unlike,
            weighted_bias=weighted_bias,
        )

    def _with_inference(self, inference: str) -> Self:
        if inference == self.inference:
            return self
        variance = _variance_estimator(
            self.predictor, self.blocks, self.qr, inference=inference, clusters=None
        )
        return replace(self, variance=variance, inference=inference)


class _CompletePanel(NamedTuple):
    blocks: Blocks  # with any gaps filled
    qr: CohortQR
    filler: Filler | None


def _complete(blocks: Blocks, rank: int, filler: Filler | None) -> _CompletePanel:
    """Apply any filler, compress, and refuse a panel that cannot be fitted at this rank."""
    if filler is not None:
        blocks = blocks.transform(filler)
    qr = blocks.map_reduce(CohortQR.from_block)
    _checked_rectangles(qr, rank)
    return _CompletePanel(blocks=blocks, qr=qr, filler=filler)


def _complete_at_rank(blocks: Blocks, rank: int, *, has_gaps: bool) -> _CompletePanel:
    if not has_gaps:
        return _complete(blocks, rank, filler=None)
    (filler,) = Filler.each(blocks, [rank])
    return _complete(blocks, rank, filler)


def _choose_rank_and_complete(
    blocks: Blocks, *, has_gaps: bool
) -> tuple[RankChoice, _CompletePanel]:
    """Filling needs a rank, and choosing one needs a full panel.

    Filled cells flatter a rank that is too high, so take the lowest whose fill asks for no more.
    See docs/method.md, "Gaps".
    """
    if not has_gaps:
        panel = _complete(blocks, rank=1, filler=None)
        return choose_rank(panel.qr), panel
    ceiling = _highest_rank_to_fill(blocks)
    for filler in Filler.each(blocks, range(1, ceiling + 1)):
        panel = _complete(blocks, filler.rank, filler)
        wanted = choose_rank(panel.qr, ceiling)
        if wanted.rank <= filler.rank:
            break
    return RankChoice(rank=filler.rank, errors=wanted.errors, factors=None), panel


def _highest_rank_to_fill(blocks: Blocks) -> int:
    """Filling leaves out a unit with no more observed pre-periods than the rank. Few may go."""
    n_cells_lost = blocks.map_reduce(cells_by_history)[2:].cumsum()  # at rank 2, 3, …
    is_affordable = n_cells_lost <= CELLS_TO_SPARE * n_cells_lost.max(initial=0)
    return min(HIGHEST_RANK, 1 + int(np.count_nonzero(is_affordable)))


def _checked_rectangles(qr: CohortQR, rank: int) -> Ints:
    """(K,) the counts of pre-periods of the rectangles that are large enough for this rank."""
    cohort_n_pre = qr.rectangles(periods=rank, units=rank)
    if len(cohort_n_pre) < 2:
        some_adopter_has_history = qr.cohort_sizes[rank + 1 : -1].any()
        raise UnfittableError("controls" if some_adopter_has_history else "history", rank)
    if len(cohort_n_pre) * qr.n_periods * rank**2 > MOST_NUMBERS:
        raise UnfittableError("size", rank)
    return cohort_n_pre


def _impute(factors: Factors, panel: _CompletePanel) -> Imputation:
    model = Imputation.fit(factors, panel.qr.rows, panel.qr.n_controls)
    if panel.filler is not None:
        model = model.without_filled_controls(panel.blocks)
    if not model.estimable.any():
        has_enough_controls = (model.n_controls[model.treated_periods(0)] > factors.rank).any()
        raise UnfittableError("singular" if has_enough_controls else "controls", factors.rank)
    return model


def _variance_estimator(
    model: Imputation, blocks: Blocks, qr: CohortQR, *, inference: str, clusters: Clusters | None
) -> VarianceEstimator:
    if inference != "robust":
        return PaperVariance(model, blocks, hc3=inference == "cast_hc3")
    unit_variance = ResidualVariance.fit(model, blocks)
    cohort_sizes = qr.cohort_sizes[model.cohort_n_pre]
    return robust_variance(model, unit_variance, blocks, cohort_sizes, clusters)
