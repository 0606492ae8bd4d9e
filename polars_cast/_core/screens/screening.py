"""Run every screen on a panel, and make the changes that follow from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Ints
from ..blocks.block import Block, Blocks, Contents
from .cells import CellScreen, Suspects, list_cells
from .forward import ForwardScreen
from .redundant import Redundancy
from .sample import SAMPLE_SIZE, Sample
from .total_units import TotalScreen
from .wild import WildValues, as_outcome


class Flagged(NamedTuple):
    """What the screens make of some blocks."""

    cells: Suspects
    covariate_cells: tuple[Suspects, ...]  # for each of `Screening.wild_covariates`
    redundant: Ints  # units
    totals: Ints  # units

    def __add__(self, other: "Flagged") -> "Flagged":  # type: ignore[override]
        pairs = zip(self.covariate_cells, other.covariate_cells, strict=True)
        return Flagged(
            cells=self.cells + other.cells,
            covariate_cells=tuple(left + right for left, right in pairs),
            redundant=np.concatenate([self.redundant, other.redundant]),
            totals=np.concatenate([self.totals, other.totals]),
        )


@dataclass(frozen=True)
class Screening:
    """All that the screens have learnt of a panel. It then judges any block of it alone."""

    cells: CellScreen | ForwardScreen
    wild_covariates: tuple[WildValues, ...]
    redundancy: Redundancy
    totals: TotalScreen | None
    sampled: bool  # whether copies were looked for among only some of the controls
    stops_at_zero: bool  # as in `Sample`

    @staticmethod
    def fit(blocks: Blocks, contents: Contents, *, logged: bool) -> "Screening":
        sample = blocks.map_reduce(Sample.from_block)
        cells = CellScreen.fit(blocks, sample, contents, logged=logged)
        redundancy = Redundancy.find(sample)
        if len(redundancy.keys):
            # Units that share a code such as −9999 look like copies, so look again without it.
            suspects = cells.suspects(sample.as_block())
            outcome = sample.outcome.copy()
            outcome[suspects.period, suspects.unit] = np.nan
            redundancy = Redundancy.find(replace(sample, outcome=outcome))
        numeric = [i for i, categorical in enumerate(contents.categorical) if not categorical]
        wild_covariates = (WildValues.find(blocks, covariate) for covariate in numeric)
        return Screening(
            cells=cells,
            wild_covariates=tuple(wild for wild in wild_covariates if wild is not None),
            redundancy=redundancy,
            totals=TotalScreen.find(sample, redundancy.keys),
            sampled=sample.n_controls > SAMPLE_SIZE,
            stops_at_zero=sample.stops_at_zero,
        )

    def flag(self, block: Block) -> Flagged:
        redundant = self.redundancy(block)
        totals = np.zeros_like(redundant) if self.totals is None else self.totals(block)
        return Flagged(
            cells=self.cells.suspects(block),
            covariate_cells=tuple(_wild_covariate(wild, block) for wild in self.wild_covariates),
            redundant=block.unit[redundant],
            totals=block.unit[totals & ~redundant],
        )

    def judging_forward(self, blocks: Blocks, contents: Contents) -> "Screening":
        """With each untreated cell judged from its own period and earlier ones."""
        assert isinstance(self.cells, CellScreen)
        return replace(self, cells=ForwardScreen.fit(blocks, contents, self.cells) or self.cells)

    def with_totals_redundant(self, blocks: Blocks) -> "Screening":
        """For a history in which nothing is treated, where any total is a sum of controls."""
        if self.totals is None:  # the panel has too little noise, or too few units, to tell
            return self
        keys = np.union1d(self.redundancy.keys, blocks.map_reduce(self.flag).totals)
        redundancy = replace(self.redundancy, keys=keys, harmful=True)
        return replace(self, redundancy=redundancy, totals=None)

    def mark_redundant(self, block: Block) -> Block:
        return replace(block, redundant=self.redundancy(block))


def _wild_covariate(wild: WildValues, block: Block) -> Suspects:
    unknown = np.broadcast_to(np.nan, block.outcome.shape)
    covariate_block = as_outcome(wild.covariate, block)
    return list_cells(covariate_block, suspect=wild(block), expected=unknown)
