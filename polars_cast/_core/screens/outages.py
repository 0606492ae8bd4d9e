"""Find cells that are far from what their unit and their period predict.

An outage is a run of cells that falls abruptly towards zero. A jump is a run that lies very many
times the unit's noise away, in either direction.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..blocks.arrays import Bools, Floats, Ints, ratio
from ..blocks.block import Block
from .quantiles import column_median, column_quantile, overall_quantile
from .two_way import PeriodPattern

# An outage is below this share of what was expected. In GeoLift's tutorial data the outages lie
# below 0.07, and the deepest ordinary dips near 0.2.
OUTAGE_SHARE = 1 / 6
_OUTAGE_Z = 6.0  # and this many standard deviations down, which normal noise never is
_PERIOD_Z = 3.5  # or, in a period when units part more than usual, this many of that period's
# Where this share of the cells dip to between a half and a sixth, deeper dips are ordinary too, and
# both limits double. Without that, a fifth of noisy simulated panels are flagged.
_COMMON_DIPS = 0.015
# A larger panel holds rarer accidents, so the limits grow too, and double at the square of this.
_USUAL_CELLS = 5000
# A jump is this many times the size that one residual in fifty reaches: 30 standard deviations for
# normal noise, and more where lesser jumps are common.
_JUMP_MULTIPLE = 14.0
_JUMP_QUANTILE = 0.98
_LEAST_JUMP_Z = 20.0
# A first look passes over units whose largest step is under this many of their other steps. Under
# normal noise one unit in a hundred has more, and a fall to a tenth in 5% noise has 16.
_LARGE_STEP = 5.0

# The next six are judgements. benchmarks/dirty_files.py measures the screen as a whole.
_PRIOR_STEPS = 8  # a unit's noise is steadied by this many steps of the typical unit's
# A unit with more runs than this, and than one in so many periods, is often closed.
MANY_RUNS = 3
_PERIODS_PER_RUN = 15
_LONG_RUN = 3  # in such a unit, a run must be this many times as long as its median run
_TOP_SHARE = 0.2  # a unit's level is known if this share of its periods is free of outages
# A period is not taken to be much quieter than the rest, since few units can make it seem so.
_LEAST_SPREAD = 0.7

# A run of zeros is a closure, however noisy its unit, if it has less than this chance. Counts must
# also be large enough, or any that grow from nothing would have one.
_BY_CHANCE = 1e-7
_LEAST_CLOSURE_Z = 2.5

_LEAST_PERIODS = 5  # for two steps besides those into and out of a run
_MAD_TO_SD = 1.4826  # a normal variable's standard deviation over its median distance
_ROUNDING = 1e-9


class Verdict(NamedTuple):
    suspect: Bools  # (T, n)
    expected: Floats  # (T, n)


@dataclass(frozen=True)
class Outages:
    pattern: PeriodPattern
    step_spread: Floats  # (T − 1,) how far units part in each step, where the typical step has 1
    spread: Floats  # (T,) the same of their residuals, and at least 1
    typical_step: float  # the median unit's, as a share of its level if the pattern is proportional
    typical_residual: float  # likewise
    jump_z: float  # how many standard deviations make a jump
    strictness: float  # by which the limits on an outage are multiplied
    whole_numbers: bool  # whether the outcomes are, as counts would be

    @staticmethod
    def fit(untreated: Floats, n_panel_cells: int) -> "Outages":
        """`untreated` (T, n) has some units' outcomes, with NaN in the treated cells."""
        pattern = PeriodPattern.fit(untreated)
        adjusted = pattern.remove(untreated)
        level = column_median(adjusted)
        residual = adjusted - level
        if pattern.proportional:
            residual /= np.where(level == 0, np.nan, level)

        steps = np.abs(np.diff(residual, axis=0))
        step_spread, typical_step = _spread_by_period(steps)
        distance = np.abs(residual)
        spread, typical_residual = _spread_by_period(distance)
        spread = spread.clip(min=1)
        distance /= spread[:, None]
        noise = _MAD_TO_SD * np.maximum(column_median(distance), typical_residual)
        z = ratio(distance, noise, otherwise=np.nan)
        common_z = overall_quantile(z, _JUMP_QUANTILE)
        has_fraction = np.abs(untreated - untreated.round()) > 0  # false for NaN
        return Outages(
            pattern=pattern,
            step_spread=step_spread,
            spread=spread,
            typical_step=typical_step,
            typical_residual=typical_residual,
            jump_z=float(np.fmax(_JUMP_MULTIPLE * common_z, _LEAST_JUMP_Z)),
            strictness=_strictness(residual, n_panel_cells),
            whole_numbers=not has_fraction.any(),
        )

    def candidates(self, block: Block) -> Bools:
        """(n,) a quick first look: the units with one step far larger than their others."""
        n_periods, n_units = block.outcome.shape
        if n_periods < _LEAST_PERIODS:
            return np.zeros(n_units, dtype=bool)
        steps = self._steps(self.pattern.remove(block.outcome), block.n_pre)
        n_steps = np.full(n_units, n_periods - 1)
        total = steps.sum(axis=0)
        if np.isnan(total).any():
            n_steps = (~np.isnan(steps)).sum(axis=0)
            total = np.nansum(steps, axis=0)
        largest = np.fmax.reduce(steps)
        # A run has two large steps, one in and one out, unless it is at an end.
        others = (total - 2 * largest) / np.maximum(n_steps - 2, 1)
        return np.asarray(largest > _LARGE_STEP * others)

    def judge(self, block: Block) -> Verdict:
        """Which cells are jumps or outages, and what was expected of every cell."""
        adjusted = self.pattern.remove(block.outcome)
        untreated = block.untreated()
        # A closure may leave too few other cells for any quantile to find.
        closed = _closures(block)
        level = self._level(np.where(untreated & ~closed, adjusted, np.nan))
        treated_level = self._level(np.where(untreated, np.nan, adjusted))
        levels = np.where(untreated, level, treated_level)
        # Treatment may do anything, so a treated cell must be low against both of its levels.
        nearer_zero = np.where(np.abs(treated_level) < np.abs(level), treated_level, level)
        reference = np.where(untreated, level, nearer_zero)

        distance = np.abs(adjusted - reference)
        scale = np.abs(level) if self.pattern.proportional else np.ones(len(level))
        least_noise = self._least_noise(reference)

        far = self._jump_cells(distance, untreated, scale=scale, least_noise=least_noise)
        suspect = _abrupt_and_rare(far, adjusted, distance)

        if self.pattern.proportional:
            share = ratio(adjusted, reference, otherwise=1.0)
            changes_sign = (share < 0).any(axis=0)  # zero is no floor for a unit that goes past it
            low = (share < OUTAGE_SHARE) & ~changes_sign
            steps = self._steps(adjusted, block.n_pre)
            low &= distance > self._least_fall(steps, low, scale=scale, least_noise=least_noise)
            low |= closed & (distance > _LEAST_CLOSURE_Z * least_noise)
            suspect |= _abrupt_and_rare(low, adjusted, distance)
        return Verdict(suspect=suspect, expected=self.pattern.restore(levels))

    def judge_later(self, history: Floats, later: Floats, pattern_values: Floats) -> Verdict:
        """Of outcomes (P, n) that follow the `history` (T, n) that this was fitted to.

        No later period is looked at, so a run cannot be told from a slide. A unit is spared if its
        history had such cells by habit.
        """
        past = self.pattern.remove(history)
        level = self._level(past)
        scale = np.abs(level) if self.pattern.proportional else np.ones(len(level))
        past_distance = np.abs(past - level)
        noise = steadied(past_distance, self.typical_residual * scale)

        pattern = replace(self.pattern, values=pattern_values)
        adjusted = pattern.remove(later)
        distance = np.abs(adjusted - level)
        levels = np.broadcast_to(level, later.shape)
        noise = np.maximum(noise, replace(self, pattern=pattern)._least_noise(levels))
        suspect = (distance > self.jump_z * noise) & (column_median(past_distance) > 0)
        if pattern.proportional:
            has_habit = (ratio(past, level, otherwise=1.0) < OUTAGE_SHARE).any(axis=0)
            is_low = (ratio(adjusted, level, otherwise=1.0) < OUTAGE_SHARE) & ~has_habit
            suspect |= is_low & (distance > _OUTAGE_Z * self.strictness * noise)
        return Verdict(suspect=suspect, expected=pattern.restore(levels))

    def _jump_cells(
        self, distance: Floats, untreated: Bools, *, scale: Floats, least_noise: Floats
    ) -> Bools:
        """(T, n) the untreated cells whose distance (T, n) is far beyond their unit's noise."""
        period_spread = self.spread[:, None]
        own_distance = np.where(untreated, distance / period_spread, np.nan)
        noise = steadied(own_distance, self.typical_residual * scale) * period_spread
        beyond_noise = distance > self.jump_z * np.maximum(noise, least_noise)
        # A unit that seldom moves shows no noise to go by.
        moves = column_median(own_distance) > 0
        return np.asarray(untreated & beyond_noise & moves)

    def _least_fall(
        self, steps: Floats, low: Bools, *, scale: Floats, least_noise: Floats
    ) -> Floats:
        """(T, n) how far a low cell must fall to be an outage, by the steps between other cells."""
        touches_low = low[1:] | low[:-1]
        sound_steps = np.where(touches_low, np.nan, steps)
        step_noise = steadied(sound_steps, self.typical_step * scale)
        noise = step_noise / np.sqrt(2)  # a step has the noise of two cells
        least_z = np.maximum(_OUTAGE_Z, _PERIOD_Z * self.spread[:, None])
        least_z *= self.strictness
        return np.asarray(least_z * np.maximum(noise, least_noise))

    def _steps(self, adjusted: Floats, n_pre: Ints) -> Floats:
        """(T − 1, n) each cell's distance from the last one seen. Adoption is no step."""
        steps = adjusted[1:] - adjusted[:-1]
        if np.isnan(steps.sum()):
            steps = adjusted[1:] - _carried_forward(adjusted)[:-1]
        np.abs(steps, out=steps)
        steps *= 1 / self.step_spread[:, None]
        treated = np.flatnonzero((n_pre > 0) & (n_pre < len(adjusted)))
        steps[n_pre[treated] - 1, treated] = 0
        return steps

    def _level(self, adjusted: Floats) -> Floats:
        """(n,) the median, leaving aside an outage even if it lasts most of the time."""
        if not self.pattern.proportional:
            return column_median(adjusted)
        magnitude = np.abs(adjusted)
        high = -column_quantile(-magnitude, _TOP_SHARE)
        sound = magnitude >= OUTAGE_SHARE * high
        return column_median(np.where(sound, adjusted, np.nan))

    def _least_noise(self, level: Floats) -> Floats:
        """(T, n) counts vary at least as Poisson's do, and other numbers by their rounding."""
        expected = np.abs(self.pattern.restore(level))
        least = np.sqrt(np.maximum(expected, 1)) if self.whole_numbers else _ROUNDING * expected
        return self.pattern.remove(least) if self.pattern.proportional else least


def _strictness(residual: Floats, n_panel_cells: int) -> float:
    """From 1 to 2: more if the panel is large, or if dips are common in its residuals (T, n)."""
    dips = (residual < -1 / 2) & (residual > OUTAGE_SHARE - 1)
    n_cells = np.count_nonzero(~np.isnan(residual))
    if np.count_nonzero(dips) > _COMMON_DIPS * n_cells:
        return 2.0
    by_size = np.log(n_panel_cells + 1) / np.log(_USUAL_CELLS)
    return float(np.clip(by_size, 1, 2))


def _spread_by_period(distance: Floats) -> tuple[Floats, float]:
    """Each period's median of distances (P, n) over that of all periods; and the latter."""
    by_period = column_median(distance.T)
    typical = overall_quantile(by_period, 0.5)
    if not typical > 0:
        return np.ones(len(distance)), 0.0
    return np.fmax(by_period / typical, _LEAST_SPREAD), typical


def steadied(distance: Floats, typical: Floats) -> Floats:
    """(n,) a standard deviation from distances (P, n). A few can understate it by chance."""
    count = (~np.isnan(distance)).sum(axis=0)
    own = np.nan_to_num(column_median(distance))
    blended = (count * own + _PRIOR_STEPS * typical) / (count + _PRIOR_STEPS)
    return np.asarray(_MAD_TO_SD * np.maximum(own, blended))


def _carried_forward(values: Floats) -> Floats:
    """(T, n) with each NaN replaced by the last number before it, if there is one."""
    period = np.arange(len(values))[:, None]
    period_if_present = np.where(np.isnan(values), 0, period)
    last_seen = np.maximum.accumulate(period_if_present, axis=0)
    return np.take_along_axis(values, last_seen, axis=0)


def runs_of(flagged: Bools) -> tuple[Ints, Ints]:
    """Where each run of flags (P,) begins, and one past where it ends."""
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False))
    return edges[::2], edges[1::2]


def _closures(block: Block) -> Bools:
    """(T, n) the untreated cells in each unit's longest run of zeros, if that is beyond chance.

    If m of n outcomes are not 0, r zeros in a row have the chance (m + 1) C(n − r, m) / C(n, m).
    """
    is_zero: Bools = (block.outcome == 0) & block.untreated()
    if not is_zero.any():
        return is_zero
    is_active = np.abs(block.outcome) > 0
    n_zeros_so_far = is_zero.cumsum(axis=0)
    before_run = np.maximum.accumulate(np.where(is_active, n_zeros_so_far, 0), axis=0)
    run_so_far = n_zeros_so_far - before_run
    last = run_so_far.argmax(axis=0)
    length = run_so_far.max(axis=0)

    n_active = is_active.sum(axis=0)
    n_seen = n_active + n_zeros_so_far[-1]
    log_chance = np.log(n_active + 1) + gammaln(n_seen - length + 1) - gammaln(n_seen + 1)
    log_chance += gammaln(n_seen - n_active + 1) - gammaln(n_seen - n_active - length + 1)
    # An outcome that was always 0 until adoption may be wholly the treatment's doing.
    has_history = (is_active & block.untreated()).any(axis=0)
    is_unlikely = (log_chance < np.log(_BY_CHANCE)) & has_history
    in_run = before_run == before_run[last, np.arange(len(last))]
    return np.asarray(is_zero & in_run & is_unlikely)


def _abrupt_and_rare(flagged: Bools, adjusted: Floats, distance: Floats) -> Bools:
    """(T, n) the runs of flagged cells that are neither a slow slide nor a habit of their unit."""
    kept = np.zeros_like(flagged)
    for unit in np.flatnonzero(flagged.any(axis=0)):
        periods = np.flatnonzero(~np.isnan(adjusted[:, unit]))
        first, end = runs_of(flagged[periods, unit])  # as positions in `periods`
        wanted = _is_abrupt(adjusted[periods, unit], distance[periods, unit], first=first, end=end)
        often_closed = len(first) > max(MANY_RUNS, len(periods) / _PERIODS_PER_RUN)
        if often_closed:
            lengths = end - first
            wanted &= lengths > _LONG_RUN * np.median(lengths)
        for low, high in zip(first[wanted], end[wanted], strict=True):
            kept[periods[low:high], unit] = True
    return kept


def _is_abrupt(values: Floats, depth: Floats, *, first: Ints, end: Ints) -> Bools:
    """(r,) whether each of a unit's runs is entered or left by half of its depth in two periods.

    One period would be too few, since a feed may fail at midday.
    """
    last = end - 1
    lags = np.array([[1], [2]])
    before = values[(first - lags).clip(min=0)]  # (2, r)
    after = values[(last + lags).clip(max=len(values) - 1)]
    step_in = np.abs(values[first] - before).max(axis=0)
    step_out = np.abs(values[last] - after).max(axis=0)
    return np.asarray((step_in > depth[first] / 2) | (step_out > depth[last] / 2))
