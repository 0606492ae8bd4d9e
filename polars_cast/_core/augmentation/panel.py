"""Make a panel ready for the regressions: take out its covariates, and compress it.

Every later step is linear in a unit's row, so a `CohortQR` holds all that the point estimates need.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block, Blocks, BlockTransform, Contents
from ..blocks.cohort_qr import CohortQR
from ..covariates.adjustment import Adjustment, adjust
from ..estimate import UnfittableError
from .idle import IdleControls
from .memory import mean_control_path

_ROUNDING = 1e-14  # relative to the outcomes


@dataclass(frozen=True)
class Prepared:
    blocks: Blocks  # after `transforms`
    transforms: tuple[BlockTransform, ...]
    contents: Contents
    adjustment: Adjustment

    @staticmethod
    def from_blocks(
        blocks: Blocks, contents: Contents, rank: int | None, *, must_span_launch: bool
    ) -> "Prepared":
        """Without redundant or idle controls, and net of the covariates that vary."""
        transforms: list[BlockTransform] = [Block.without_redundant]
        blocks = blocks.transform(Block.without_redundant)
        idle = IdleControls.find(blocks, has_gaps=contents.gaps, must_span_launch=must_span_launch)
        if idle is not None:
            transforms.append(idle)
            blocks = blocks.transform(idle)
        adjustment, blocks = adjust(blocks, contents, rank, has_unpenalized=True)
        return Prepared(
            blocks=blocks,
            transforms=(*transforms, *adjustment.transforms),
            contents=contents,
            adjustment=adjustment,
        )

    def then(self, change: BlockTransform) -> "Prepared":
        transforms = (*self.transforms, change)
        return replace(self, blocks=self.blocks.transform(change), transforms=transforms)


class Compressed(NamedTuple):
    qr: CohortQR
    cohort_n_pre: Ints  # (K,) of the cohorts to fit, and lastly of the final controls
    common_path: Floats  # (H,)
    rounding_floor: float  # a sum of squares that is only rounding error

    @staticmethod
    def from_blocks(blocks: Blocks, n_terms: int) -> "Compressed":
        """`blocks` have no gaps left. A regression needs more controls than `n_terms`."""
        qr = blocks.map_reduce(CohortQR.from_block)
        cohort_n_pre = qr.rectangles(periods=0, units=n_terms)
        if len(cohort_n_pre) < 2:
            some_adopter_has_history = qr.cohort_sizes[1:-1].any()
            if some_adopter_has_history:
                raise UnfittableError("controls", n_terms)
            raise UnfittableError("history", 0)
        common_path = mean_control_path(qr.rows, horizon=int(cohort_n_pre[-1]))
        return Compressed(
            qr=qr,
            cohort_n_pre=cohort_n_pre,
            common_path=common_path,
            rounding_floor=float(_ROUNDING**2 * np.vdot(qr.rows.outcome, qr.rows.outcome)),
        )
