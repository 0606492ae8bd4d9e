"""Divide each unit by the square root of its size, which evens out the noise of sales and counts.

    size = level + a tenth of the typical level + root mean square step
    divisor = √(size / typical level)        exposure = level / typical level / divisor

So a shock that all units share is taken to be in proportion to their levels. Two kinds of panel
move away from this, each by degrees:

- Where levels are noisy, as with sparse counts, size and level both become level + a pseudo-count.
  The exposure is then the divisor, so the controls' errors sum to 0 on the outcome's own scale.
- Where the outcome is signed, size and level both become the typical level.

See docs/method.md, "The seasonal estimator".
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Floats, ramp, ratio
from ...blocks.block import Block, Blocks
from .levels import Levels, untreated_outcomes

# Of the typical level, so that a tiny unit's noise is not magnified without bound. It is a
# judgement: in `benchmarks/constants.py`, half or double moves the error by 1% at most.
_FLOOR = 0.1
_LEAST_LEVEL = 1e-3  # of the typical one, so that every exposure is positive

# Each pair is the ends of a ramp, and is a judgement.
_BIAS_IN_ERRORS = 0.2, 0.8  # of the levels' own sum: below, noisy levels do no harm
_NEGATIVE_CELLS = 0.01, 0.02  # their share: below, the outcome is an amount whatever else holds
_NEGATIVE_VOLUME = 0.05, 0.15  # their share of Σ |outcome|: below, they may be refunds
_NOISE_ELASTICITY = 0.15, 0.35  # how steps grow with level: about 1 for sales, and ½ for counts


@dataclass(frozen=True)
class Divider:
    """A block transform that divides outcomes by the square root of size."""

    levels: Levels
    typical_level: float  # the geometric mean of the positive levels
    proportionality: float  # from 0 for a signed outcome to 1 for an amount
    noisiness: float  # from 0 for levels that are well measured, to 1
    pseudo_count: float  # a level's variance over that level, which is one event for a count

    @staticmethod
    def fit(blocks: Blocks, *, has_gaps: bool) -> "Divider | None":
        """None if the outcome has no size to speak of."""
        levels = Levels.fit(blocks, has_gaps=has_gaps)
        sums = blocks.map_reduce(partial(_level_sums, levels))
        if not sums.n_positive_levels or not sums.proportionality:
            return None
        typical_level = float(np.exp(sums.log_levels / sums.n_positive_levels))
        noise = blocks.map_reduce(partial(_noise_sums, levels, typical_level))
        return Divider(
            levels=levels,
            typical_level=typical_level,
            proportionality=sums.proportionality,
            noisiness=ramp(noise.bias_in_errors, *_BIAS_IN_ERRORS),
            pseudo_count=noise.variances / sums.levels,
        )

    def __call__(self, block: Block) -> Block:
        level = self.levels.measure(block)
        size = _sizes(self.levels, self.typical_level, block, level)
        steadied_level = level + self.pseudo_count

        def relative(usual: Floats) -> Floats:
            as_amount = usual + self.noisiness * (steadied_level - usual)
            return 1 + self.proportionality * (as_amount / self.typical_level - 1)

        divisor = np.sqrt(relative(size))
        exposure = np.maximum(relative(level), _LEAST_LEVEL) / divisor
        # A trait's shocks are in proportion to the level too.
        traits = block.unpenalized * exposure
        return replace(block, outcome=block.outcome / divisor, divisor=divisor, traits=traits)


def _sizes(levels: Levels, typical_level: float, block: Block, level: Floats) -> Floats:
    step = _root_mean_square_steps(untreated_outcomes(block, levels.window))
    return level + _FLOOR * typical_level + step


def _root_mean_square_steps(outcomes: Floats) -> Floats:
    steps = np.diff(outcomes, axis=0)
    lacking = np.isnan(steps)
    steps[lacking] = 0.0
    squares = np.einsum("tn,tn->n", steps, steps)
    return np.sqrt(ratio(squares, len(steps) - lacking.sum(0)))


class _LevelSums(NamedTuple):
    """Over the units in use, and their cells in the window."""

    n_units: int
    n_positive_levels: int
    log_levels: float  # of the positive ones
    levels: float
    level_squares: float
    steps: float
    levels_times_steps: float
    n_cells: int
    n_negative_cells: int
    volume: float  # Σ |outcome|
    negative_volume: float

    @property
    def proportionality(self) -> float:
        """Negative outcomes are refunds if they are few, or slight where noise grows with size."""
        seldom_negative = 1 - ramp(self.n_negative_cells / self.n_cells, *_NEGATIVE_CELLS)
        slightly_negative = 1 - ramp(self.negative_volume / self.volume, *_NEGATIVE_VOLUME)
        noise_grows = ramp(self._noise_elasticity, *_NOISE_ELASTICITY)
        return max(seldom_negative, slightly_negative * noise_grows)

    @property
    def _noise_elasticity(self) -> float:
        """The slope of step on level, times the mean level over the mean step."""
        mean_level = self.levels / self.n_units
        covariance = self.levels_times_steps - mean_level * self.steps
        variance = self.level_squares - mean_level * self.levels
        return float(ratio(np.array(covariance * self.levels), np.array(variance * self.steps)))


def _level_sums(levels: Levels, block: Block) -> _LevelSums:
    recent = untreated_outcomes(block, levels.window)
    level = levels.measure(block)
    step = _root_mean_square_steps(recent)
    positive = level[level > 0]
    negative = recent[recent < 0]
    return _LevelSums(
        n_units=int(np.count_nonzero(block.n_pre)),
        n_positive_levels=len(positive),
        log_levels=float(np.log(positive).sum()),
        levels=float(level.sum()),
        level_squares=float(level @ level),
        steps=float(step.sum()),
        levels_times_steps=float(level @ step),
        n_cells=int(np.count_nonzero(~np.isnan(recent))),
        n_negative_cells=len(negative),
        volume=float(np.nansum(np.abs(recent))),
        negative_volume=float(-negative.sum()),
    )


class _NoiseSums(NamedTuple):
    """Over the units in use. The regression makes Σ w · error = 0, with w = level / size."""

    n_units: int
    weights: float  # Σ w
    variances: float  # Σ var(level)
    covariances: float  # Σ cov(w, level)

    @property
    def bias_in_errors(self) -> float:
        """A lucky history raises both w and the baseline, so Σ error is Σ cov / mean w too high."""
        bias = self.covariances * self.n_units / self.weights
        return float(ratio(np.array(bias), np.sqrt(np.array(self.variances))))


def _noise_sums(levels: Levels, typical_level: float, block: Block) -> _NoiseSums:
    level = levels.measure(block)
    size = _sizes(levels, typical_level, block, level)
    # A window of one period has no step, so the next stands in.
    periods = slice(levels.window.start, max(levels.window.stop, 2))
    cell_variance = _root_mean_square_steps(untreated_outcomes(block, periods)) ** 2 / 2
    variance = cell_variance * (levels.recency @ levels.recency)
    return _NoiseSums(
        n_units=int(np.count_nonzero(block.n_pre)),
        weights=float((level / size).sum()),
        variances=float(variance.sum()),
        covariances=float(variance @ ((size - level) / size**2)),
    )
