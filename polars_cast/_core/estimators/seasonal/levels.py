"""Each unit's level in one window of periods, measured alike whichever of its cells are seen.

    level = Σ_t recency[t] · outcome[t]

Where a unit has no untreated outcome, its share of the market's path stands in. A plain mean of
the cells that it has would make it look small if they fell in a low season, or before the market
grew. See docs/method.md, "The seasonal estimator".
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Floats, Ints, ratio
from ...blocks.block import Block, Blocks

# These are judgements. In `benchmarks/constants.py`, half the window, or half or double the
# half-lives, moves the error by 1% at most. Its panels are too short to try a longer window.
_WINDOW = 120  # periods, at most
_HALF_LIVES = 4  # in that window
_SHORTEST_WINDOW = 3  # periods, since some units may be closed on any one day
_EARLY_SHARE = 0.25  # of the treated units, that may adopt before so short a window ends

_MOST_ROUNDS = 30
_SETTLED = 1e-4  # a round that moves the path by this share is the last
_LEAST_NEARNESS = 1e-100  # so that the furthest cell counts if a unit has no other


@dataclass(frozen=True)
class Levels:
    window: slice  # of the periods
    path: Floats | None  # (T,) the market's, in any unit; None if the window lacks no cell

    @staticmethod
    def fit(blocks: Blocks, *, has_gaps: bool) -> "Levels":
        cohort_sizes = blocks.map_reduce(_cohort_sizes)
        window = _window(cohort_sizes)
        if not has_gaps and not cohort_sizes[1 : window.stop].any():
            return Levels(window=window, path=None)

        # The path and the units' shares of it are fitted by turns, as in raking a table.
        path = np.ones(len(cohort_sizes) - 1)
        for _ in range(_MOST_ROUNDS):
            sums = blocks.map_reduce(partial(_path_sums, window, path))
            next_path = ratio(sums.outcomes, sums.shares)
            has_settled = np.abs(next_path - path).sum() <= _SETTLED * path.sum()
            path = next_path
            if has_settled:
                break
        return Levels(window=window, path=path)

    def measure(self, block: Block) -> Floats:
        """(n,) at least 0."""
        recent = untreated_outcomes(block, self.window)
        lacking = np.isnan(recent)
        if self.path is None:  # only the units that are left out lack any
            recent[lacking] = 0.0
        elif lacking.any():
            shares = _shares(self.window, self.path, untreated_outcomes(block))
            recent = np.where(lacking, np.outer(self.path[self.window], shares), recent)
        return np.maximum(self.recency @ recent, 0.0)

    @property
    def recency(self) -> Floats:
        """(W,) the weights of the window's periods, which sum to 1."""
        weights = _nearness(self.window, self.window.stop)[self.window]
        return np.asarray(weights / weights.sum())


def untreated_outcomes(block: Block, periods: slice = slice(None)) -> Floats:
    """(P, n) as the user gave them, and NaN where a unit is treated or has none."""
    outcome = block.outcome[periods]
    if block.offset is not None:
        outcome = outcome + block.offset[periods]
    period = np.arange(len(block.outcome))[periods]
    return np.where(period[:, None] < block.n_pre, outcome, np.nan)


def _cohort_sizes(block: Block) -> Ints:
    return np.bincount(block.n_pre, minlength=len(block.outcome) + 1)


def _window(cohort_sizes: Ints) -> slice:
    """It ends at the first launch, or a control's level would know what the pilot's cannot."""
    adopted_so_far = cohort_sizes[1:-1].cumsum()
    n_treated = adopted_so_far.max(initial=0)
    first_launch = int(adopted_so_far.searchsorted(min(n_treated, 1))) + 1
    main_launch = int(adopted_so_far.searchsorted(_EARLY_SHARE * n_treated)) + 1
    end = max(first_launch, min(_SHORTEST_WINDOW, main_launch))
    return slice(max(end - _WINDOW, 0), end)


def _nearness(window: slice, n_periods: int) -> Floats:
    """(T,) weights that fade on both sides of the window's last period."""
    half_life = max((window.stop - window.start) / _HALF_LIVES, 1)
    distance = np.abs(np.arange(n_periods) - (window.stop - 1))
    return np.asarray(np.maximum(0.5 ** (distance / half_life), _LEAST_NEARNESS))


def _shares(window: slice, path: Floats, outcomes: Floats) -> Floats:
    """(n,) each unit's outcomes (T, n) over the path, in the periods where it has them."""
    nearness = _nearness(window, len(path))
    observed = ~np.isnan(outcomes)
    return ratio(nearness @ np.fmax(outcomes, 0.0), (nearness * path) @ observed)


class _PathSums(NamedTuple):
    """(T,) over the units that are seen in each period."""

    outcomes: Floats
    shares: Floats


def _path_sums(window: slice, path: Floats, block: Block) -> _PathSums:
    outcomes = untreated_outcomes(block)
    return _PathSums(
        outcomes=np.fmax(outcomes, 0.0).sum(axis=1),
        shares=~np.isnan(outcomes) @ _shares(window, path, outcomes),
    )
