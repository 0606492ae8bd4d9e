"""A panel's units: who they are, when they adopt, and what became of them."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import polars as pl

from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.blocks.block import Block, Blocks


class Status(IntEnum):
    """What became of a unit in a fit."""

    USED = 0
    FILLED = 1
    ALWAYS_TREATED = 2
    FEW_PRE_PERIODS = 3
    DROPPED = 4
    TOO_SPARSE = 5
    REDUNDANT = 6
    IDLE = 7

    @property
    def label(self) -> str:
        phrases = {
            Status.FEW_PRE_PERIODS: "with too few pre-periods",
            Status.DROPPED: "dropped for gaps",
            Status.TOO_SPARSE: "too sparse to fill",
            Status.IDLE: "with nothing to tell",
        }
        return phrases.get(self, self.name.lower().replace("_", " "))


@dataclass(frozen=True)
class UnitTable:
    """One entry for each of a panel's N units."""

    ids: pl.DataFrame
    adoption: Ints  # first treated period; T for never
    n_pre: Ints  # `adoption` less anticipation; 0 for a unit that `missing` dropped
    gaps: Ints  # untreated cells without an outcome
    first_gap: Ints  # the period of the first, if there is one
    treated_gaps: Ints  # treated cells without an outcome, and not after an exit
    first_treated_gap: Ints
    redundant: Bools  # controls that add nothing to the others
    hidden_launch: Bools  # whether the row before a unit's first flagged one is absent
    # The least outcome, or −∞ unless all are whole numbers. It is +∞ if no row at all is absent.
    least_count: Floats

    @property
    def has_gaps(self) -> bool:
        return bool(self.gaps[self.n_pre > 0].any())

    def status(self, fitted: Blocks, too_few_periods: int) -> Ints:
        """Each unit's `Status`. `fitted` holds their blocks as the estimator has changed them."""
        # Each rule overrides those before it.
        status = np.where(self.gaps > 0, Status.FILLED, Status.USED)
        for units, n_periods in fitted.map_reduce(_left_out):
            status[units] = Status.TOO_SPARSE
            # A control that has enough outcomes to fill from was of no use.
            never_treated = self.adoption[units] == n_periods
            could_be_filled = n_periods - self.gaps[units] > too_few_periods
            status[units[never_treated & could_be_filled]] = Status.IDLE
            status[units[self.redundant[units]]] = Status.REDUNDANT
        status[self.n_pre <= too_few_periods] = Status.FEW_PRE_PERIODS
        status[(self.n_pre == 0) & (self.gaps > 0)] = Status.DROPPED
        status[self.adoption == 0] = Status.ALWAYS_TREATED
        return status


def _left_out(block: Block) -> list[tuple[Ints, int]]:
    """The units, and the count of periods."""
    return [(block.unit[block.n_pre == 0], len(block.outcome))]
