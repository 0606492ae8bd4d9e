"""From blocks to a fitted panel: choose the rank, fill gaps, fit, and measure the noise."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .arrays import MOST_NUMBERS, Floats, Ints
from .blocks import Blocks
from .cells import TreatedCells
from .contrasts import Contrasts, Grouping
from .factors import Factors
from .fill import Filler, cells_by_history
from .model import Model
from .noise import Noise
from .paper_noise import PaperNoise
from .rank import CELLS_TO_SPARE, HIGHEST_RANK, choose_rank
from .robust_noise import RobustNoise
from .sketch import Sketch
from .variance import covariance, variances

Inference = Literal["cast", "cast_hc3", "robust"]


class UnfittableError(Exception):
    """No treated cell can be estimated. The caller knows the names, and words the message."""

    def __init__(
        self, cause: Literal["history", "controls", "singular", "size"], rank: int
    ) -> None:
        super().__init__(cause, rank)
        self.cause, self.rank = cause, rank


@dataclass(frozen=True)
class Estimate:
    blocks: Blocks  # with gaps filled
    sketch: Sketch
    model: Model
    noise: Noise
    filler: Filler | None
    forecast_errors: Floats | None  # by rank, if the rank was chosen

    @staticmethod
    def of(blocks: Blocks, rank: int | None, inference: Inference, *, gaps: bool) -> "Estimate":
        errors = None
        if rank is None:
            rank, errors, (filled, sketch, filler) = _search(blocks, gaps)
        else:
            filled, sketch, filler = _complete(blocks, rank, gaps)
        factors = Factors.of(rows := sketch.as_block(), _rectangles(sketch, rank), rank)
        model = Model.of(factors, rows, sketch.controls)
        if gaps:
            model = model.without_filled_controls(filled)
        if not model.estimable.any():
            enough = (model.controls[model.treated_periods(0)] > rank).any()
            raise UnfittableError("singular" if enough else "controls", rank)
        noise = _noise(model, filled, sketch, inference)
        return Estimate(filled, sketch, model, noise, filler, errors)

    @property
    def rank(self) -> int:
        return self.model.factors.rank

    def with_inference(self, inference: Inference) -> "Estimate":
        return replace(self, noise=_noise(self.model, self.blocks, self.sketch, inference))

    @property
    def cells(self) -> TreatedCells:
        return TreatedCells(self.model, self.noise, self.blocks)

    def contrasts(self, grouping: Grouping) -> Contrasts:
        return Contrasts.of(self.cells, grouping)

    def variances(self, contrasts: Contrasts) -> Floats:
        return variances(self.model, self.noise, self.blocks, contrasts)

    def covariance(self, contrasts: Contrasts) -> Floats:
        return covariance(self.model, self.noise, self.blocks, contrasts)


_Completed = tuple[Blocks, Sketch, Filler | None]


def _complete(blocks: Blocks, rank: int, gaps: bool) -> _Completed:
    filler = Filler.of(blocks, rank) if gaps else None
    filled = blocks if filler is None else blocks.transform(filler)
    sketch = filled.total(Sketch.of)
    _rectangles(sketch, rank)
    return filled, sketch, filler


def _search(blocks: Blocks, gaps: bool) -> tuple[int, Floats, _Completed]:
    """Filling needs a rank, and choosing one needs a full panel.

    Filled cells flatter a rank that is too high, so take the lowest whose fill asks for no more.
    """
    if not gaps:
        completed = _complete(blocks, 1, gaps)
        return *choose_rank(completed[1]), completed
    lost = blocks.total(cells_by_history)[2:].cumsum()  # at rank 2, 3, …
    affordable = 1 + int(np.count_nonzero(lost <= CELLS_TO_SPARE * lost.max(initial=0)))
    ceiling = min(HIGHEST_RANK, affordable)
    for rank in range(1, ceiling + 1):
        completed = _complete(blocks, rank, gaps)
        wanted, errors = choose_rank(completed[1], ceiling)
        if wanted <= rank:
            break
    return rank, errors, completed


def _rectangles(sketch: Sketch, rank: int) -> Ints:
    starts = sketch.rectangles(rank)
    if len(starts) < 2:
        raise UnfittableError("controls" if sketch.sizes[rank + 1 : -1].any() else "history", rank)
    if len(starts) * sketch.n_periods * rank**2 > MOST_NUMBERS:
        raise UnfittableError("size", rank)
    return starts


def _noise(model: Model, blocks: Blocks, sketch: Sketch, inference: Inference) -> Noise:
    if inference == "robust":
        return RobustNoise(model, blocks, sketch.sizes[model.factors.starts])
    return PaperNoise(model, blocks, hc3=inference == "cast_hc3")
