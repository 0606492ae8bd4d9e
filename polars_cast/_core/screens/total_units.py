"""Find a control that is made of treated units, such as a total or a mean of all the others.

It carries a part of the effect, and so pulls the estimate towards 0.
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, ratio
from ..blocks.block import Block
from .dependence import spanned
from .quantiles import column_median, overall_quantile
from .redundant import is_constant, smallest_first
from .sample import Sample, probed_periods

# These limits are judgements. benchmarks/dirty_files.py measures them together, on sound files and
# on files with a total or a mean among the units.
_LEAST_UNITS = 5  # among fewer, a real unit may well be as large as the rest together
_LEAST_PERIODS = 4  # in fewer, it may match by chance
# A total may take in a few small units that the file leaves out.
_TOTAL_TOLERANCE = 0.02
# A mean may be rounded, but it must lie this many times nearer to the panel's mean than a typical
# unit's noise would let it.
_MEAN_CLOSENESS = 30
_MATCHING_SHARE = 0.75  # of a unit's periods, so that a few bad ones do not hide a total
_MOST_TOTALS_PER_DIRECTION = 1 / 3  # a region's total has several parts


@dataclass(frozen=True)
class TotalScreen:
    period_sums: Floats  # (T,) over all units, a total among them
    period_means: Floats  # (T,)
    mean_tolerance: float
    keys: Ints  # of the units that the others span in some other way, as they do a region's total

    @staticmethod
    def find(sample: Sample, redundant: Ints) -> "TotalScreen | None":
        """`redundant` has the keys of controls that other controls span. None if it cannot tell."""
        if sample.n_units < _LEAST_UNITS or len(sample.outcome) < _LEAST_PERIODS:
            return None
        if sample.is_noiseless:
            return None
        means = ratio(sample.period_sums, sample.period_counts, otherwise=np.nan)
        # Net of a multiple of the mean, so that this is noise and not a difference in size.
        steps = np.diff(sample.outcome, axis=0)
        common = np.nan_to_num(np.diff(means))
        slopes = ratio(common @ np.nan_to_num(steps), common @ common)
        residuals = steps - np.outer(common, slopes)
        noise = overall_quantile(np.abs(residuals), 0.5)
        return TotalScreen(
            period_sums=sample.period_sums,
            period_means=means,
            mean_tolerance=noise / _MEAN_CLOSENESS,
            keys=_spanned_with_the_treated(sample, redundant),
        )

    def __call__(self, block: Block) -> Bools:
        """(n,) the block's units that are made of others."""
        totals = np.isin(block.keys, self.keys)
        # Few units come near in even a few periods, so only those are compared in full.
        periods = probed_periods(len(block.outcome))[: 2 * _LEAST_PERIODS]
        candidates = np.flatnonzero(self._matches(block.outcome[periods], periods))
        if len(candidates):
            outcome = block.outcome[:, candidates]
            totals[candidates] |= self._matches(outcome, slice(None)) & ~is_constant(outcome)
        return np.asarray(totals & (block.n_pre > 0))

    def _matches(self, outcome: Floats, periods: Ints | slice) -> Bools:
        """(n,) whether most outcomes (P, n) are the sum of the other units', or their mean."""
        # A total is counted in the sum beside its parts, and so is half of it.
        half = self.period_sums[periods, None] / 2
        is_total = np.abs(outcome - half) < _TOTAL_TOLERANCE / 2 * np.abs(half)
        is_mean = np.abs(outcome - self.period_means[periods, None]) < self.mean_tolerance
        n_present = (~np.isnan(outcome)).sum(axis=0)
        n_needed = np.maximum(_MATCHING_SHARE * n_present, _LEAST_PERIODS)
        mostly_total = is_total.sum(axis=0) >= n_needed
        mostly_mean = is_mean.sum(axis=0) >= n_needed
        return np.asarray(mostly_total | mostly_mean)


def _spanned_with_the_treated(sample: Sample, redundant: Ints) -> Ints:
    """The keys of the units that others span, once the treated units are among those others."""
    steps = np.diff(sample.outcome, axis=0)
    moves = column_median(np.abs(steps)) > 0
    units = np.flatnonzero(moves & ~np.isin(sample.key, redundant))
    units = units[smallest_first(sample.outcome[:, units], sample.key[units])]
    # The controls come last, so that it is they who are named.
    units = units[sample.never_treated[units].argsort(kind="stable")]
    is_spanned = spanned(sample.outcome[:, units], most_per_direction=_MOST_TOTALS_PER_DIRECTION)
    return sample.key[units[is_spanned]]
