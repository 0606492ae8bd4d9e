"""A fitted panel. This and `Predictor` are all that the layers above know of an estimator."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, Self

from .blocks.arrays import Floats
from .blocks.block import Blocks
from .blocks.sketch import Sketch
from .fill import Filler
from .inference.cells import TreatedCells
from .inference.noise import Noise
from .predictor import Predictor


class UnfittableError(Exception):
    """No treated cell can be estimated. The caller knows the names, and words the message."""

    def __init__(
        self, cause: Literal["history", "controls", "singular", "size"], rank: int
    ) -> None:
        super().__init__(cause, rank)
        self.cause, self.rank = cause, rank


@dataclass(frozen=True)
class Estimate(ABC):
    blocks: Blocks  # with gaps filled
    sketch: Sketch
    filler: Filler | None
    rank: int
    predictor: Predictor
    noise: Noise

    @abstractmethod
    def refit(self, blocks: Blocks, inference: str, *, gaps: bool) -> Self:
        """Other blocks, under the settings that were chosen for these."""

    @abstractmethod
    def with_inference(self, inference: str) -> Self: ...

    @abstractmethod
    def quality(self) -> dict[str, Floats]:
        """(K,) measures of each cohort's fit."""

    @abstractmethod
    def spectrum(self) -> tuple[Floats, Floats]:
        """Singular values, and mean squared forecast errors, from rank 1 up."""

    @abstractmethod
    def better_rank(self) -> tuple[int, float] | None:
        """One that would have cost too many cells, and the ratio of its error to ours."""

    @property
    def cells(self) -> TreatedCells:
        return TreatedCells(self.predictor, self.noise, self.blocks)
