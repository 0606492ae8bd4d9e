"""A few hundred units that stand for the panel, chosen alike however it is cut into blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints
from ..blocks.block import Block

# Of the never-treated units, and again of the treated. A median of so many errs by under a tenth
# of one unit's noise.
SAMPLE_SIZE = 256

_PROBED_PERIODS = 12  # a judgement: enough for a rough median, and cheap however long the panel
_NEAR_ZERO = 0.01  # of the mean outcome; a judgement
_CORNER = 16  # units and periods that are enough to show a low rank
_ROUNDING = 1e-9  # a singular value under this share of the largest is taken for 0
_GOLDEN = (5**0.5 - 1) / 2  # steps of this share fall in with no season
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ times that, as in Fibonacci hashing
_FLAT_HASH = np.iinfo(np.uint64).max  # of a unit that is the same in every probed period


@dataclass(frozen=True)
class Sample:
    """The units whose outcomes have the lowest hashes, so that copies come in together."""

    outcome: Floats  # (T, n)
    n_pre: Ints  # (n,) as in `Block`
    key: Ints  # (n,) as in `Block`
    hashes: Ints  # (n,) of each unit's outcomes
    n_controls: int  # never-treated units in the whole panel
    n_flat_controls: int  # those of them that are the same in every probed period
    n_units: int
    period_sums: Floats  # (T,) over the whole panel
    period_counts: Ints  # (T,) of the outcomes in those sums
    least: float  # outcome, in the whole panel
    greatest: float

    @staticmethod
    def from_block(block: Block) -> "Sample":
        block = block.in_use()
        n_periods, n_units = block.outcome.shape
        sums = block.outcome.sum(axis=1)
        counts = np.full(n_periods, n_units)
        if np.isnan(sums).any():
            present = ~np.isnan(block.outcome)
            sums = block.outcome.sum(axis=1, where=present)
            counts = present.sum(axis=1)
        hashes = _hash_units(block.outcome)
        never_treated = block.n_pre == n_periods
        chosen = _lowest_hashes(hashes, never_treated)
        return Sample(
            outcome=block.outcome[:, chosen],
            n_pre=block.n_pre[chosen],
            key=block.keys[chosen],
            hashes=hashes[chosen],
            n_controls=int(np.count_nonzero(never_treated)),
            n_flat_controls=int(np.count_nonzero(never_treated & (hashes == _FLAT_HASH))),
            n_units=n_units,
            period_sums=sums,
            period_counts=counts,
            least=np.fmin.reduce(block.outcome, axis=None, initial=np.inf),
            greatest=np.fmax.reduce(block.outcome, axis=None, initial=-np.inf),
        )

    def __add__(self, other: "Sample") -> "Sample":
        outcome_by_unit = np.vstack([self.outcome.T, other.outcome.T])
        n_pre = np.concatenate([self.n_pre, other.n_pre])
        key = np.concatenate([self.key, other.key])
        hashes = np.concatenate([self.hashes, other.hashes])
        never_treated = n_pre == len(self.outcome)
        chosen = _lowest_hashes(hashes, never_treated)
        return Sample(
            outcome=outcome_by_unit[chosen].T,
            n_pre=n_pre[chosen],
            key=key[chosen],
            hashes=hashes[chosen],
            n_controls=self.n_controls + other.n_controls,
            n_flat_controls=self.n_flat_controls + other.n_flat_controls,
            n_units=self.n_units + other.n_units,
            period_sums=self.period_sums + other.period_sums,
            period_counts=self.period_counts + other.period_counts,
            least=min(self.least, other.least),
            greatest=max(self.greatest, other.greatest),
        )

    @property
    def never_treated(self) -> Bools:
        return np.asarray(self.n_pre == len(self.outcome))

    @property
    def stops_at_zero(self) -> bool:
        """Whether the outcome comes near 0 but never crosses it, as a count does."""
        if self.least < 0 < self.greatest or not self.period_counts.any():
            return False
        nearest = min(abs(self.least), abs(self.greatest))
        return bool(nearest * self.period_counts.sum() <= _NEAR_ZERO * abs(self.period_sums.sum()))

    @cached_property
    def untreated(self) -> Bools:
        """(T, n) the cells before adoption."""
        return np.arange(len(self.outcome))[:, None] < self.n_pre

    @cached_property
    def untreated_outcome(self) -> Floats:
        """(T, n) with NaN in the treated cells."""
        return np.where(self.untreated, self.outcome, np.nan)

    @cached_property
    def is_noiseless(self) -> bool:
        """Whether it is a made-up panel of low rank, in which any unit is a mixture of others."""
        hashes, first_with_hash = np.unique(self.hashes, return_index=True)
        distinct_units = first_with_hash[hashes != _FLAT_HASH]
        corner = self.untreated_outcome[:_CORNER, distinct_units[:_CORNER]]
        corner = corner[~np.isnan(corner).any(axis=1)]
        if not corner.size:
            return False
        rank = np.linalg.matrix_rank(corner, rtol=_ROUNDING)
        return bool(2 * rank < min(corner.shape))

    def as_block(self) -> Block:
        """With `unit` counting the sample's columns."""
        block = Block(outcome=self.outcome, n_pre=self.n_pre, unit=np.arange(len(self.n_pre)))
        return block.with_n_pre(self.n_pre)


def probed_periods(n_periods: int) -> Ints:
    """A dozen periods spread over the panel, for a first look that costs little."""
    if n_periods <= _PROBED_PERIODS:
        return np.arange(n_periods)
    shares = np.arange(_PROBED_PERIODS) * _GOLDEN % 1
    return (shares * n_periods).astype(np.intp)


def hash_columns(rows: Floats) -> Ints:
    """(n,) a hash of each column of some outcomes (P, n)."""
    bits = np.ascontiguousarray(rows).view(np.uint64)
    mixers = _MIXER * np.arange(1, 2 * len(rows), 2, dtype=np.uint64)
    folded_bits = bits ^ (bits >> np.uint64(32))  # a round number has only high bits
    return np.asarray((folded_bits * mixers[:, None]).sum(axis=0))


def _hash_units(outcome: Floats) -> Ints:
    """(n,) a hash of each unit's outcomes. Constant units come last, or they could fill it."""
    rows = outcome[probed_periods(len(outcome))]
    hashes = hash_columns(rows)
    flat = (rows == rows[0]).all(axis=0)
    return np.where(flat, _FLAT_HASH, hashes)


def _lowest_hashes(hashes: Ints, never_treated: Bools) -> Ints:
    """The positions to keep: the treated and then the never-treated, each in order of hash."""
    order = hashes.argsort(kind="stable")
    is_control = never_treated[order]
    treated = order[~is_control]
    controls = order[is_control]
    return np.concatenate([treated[:SAMPLE_SIZE], controls[:SAMPLE_SIZE]])
