"""Find the controls that can tell nothing about the treated periods, and leave them out.

Such a control is a few stray rows, or was 0 until the first launch, or does not span any launch.
Its filled cells would pass for evidence, and a forecast of it would be no forecast.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats
from ..blocks.block import Block, Blocks

# These are judgements. `benchmarks/dirty_files.py` has the designs that they decide.
_LEAST_SHARE = 0.1  # of the outcomes that the average unit has
_LEAST_HISTORY = 8  # periods, to tell a unit that is not yet open from a quiet one
_SELDOM = 1 / 3  # a unit that is 0 in all but this share of its history is quiet
_DORMANT_PER_QUIET = 4  # dormant controls stand apart if they are this many times as common


@dataclass(frozen=True)
class IdleControls:
    """A block transform that leaves out the idle ones among the units that never adopt."""

    must_span_launch: bool
    first_launch: int  # as a count of pre-periods
    last_launch: int
    least_outcomes: float
    dormant_stand_apart: bool  # whether a history of zeros marks a unit that was not yet open

    @staticmethod
    def find(blocks: Blocks, *, has_gaps: bool, must_span_launch: bool) -> "IdleControls | None":
        """None if there can be none."""
        launches = blocks.map_reduce(_launches)
        if not launches:
            return None
        first_launch = min(launches)
        counts = blocks.map_reduce(partial(_counts, first_launch))
        are_apart = counts.n_lively > 1 and stand_apart(
            counts.n_dormant, counts.n_quiet, first_launch
        )
        if not has_gaps and not are_apart:
            return None
        return IdleControls(
            must_span_launch=must_span_launch,
            first_launch=first_launch,
            last_launch=max(launches),
            least_outcomes=least_outcomes(counts.n_outcomes, counts.n_units),
            dormant_stand_apart=are_apart,
        )

    def __call__(self, block: Block) -> Block:
        observed = ~np.isnan(block.outcome)
        idle = observed.sum(axis=0) < self.least_outcomes
        if self.must_span_launch:
            idle |= ~observed[: self.last_launch].any(axis=0)
            idle |= ~observed[self.first_launch :].any(axis=0)
        if self.dormant_stand_apart:
            idle |= _is_dormant(block.outcome[: self.first_launch])
        idle &= block.n_pre == len(block.outcome)
        if not idle.any():
            return block
        return block.with_n_pre(np.where(idle, 0, block.n_pre))


def stand_apart(n_dormant: int, n_quiet: int, n_periods: int) -> bool:
    """Among rare events a history of zeros is ordinary, and such controls must stay."""
    return bool(n_periods >= _LEAST_HISTORY and n_dormant > _DORMANT_PER_QUIET * n_quiet)


def least_outcomes(n_outcomes: float, n_units: int) -> float:
    """A control with fewer outcomes is a few stray rows, in a panel that has this many."""
    return _LEAST_SHARE * n_outcomes / n_units


def _launches(block: Block) -> list[int]:
    """The block's first and last, if it has any."""
    n_pre = block.n_pre[(block.n_pre > 0) & (block.n_pre < len(block.outcome))]
    return [int(n_pre[0]), int(n_pre[-1])] if len(n_pre) else []


def _is_dormant(history: Floats) -> Bools:
    """(n,) whether a unit has outcomes (P, n), and all are 0."""
    return np.asarray(np.fmax.reduce(np.abs(history)) == 0)


class _Counts(NamedTuple):
    """Of the units in use. The last three go by the periods before the first launch."""

    n_units: int
    n_outcomes: int
    n_dormant: int  # controls that were always 0
    n_quiet: int  # other units that were mostly 0
    n_lively: int  # the remaining controls


def _counts(first_launch: int, block: Block) -> _Counts:
    block = block.in_use()
    observed = ~np.isnan(block.outcome)
    n_zeros = np.count_nonzero(block.outcome[:first_launch] == 0, axis=0)
    n_observed = np.count_nonzero(observed[:first_launch], axis=0)
    never_treated = block.n_pre == len(block.outcome)
    mostly_zero = n_zeros > (1 - _SELDOM) * n_observed
    dormant = never_treated & mostly_zero & (n_zeros == n_observed)
    return _Counts(
        n_units=len(block.n_pre),
        n_outcomes=int(np.count_nonzero(observed)),
        n_dormant=int(np.count_nonzero(dormant)),
        n_quiet=int(np.count_nonzero(mostly_zero & ~dormant)),
        n_lively=int(np.count_nonzero(never_treated & ~mostly_zero)),
    )
