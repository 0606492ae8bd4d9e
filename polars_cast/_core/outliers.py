"""Find values that look like slips or codes. One such cell can outweigh the whole panel.

A cell is wild if it is `_GAP` times as far from its unit's median as the unit's other cells are,
and as units typically move; unless the period's other units jump too, or treatment explains it.
Where lesser jumps are common, as in the rates of small places, it must stand clear of those too.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .blocks.arrays import Bools, Floats, Ints, ratio
from .blocks.block import Block, Blocks, Contents

_GAP = 12
_OCTAVES = 3  # how often it may double
_SAMPLED = 12  # periods, for a first look that costs no sort of the whole panel
_GOLDEN = (5**0.5 - 1) / 2  # steps of this share fall in with no season
_CODES = np.array([*(sign * (10.0**n - 1) for n in range(2, 11) for sign in (1, -1)), -9998, -998])


@dataclass(frozen=True)
class Screen:
    covariate: int | None  # None for the outcome
    typical: float  # how far units move about their medians, as a geometric mean
    gap: float
    codes: list[float]  # values such as −9999 that lie apart from all others
    common: Bools  # (2, T) whether many of a period's untreated, and treated, units jump

    @staticmethod
    def of(blocks: Blocks, covariate: int | None) -> "Screen | None":
        """None if a first look finds nothing to suspect."""
        blocks = blocks.transform(partial(_as_outcome, covariate))
        logs, moving, reaches, ends = blocks.total(_first_look)
        typical = float(np.exp(logs / moving)) if moving else 0.0
        extremes = np.fmin.reduce(ends), np.fmax.reduce(ends)
        codes = [x for x in set(extremes) if x in _CODES and _is_apart(blocks, x)]
        if not codes and max(reaches) <= _GAP * typical:
            return None
        jumps, cells, octaves = blocks.total(partial(_jumps, typical))
        gap = _GAP * 2.0 ** np.argmin(octaves > 0)  # the end of the first octave without a jump
        return Screen(covariate, typical, gap, codes, (jumps > 1) & (3 * jumps > cells))

    def __call__(self, block: Block) -> list[tuple[Ints, Ints, Floats]]:
        """The wild cells' units, periods and values."""
        outcome, treated = _used(_as_outcome(self.covariate, block)), ~block.untreated()
        distance, ordered, gaps = _gaps(outcome, self.typical)
        wild = distance >= np.where(gaps > self.gap, ordered, np.inf).min(0, initial=np.inf)
        wild &= ~np.where(treated, self.common[1, :, None], self.common[0, :, None])
        # A jump in most of a unit's treated cells is its effect.
        on = treated & ~block.off()
        jumps, cells = (wild & on).sum(0), (on & ~np.isnan(outcome)).sum(0)
        wild &= ~(treated & (jumps > 1) & (2 * jumps > cells))
        unit, period = np.nonzero((wild | np.isin(outcome, self.codes)).T)
        return [(block.unit[unit], period, outcome[period, unit])]


def screens_of(blocks: Blocks, contents: Contents) -> list[Screen]:
    numeric = [i for i, categorical in enumerate(contents.categorical) if not categorical]
    return [screen for i in (None, *numeric) if (screen := Screen.of(blocks, i))]


def _as_outcome(covariate: int | None, block: Block) -> Block:
    return block if covariate is None else replace(block, outcome=block.covariate_values[covariate])


def _used(block: Block) -> Floats:
    return block.outcome if block.start[0] else np.where(block.start > 0, block.outcome, np.nan)


def _quantile(values: Floats, share: float) -> Floats:
    """Of each column, without its NaN: one of its own values, and far quicker than NumPy's."""
    rank = (share * ((~np.isnan(values)).sum(0) - 1)).astype(np.intp)
    return np.asarray(np.sort(values.T, axis=1)[np.arange(len(rank)), rank])


def _gaps(outcome: Floats, typical: float) -> tuple[Floats, Floats, Floats]:
    """Distances from each unit's median; in order; and the furthest third's over the one before."""
    distance = np.abs(outcome - _quantile(outcome, 0.5))
    ordered, count = np.sort(distance, axis=0), (~np.isnan(distance)).sum(0)
    place = np.arange(1, len(outcome))[:, None]
    gaps = ratio(ordered[1:], np.maximum(ordered[:-1], typical))
    furthest = (place >= np.maximum(2 * count / 3, 3)) & (place < count)
    return distance, ordered[1:], np.where(furthest, gaps, 0.0)


def _centre_and_spread(outcome: Floats) -> tuple[Floats, Floats]:
    if len(outcome) > _SAMPLED:
        outcome = outcome[(np.arange(_SAMPLED) * _GOLDEN % 1 * len(outcome)).astype(np.intp)]
    centre = _quantile(outcome, 0.5)
    return centre, _quantile(np.abs(outcome - centre), 0.7)


def _first_look(block: Block) -> tuple[float, int, list[float], list[float]]:
    outcome = _used(block)
    centre, spread = _centre_and_spread(outcome)
    low, high = np.fmin.reduce(outcome), np.fmax.reduce(outcome)
    reach = np.where(np.isnan(centre), high - low, np.maximum(high - centre, centre - low))
    # A unit that is mostly constant, as with rare events, moves by as much as it ever does.
    moves = np.where(spread > 0, spread, reach)
    moves = moves[moves > 0]
    suspect = reach[(reach > 0) & ~(reach <= _GAP * spread)].max(initial=0)
    return np.log(moves).sum(), len(moves), [suspect], [np.fmin.reduce(low), np.fmax.reduce(high)]


def _is_apart(blocks: Blocks, code: float) -> bool:
    """Whether it is the only negative value, or further from the others than they spread."""
    ends = blocks.total(partial(_ends_without, code))
    low, high = np.fmin.reduce(ends), np.fmax.reduce(ends)
    return bool(code < 0 <= low or max(low - code, code - high) > high - low > 0)


def _ends_without(code: float, block: Block) -> list[float]:
    others = np.where(block.outcome == code, np.nan, _used(block)).ravel()
    return [np.fmin.reduce(others), np.fmax.reduce(others)]


def _jumps(typical: float, block: Block) -> tuple[Ints, Ints, Ints]:
    """(2, T) untreated and treated cells that jump, and all such cells; and gaps by octave."""
    outcome, untreated = _used(block), block.untreated()
    centre, spread = _centre_and_spread(outcome)
    jumped = np.abs(outcome - centre) > _GAP / 3 * np.where(spread > 0, spread, typical)
    kinds = np.stack([untreated, ~untreated])
    edges = _GAP * 2.0 ** np.arange(-1, _OCTAVES)
    octaves = np.histogram(_gaps(outcome, typical)[2], edges)[0]
    return (kinds & jumped).sum(2), (kinds & ~np.isnan(outcome)).sum(2), np.append(octaves, 0)
