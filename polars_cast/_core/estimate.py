"""A fitted panel. This and `Predictor` are all that the layers above know of an estimator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from .blocks.arrays import Floats, ratio
from .blocks.block import Block, Blocks, Change, Contents
from .blocks.sketch import Sketch
from .covariates.adjustment import Adjustment
from .covariates.terms import Term
from .inference.cells import TreatedCells
from .inference.noise import Noise
from .predictor import Predictor, Projection


class UnfittableError(Exception):
    """No treated cell can be estimated. The caller knows the names, and words the message."""

    def __init__(
        self,
        cause: Literal["history", "controls", "singular", "size", "clusters"] | Term,
        rank: int,
    ) -> None:
        super().__init__(cause, rank)
        self.cause, self.rank = cause, rank


class Doubts(NamedTuple):
    """What an estimator has noticed that the user should hear of."""

    # One that would have cost too many cells, and the ratio of its error to ours.
    better_rank: tuple[int, float] | None = None
    unconverged: bool = False  # the filling of gaps
    unlike: bool = False  # the treated and their controls, in a way that biases effects
    weighted_bias: bool = False


class Donors(NamedTuple):
    """A block's units as controls. Cohort j's counterfactual in period t is

    baseline[j, i] + Σ_k P[i, k] (outcome[t, k] − baseline[j, k] − noise[t, k])
    """

    seen: Projection
    baseline: Floats  # (K, n)
    noise: Floats  # (T, n)


class Choices(NamedTuple):
    """The settings in use, other than the rank. None where an estimator has no such thing."""

    half_life: float | None = None
    level_share: float | None = None


@dataclass(frozen=True)
class Estimate(ABC):
    blocks: Blocks  # after `changes`
    changes: tuple[Change, ...]  # what it did to the blocks that it was given, such as fill gaps
    contents: Contents
    adjustment: Adjustment
    sketch: Sketch
    rank: int
    predictor: Predictor
    noise: Noise

    lowest_rank: ClassVar[int] = 1

    @property
    @abstractmethod
    def too_few_periods(self) -> int:
        """A unit needs more pre-periods than this."""

    @abstractmethod
    def refit(self, blocks: Blocks) -> Self:
        """Other blocks, by the same method."""

    @abstractmethod
    def modes(self) -> dict[str, Self]:
        """This estimate under each mode of inference that it has."""

    @abstractmethod
    def fitted(self, block: Block) -> Floats:
        """(T, n) the fit to untreated cells, without `offset`; NaN where there is none."""

    @abstractmethod
    def donors(self, block: Block) -> Donors: ...

    @property
    def solver(self) -> Floats:
        """The predictor's `inverse`, as the point estimates use it."""
        return self.predictor.inverse

    @abstractmethod
    def spectrum(self) -> tuple[Floats, Floats]:
        """Singular values, and mean squared forecast errors, from `lowest_rank` up."""

    def quality(self) -> dict[str, Floats]:
        """(K,) measures of each cohort's fit."""
        squares, cells = self.blocks.total(self._own_squares)
        return {"fit_error": np.sqrt(ratio(squares, cells, np.nan))}

    def doubts(self) -> Doubts:
        return Doubts()

    def choices(self) -> Choices:
        return Choices()

    @property
    def cells(self) -> TreatedCells:
        return TreatedCells(self.predictor, self.noise, self.blocks)

    def _own_squares(self, block: Block) -> Floats:
        """(2, K) each cohort's sum of squared pre-period residuals, and their count."""
        sums = np.zeros((2, len(self.predictor.starts)))
        residual = np.where(block.observed(), block.outcome - self.fitted(block), np.nan)
        for j, units in block.cohorts(self.predictor.starts):
            sums[:, j] = np.nansum(residual[:, units] ** 2), np.isfinite(residual[:, units]).sum()
        return sums
