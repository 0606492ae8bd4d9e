"""How a unit's past becomes its baseline. Each estimator has a memory of its own."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block


class Recollection(NamedTuple):
    """What a memory makes of n units' outcomes, for the first A cohorts."""

    innovations: Floats  # (H, n) what is new in each outcome, given those before; 0 in the first
    level: Floats  # (A, n) the part of the baseline that is the same in every period
    # From cohort j, P periods and some units, (P, units) the rest of it. None if there is no rest.
    departure: Callable[[int, slice | Ints, slice | Ints], Floats] | None = None


class Memory(Protocol):
    """It must be linear in the outcomes, and its baseline of a constant must be that constant."""

    @property
    def decay(self) -> float:
        """The share of the next period's baseline that does not come from the last outcome."""

    def innovation_norms(self, n_periods: int) -> Floats:
        """(T,) what to divide the innovations by, to give them one scale."""

    def recall(self, outcome: Floats, cohort_n_pre: Ints) -> Recollection:
        """From outcomes (H, n), for the cohorts that adopt after `cohort_n_pre` (A,) periods."""


def mean_control_path(rows: Block, horizon: int) -> Floats:
    """(H,) the common path: the slope on exposure, among the units untreated to the horizon."""
    controls = rows.take(slice(rows.n_pre.searchsorted(horizon), None))
    exposure = controls.exposure
    return np.asarray(controls.outcome[:horizon] @ exposure / (exposure @ exposure))


def centred(block: Block, common_path: Floats) -> Floats:
    """(H, n) outcomes less their share of the common path. That moves no estimate.

    It keeps precision. Treated outcomes are erased here, so nothing computed from these sees them.
    """
    horizon = len(common_path)
    outcome: Floats = np.multiply.outer(-common_path, block.exposure)
    outcome += block.outcome[:horizon]
    if block.n_pre[0] < horizon:
        np.copyto(outcome, 0.0, where=~block.untreated()[:horizon])
    return outcome
