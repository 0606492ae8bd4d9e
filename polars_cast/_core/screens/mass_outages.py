"""Find periods in which many units fall towards zero at once, while others carry on as usual.

A median over such a period takes it for a holiday. But on a holiday no unit carries on.
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, ratio
from ..blocks.block import Block
from .outages import MANY_RUNS, OUTAGE_SHARE, Verdict, runs_of
from .quantiles import column_median

# These are judgements. benchmarks/dirty_files.py measures the screens as a whole.
_CARRIES_ON = 1 / 3  # of a unit's median
_LEAST_UNITS = 3  # that fall, and that carry on
_LEAST_SHARE_CARRYING_ON = 0.05
_EXCESS_SHARE = 0.25  # of the units, that fall beyond those which do by chance or by habit
_USUAL_QUANTILE = 0.7  # of the periods' shares
_CHANCE_Z = 4.0
_SMALL_COUNT = 3.0  # a median that is 0 by chance one time in twenty
_FEW = 0.3  # of the fallen units
_FEW_BETWEEN = 0.2  # of the smaller group
_BLANK = 0.01  # of a unit's median, which no quiet hour reaches


@dataclass(frozen=True)
class MassOutages:
    periods: Ints  # (P,)
    factor: Floats  # (P,) the outcome of those that carry on, as a share of their medians
    least_level: float  # of a unit that is judged

    @staticmethod
    def find(outcome: Floats, untreated: Bools, *, whole_numbers: bool) -> "MassOutages | None":
        """From some units' outcomes (T, n), which keep one sign."""
        least_level = _SMALL_COUNT if whole_numbers else 0.0
        relative = outcome / _medians(outcome, untreated, least_level)
        if (np.count_nonzero(np.abs(relative) < OUTAGE_SHARE, axis=1) < _LEAST_UNITS).all():
            return None
        seen = ~np.isnan(relative)
        carries_on = relative >= _CARRIES_ON
        factor = column_median(np.where(carries_on, relative, np.nan).T)
        factor = np.minimum(factor, 1)  # more may be a treatment's effect
        fallen = untreated & (np.abs(relative) < OUTAGE_SHARE * factor[:, None])
        n_fallen = fallen.sum(axis=1)

        # The treated units may come from a feed of their own, so even a few of them are evidence.
        n_treated = (seen & ~untreated).sum(axis=1)
        least = np.maximum(_LEAST_SHARE_CARRYING_ON * seen.sum(axis=1), _LEAST_UNITS)
        least = np.where(n_treated > 0, np.minimum(least, n_treated), least)
        is_split = (carries_on.sum(axis=1) >= least) & (n_fallen >= _LEAST_UNITS)

        # A shock that hits some units harder than others leaves no such gap between two groups.
        n_between = (untreated & seen & ~fallen & ~carries_on).sum(axis=1)
        is_split &= n_between <= _FEW_BETWEEN * np.minimum(n_fallen, carries_on.sum(axis=1))

        n_untreated = (seen & untreated).sum(axis=1)
        share = ratio(n_fallen, n_untreated)
        is_split &= share > _usual(share, n_untreated) + _EXCESS_SHARE
        periods = np.flatnonzero(_abrupt(is_split, fallen, relative))
        if not len(periods):
            return None
        return MassOutages(periods=periods, factor=factor[periods], least_level=least_level)

    def candidates(self, block: Block) -> Bools:
        """(n,) a quick first look: the units that are low in some of the periods."""
        magnitude = np.abs(block.outcome)
        lowest = np.fmin.reduce(magnitude[self.periods] / self.factor[:, None])
        return np.asarray(lowest < OUTAGE_SHARE * np.fmax.reduce(magnitude))

    def judge(self, outcome: Floats, untreated: Bools) -> Verdict:
        """Of any units' outcomes (T, n)."""
        level = _medians(outcome, untreated, self.least_level)
        # Treatment may do anything, so a treated cell must be low against both of its levels.
        treated_level = column_median(np.where(untreated, np.nan, outcome))
        nearer_zero = np.where(np.abs(treated_level) < np.abs(level), treated_level, level)
        expected = np.full(outcome.shape, np.nan)
        expected[self.periods] = np.where(untreated[self.periods], level, nearer_zero)
        expected[self.periods] *= self.factor[:, None]
        share = ratio(outcome, expected, otherwise=1.0)
        return Verdict(suspect=np.abs(share) < OUTAGE_SHARE, expected=expected)


def _medians(outcome: Floats, untreated: Bools, least: float) -> Floats:
    """(n,) NaN for a unit that is too small for a 0 to mean anything."""
    level = column_median(np.where(untreated, outcome, np.nan))
    return np.where(np.abs(level) > least, level, np.nan)


def _usual(share: Floats, n_units: Ints) -> Floats:
    """(T,) the share of the units that may fall by chance, as small counts do, or every Sunday."""
    typical = np.quantile(share, _USUAL_QUANTILE)
    by_chance = typical + _CHANCE_Z * np.sqrt(typical / n_units.clip(min=1))
    peaks = sorted(
        share[first:end].max() for first, end in zip(*runs_of(share > _EXCESS_SHARE), strict=True)
    )
    by_habit = peaks[-MANY_RUNS - 1] if len(peaks) > MANY_RUNS else 0.0
    return np.asarray(np.maximum(by_chance, by_habit))


def _abrupt(flagged: Bools, fallen: Bools, relative: Floats) -> Bools:
    """(T,) the runs of flagged periods whose fallen units (T, n) did not fade, as in a night."""
    kept = np.zeros_like(flagged)
    for first, end in zip(*runs_of(flagged), strict=True):
        # At an end of the panel, the slice is empty.
        before = relative[max(first - 1, 0) : first, fallen[first]]
        after = relative[end : end + 1, fallen[end - 1]]
        fades = any((side < _CARRIES_ON).mean() > _FEW for side in (before, after) if side.size)
        is_blank = np.median(np.abs(relative[first:end][fallen[first:end]])) < _BLANK
        kept[first:end] = is_blank or not fades
    return kept
