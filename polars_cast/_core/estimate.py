"""A fitted panel. This and `Predictor` are all that the layers above know of an estimator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, NamedTuple, Self

import numpy as np

from .blocks.arrays import Floats, Ints, ratio
from .blocks.block import Block, Blocks, BlockTransform, Contents
from .blocks.cohort_qr import CohortQR
from .blocks.pairs import PairMatrices
from .covariates.adjustment import Adjustment
from .covariates.terms import Term
from .inference.cells import TreatedCells
from .inference.protocols import VarianceEstimator
from .predictor import Predictor, Projection


class UnfittableError(Exception):
    """No treated cell can be estimated. The caller knows the names, and words the message."""

    def __init__(
        self,
        cause: Literal["history", "controls", "singular", "size", "clusters"] | Term,
        rank: int,
    ) -> None:
        super().__init__(cause, rank)
        self.cause = cause
        self.rank = rank


class FitFlags(NamedTuple):
    """What an estimator has noticed that the user should hear of."""

    # A rank that would have cost too many cells, and the ratio of its error to that of ours.
    better_rank: tuple[int, float] | None = None
    unconverged: bool = False  # the filling of gaps did not settle
    unlike: bool = False  # the treated differ from their controls in a way that biases effects
    weighted_bias: bool = False  # heavy controls are forecast too high or too low
    other_season: int | None = None  # a clear cycle that does not fit the season which was given
    history_needed: int | None = None  # pre-periods, if the first cohort has too few to learn from


class Donors(NamedTuple):
    """A block's units as controls. Cohort j's counterfactual in period t is

        b[i] + Σ_k P[i, k] (outcome[t, k] − b[k] − residual[t, k])

    in the terms of the block, where b is `baseline` plus any departure of the projection.
    """

    projection: Projection
    baseline: Floats  # (K, n)
    residual: Floats  # (T, n)

    def baselines(self, j: int, periods: Ints) -> Floats:
        """(P, n) b"""
        departure = self.projection.departure(j, periods, slice(None))
        baselines = np.broadcast_to(self.baseline[j], (len(periods), self.baseline.shape[1]))
        return baselines if departure is None else baselines + departure


class Choices(NamedTuple):
    """The settings in use, other than the rank. None where an estimator has no such thing."""

    half_life: float | None = None
    baseline_slope_shrinkage: float | None = None
    season: int | None = None  # the shortest
    seasons: tuple[int, ...] | None = None


class _ResidualSums(NamedTuple):
    """(K,) over each cohort's own pre-periods."""

    squares: Floats
    n_cells: Floats


@dataclass(frozen=True)
class Estimate(ABC):
    blocks: Blocks  # after `transforms`
    # What the estimator did to the blocks that it was given, such as fill their gaps.
    transforms: tuple[BlockTransform, ...]
    contents: Contents
    adjustment: Adjustment  # for covariates
    qr: CohortQR  # of `blocks`
    rank: int
    predictor: Predictor  # gives the counterfactuals
    variance: VarianceEstimator  # gives their standard errors

    @property
    @abstractmethod
    def n_pre_to_exceed(self) -> int:
        """A unit needs more pre-periods than this."""

    @abstractmethod
    def modes(self) -> dict[str, Self]:
        """This estimate under each mode of inference that it has."""

    @abstractmethod
    def fitted(self, block: Block) -> Floats:
        """(T, n) the fit to the block's `outcome` in untreated cells; NaN where there is none."""

    @abstractmethod
    def donors(self, block: Block) -> Donors:
        """What the block's units lend to the counterfactuals."""

    @abstractmethod
    def spectrum(self) -> tuple[Floats, Floats]:
        """Singular values, and mean squared forecast errors, from the lowest rank up."""

    @property
    def cells(self) -> TreatedCells:
        """The treated cells, from which every effect and its variance is computed."""
        return TreatedCells(self.predictor, self.variance, self.blocks, self.contents.stops_at_zero)

    @property
    def point_bread(self) -> PairMatrices:
        """The bread of the point estimates, which may not be that of the variances."""
        return self.predictor.bread

    def quality(self) -> dict[str, Floats]:
        """(K,) measures of each cohort's fit, by name."""
        sums = self.blocks.map_reduce(self._residual_sums)
        mean_square = ratio(sums.squares, sums.n_cells, otherwise=np.nan)
        return {"fit_error": np.sqrt(mean_square)}

    def flags(self) -> FitFlags:
        return FitFlags()

    def choices(self) -> Choices:
        return Choices()

    def _residual_sums(self, block: Block) -> _ResidualSums:
        cohort_n_pre = self.predictor.cohort_n_pre
        residual = np.where(block.observed(), block.outcome - self.fitted(block), np.nan)
        residual = block.undivided(residual)
        squares = np.zeros(len(cohort_n_pre))
        n_cells = np.zeros(len(cohort_n_pre))
        for j, units in block.cohorts(cohort_n_pre):
            squares[j] = np.nansum(residual[:, units] ** 2)
            n_cells[j] = np.isfinite(residual[:, units]).sum()
        return _ResidualSums(squares=squares, n_cells=n_cells)
