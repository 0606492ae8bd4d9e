"""The units that an epoch's model is learnt from, and the rule for which may serve as controls.

Both go by the periods before the epoch's first launch alone. Whether a unit adopts later is
ignored, since that may not be known yet.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...augmentation.idle import least_outcomes, stand_apart
from ...blocks.arrays import Bools, Floats, Ints
from ...blocks.block import Block, Blocks, BlockTransform
from ...screens.redundant import Redundancy
from ...screens.sample import Sample, hash_columns

# Of those that adopt first, and again of the others. It bounds the cost of learning.
_MOST_UNITS = 400
_RECENT = 128  # periods that decide which units are drawn, and which have a usable history
_SELDOM = 1 / 3  # a unit that changes in fewer of its steps is quiet


class _Drawn(NamedTuple):
    """An entry for each unit, in order of hash. Units are every array's last axis."""

    hashes: Ints
    keys: Ints
    is_member: Bools  # of the first cohort
    outcome: Floats  # (T, n) NaN where a unit is treated or has none
    traits: Floats  # (f, n)

    def __add__(self, other: "_Drawn") -> "_Drawn":  # type: ignore[override]
        pairs = zip(self, other, strict=True)
        both = _Drawn._make(np.concatenate(pair, axis=-1) for pair in pairs)
        return both.take(_lowest_hashes(both.hashes, both.keys, both.is_member))

    def take(self, units: Ints | Bools) -> "_Drawn":
        return _Drawn._make(field[..., units] for field in self)


@dataclass(frozen=True)
class ControlRule:
    recent: slice  # of the periods
    least_outcomes: float  # in those
    constants_stand_apart: bool  # among rare events they do not, and must stay
    redundant_keys: Ints

    def is_usable(self, outcome: Floats, keys: Ints) -> Bools:
        """(n,) from outcomes (T, n)."""
        recent = outcome[self.recent]
        usable = np.count_nonzero(~np.isnan(recent), axis=0) >= self.least_outcomes
        if self.constants_stand_apart:
            usable &= np.fmin.reduce(recent) < np.fmax.reduce(recent)
        return np.asarray(usable & ~np.isin(keys, self.redundant_keys))


@dataclass(frozen=True)
class Pool:
    keys: Ints  # (n,)
    is_member: Bools  # (n,) of the first cohort
    outcome: Floats  # (T, n) NaN where a unit is treated or has none
    traits: Floats  # (f, n)
    rule: ControlRule
    stops_at_zero: bool

    @staticmethod
    def draw(blocks: Blocks, launch: int, covariates: BlockTransform) -> "Pool":
        """Units are drawn by their outcomes as given, since rounding would change a hash."""
        recent = slice(max(launch - _RECENT, 0), launch)
        drawn = blocks.map_reduce(partial(_draw, recent, covariates))
        history = drawn.outcome[recent]
        n_outcomes = np.count_nonzero(~np.isnan(history), axis=0)
        least = max(least_outcomes(np.median(n_outcomes), 1), min(2, n_outcomes.max()))
        drawn = drawn.take(n_outcomes >= least)
        history = drawn.outcome[recent]

        # The screens take a unit for a control if it is untreated to the end.
        n_pre = len(history) - drawn.is_member
        block = Block(outcome=history, n_pre=n_pre, unit=drawn.keys).with_n_pre(n_pre)
        sample = Sample.from_block(block)
        redundancy = Redundancy.find(sample)
        rule = ControlRule(
            recent=recent,
            least_outcomes=least,
            constants_stand_apart=_constants_stand_apart(history, drawn.is_member),
            redundant_keys=redundancy.keys if redundancy.harmful else np.arange(0),
        )
        kept = drawn.take(drawn.is_member | rule.is_usable(drawn.outcome, drawn.keys))
        return Pool(
            keys=kept.keys,
            is_member=kept.is_member,
            outcome=kept.outcome,
            traits=kept.traits,
            rule=rule,
            stops_at_zero=sample.stops_at_zero,
        )


def _draw(recent: slice, covariates: BlockTransform, block: Block) -> _Drawn:
    history = block.outcome[recent]
    units = np.flatnonzero((block.n_pre >= recent.stop) & ~np.isnan(history).all(axis=0))
    hashes = hash_columns(np.nan_to_num(history))[units]
    is_member = block.n_pre[units] == recent.stop
    chosen = _lowest_hashes(hashes, block.keys[units], is_member)
    block = covariates(block.take(units[chosen]))
    return _Drawn(
        hashes=hashes[chosen],
        keys=block.keys,
        is_member=is_member[chosen],
        outcome=np.where(block.untreated(), block.outcome, np.nan),
        traits=block.unpenalized,
    )


def _lowest_hashes(hashes: Ints, keys: Ints, is_member: Bools) -> Ints:
    order = np.lexsort([keys, hashes])
    members = order[is_member[order]]
    others = order[~is_member[order]]
    return np.concatenate([members[:_MOST_UNITS], others[:_MOST_UNITS]])


def _constants_stand_apart(history: Floats, is_member: Bools) -> bool:
    steps = np.abs(np.diff(history, axis=0))
    constant = ~is_member & (np.fmin.reduce(history) == np.fmax.reduce(history))
    quiet = ~constant & ((steps > 0).sum(axis=0) < _SELDOM * (steps >= 0).sum(axis=0))
    n_lively = np.count_nonzero(~is_member & ~constant & ~quiet)
    # Even if there is no constant in the pool, there may be one among the units not drawn.
    return bool(n_lively) and stand_apart(max(constant.sum(), 1), quiet.sum(), len(history))
