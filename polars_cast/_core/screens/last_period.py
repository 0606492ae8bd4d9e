"""Find a last period that is only partly loaded, in some units or in all.

    fall[t, i] = outcome[t, i] / what the unit's own past and the period's other units predict

A partial load may be far too shallow for an outage, so it is judged against the worst falls that
the panel's earlier periods showed. An effect is told from it by lasting, or by reaching most of the
treated units at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, ratio
from ..blocks.block import Block
from .outages import OUTAGE_SHARE, Verdict, runs_of, steadied
from .quantiles import column_median, column_quantile, overall_quantile

# These are judgements. `benchmarks/dirty_files.py` measures what they find, and their false alarms.
_MOST_LOADED = 0.8  # a shallower fall is not reported
_LEAST_Z = 4.5
_RARE = 0.95  # the quantile of earlier periods' worst falls that a fall must pass,
_MARGIN = 1.1  # by this factor,
_SHORT_HISTORY = 8  # plus this over the count of those periods
_USUAL_UNITS = 100  # more hold rarer accidents, so the limit doubles at the square of this
_RARE_OUTAGES = 0.01  # of the cells; where more are near 0, that is ordinary
_WINDOW = 56  # earlier periods that show the noise,
_LEAST_WINDOW = 8  # and the fewest that will do
_CYCLES = 3  # back, whose median predicts a cell
_AS_USUAL = 0.9  # a share of the prediction from which a unit counts as fully loaded
_UPPER_UNITS = 0.9  # the quantile at which to look for such units, if most are not
_DEEPEST_EFFECT = 0.5  # that may reach most treated units at once, after their first period
_DEEPEST_SHARED = 0.55  # a fall of all units that passes, though no recent period had one
_LEAST_UNITS = 3  # for a median to outvote one
_LEAST_ACTIVE = 10  # units that are usually not 0, so that all being 0 is no chance


@dataclass(frozen=True)
class EmptyEnd:
    """The panel ends in periods of nothing but zeros, and never had so many in a row before."""

    first: int

    @staticmethod
    def find(period_sums: Floats, outcome: Floats) -> "EmptyEnd | None":
        """From the whole panel's sums (T,), and some units' outcomes (T, n)."""
        if period_sums[-1]:
            return None
        n_active = np.count_nonzero(np.abs(outcome) > 0, axis=1)
        has_zeros = (outcome == 0).any(axis=1)
        first, end = runs_of((period_sums == 0) & (n_active == 0) & has_zeros)
        lengths = end - first
        if not len(end) or end[-1] < len(outcome) or not first[-1]:
            return None
        expected_active = np.median(n_active[: first[-1]]) * lengths[-1]
        is_clear = expected_active >= min(_LEAST_ACTIVE, outcome.shape[1])
        is_new = lengths[-1] > lengths[:-1].max(initial=0)
        return EmptyEnd(first=int(first[-1])) if is_clear and is_new else None

    def candidates(self, block: Block) -> Bools:
        return np.asarray((block.outcome[self.first :] == 0).any(axis=0))

    def judge(self, block: Block) -> Verdict:
        suspect = block.outcome == 0
        suspect[: self.first] = False
        recent = column_median(block.outcome[: self.first][-_WINDOW:])
        return Verdict(suspect=suspect, expected=np.broadcast_to(recent, suspect.shape))


class _Periods(NamedTuple):
    """(P,) what the untreated units share in each of the last periods."""

    factor: Floats  # their outcomes over their own predictions
    spread: Floats  # how far they part, where the typical period has 1


class _Falls(NamedTuple):
    """(P, n)"""

    share: Floats  # of what was expected
    z: Floats  # its distance below 1, in standard deviations
    expected: Floats


@dataclass(frozen=True)
class _Yardstick:
    lag: int  # the length of the cycle that predicts best, or 1
    periods: _Periods
    typical_error: float  # the median cell's distance from its prediction, as a share of that
    whole_numbers: bool

    def falls(self, outcome: Floats, n_pre: Ints) -> _Falls:
        """Of the last P periods of the outcomes (T, n)."""
        n_periods = len(self.periods.factor)
        expected = _predictions(outcome, self.lag, n_periods) * self.periods.factor[:, None]
        relative = ratio(outcome[-n_periods:], expected, otherwise=np.nan)

        # A fall that began earlier is an effect, or a change of level. Two days may be short of
        # rows together, so the better of the last two counts, unless treatment began between them.
        previous = _lagged(relative, 1)
        period = np.arange(len(outcome))[-n_periods:, None]
        before = np.where(period == n_pre + 1, previous, np.fmax(previous, _lagged(relative, 2)))
        share = ratio(relative, np.fmin(before, 1), otherwise=np.nan)

        typical = np.full(len(n_pre), self.typical_error)
        noise = steadied(np.abs(relative[:-1] - 1), typical) * self.periods.spread[:, None]
        if self.whole_numbers:  # counts vary at least as Poisson's do, and so does their prediction
            poisson = ratio(np.array(1 + 1 / _CYCLES), np.abs(expected), otherwise=np.inf)
            noise = np.fmax(noise, np.sqrt(poisson))
        # On the scale of square roots, a count's chance dips are no longer than its peaks.
        z = ratio(2 * (1 - np.sqrt(share.clip(min=OUTAGE_SHARE))), noise)
        return _Falls(share=share, z=z, expected=expected)


@dataclass(frozen=True)
class PartialLoad:
    yardstick: _Yardstick
    least_z: float
    # Whether most units fall together, among those that adopt in the last period, and before it.
    new_adopters_fall: bool
    earlier_adopters_fall: bool

    @staticmethod
    def fit(
        outcome: Floats,
        n_pre: Ints,
        *,
        cycles: tuple[int, ...],
        n_panel_units: int,
        whole_numbers: bool,
    ) -> "PartialLoad | None":
        """From some units' outcomes (T, n), which keep one sign. None if they are too few."""
        if len(outcome) <= _LEAST_WINDOW + 2 or len(n_pre) < _LEAST_UNITS:
            return None
        yardstick = _fit_yardstick(outcome, n_pre, cycles, whole_numbers=whole_numbers)
        falls = yardstick.falls(outcome, n_pre)
        period = np.arange(len(outcome))[-len(falls.z) :, None]
        is_ordinary = period < n_pre
        outages = is_ordinary & (falls.share < OUTAGE_SHARE)
        if outages.mean() < _RARE_OUTAGES:  # which would otherwise hide any lesser fall
            is_ordinary &= ~outages
        earlier_z = np.where(is_ordinary, falls.z, np.nan)[:-1]
        rare_z = overall_quantile(np.fmax.reduce(earlier_z, axis=1), _RARE)
        margin = _MARGIN + _SHORT_HISTORY / len(earlier_z)
        by_size = max(np.log(n_panel_units) / np.log(_USUAL_UNITS), 1)

        least_z = float(by_size * np.fmax(_LEAST_Z, margin * rare_z))

        last = len(outcome) - 1
        new_adopters = overall_quantile(falls.share[-1, n_pre == last], 0.5)
        earlier_shares = falls.share[-1, n_pre < last]
        # The upper median, so that the fall is of over half of them.
        earlier_adopters = -overall_quantile(-earlier_shares, 0.5)
        controls_fall = (falls.z[-1, n_pre > last] > least_z).any()
        return PartialLoad(
            yardstick=yardstick,
            least_z=least_z,
            new_adopters_fall=new_adopters < _AS_USUAL,
            earlier_adopters_fall=(
                len(earlier_shares) >= _LEAST_UNITS
                and _DEEPEST_EFFECT <= earlier_adopters < _AS_USUAL
                and not controls_fall
            ),
        )

    def candidates(self, block: Block) -> Bools:
        """(n,) a quick first look: the units whose last outcome is low, and for no known reason."""
        lag = self.yardstick.lag
        last = len(block.outcome) - 1
        # An effect need not rise with the market, so a treated cell is not expected to.
        factor = self.yardstick.periods.factor[-1]
        factor = np.where(block.n_pre > last, factor, min(factor, 1.0))
        low = np.ones(len(block.n_pre), dtype=bool)
        # Against the cycles before those too, or the end of a peak would count.
        for n_back in 0, _CYCLES * lag:
            past = block.outcome[: max(len(block.outcome) - n_back, 1)]
            (prediction,) = _predictions(past, lag, n_periods=1)
            share = ratio(block.outcome[-1], prediction * factor, otherwise=1.0)
            low &= ~(share >= _MOST_LOADED)
        if self.new_adopters_fall:
            low &= block.n_pre != last
        if self.earlier_adopters_fall:
            low &= block.n_pre >= last
        off = block.off(slice(-3, None))
        has_just_switched = off.any(axis=0) & ~off.all(axis=0)
        return np.asarray(low & ~has_just_switched)

    def judge(self, block: Block) -> Verdict:
        falls = self.yardstick.falls(block.outcome, block.n_pre)
        is_deep = (falls.share[-1] < _MOST_LOADED) & (falls.z[-1] > self.least_z)
        is_deep &= falls.share[-1] >= 0  # no lack of rows changes a sign
        suspect = np.zeros(block.outcome.shape, dtype=bool)
        suspect[-1] = self.candidates(block) & is_deep
        return Verdict(suspect=suspect, expected=np.broadcast_to(falls.expected[-1], suspect.shape))


def _fit_yardstick(
    outcome: Floats, n_pre: Ints, cycles: tuple[int, ...], *, whole_numbers: bool
) -> _Yardstick:
    """Under the lag that predicts best, among those that the history is long enough for."""
    lags = [1, *(cycle for cycle in cycles if 2 * cycle + _LEAST_WINDOW < len(outcome))]
    yardsticks = [_yardstick_at(lag, outcome, n_pre, whole_numbers=whole_numbers) for lag in lags]
    return min(yardsticks, key=lambda each: np.nan_to_num(each.error, nan=np.inf)).yardstick


class _Trial(NamedTuple):
    yardstick: _Yardstick
    error: float  # the mean distance of an untreated cell from its prediction, capped at 1


def _yardstick_at(lag: int, outcome: Floats, n_pre: Ints, *, whole_numbers: bool) -> _Trial:
    n_periods = min(len(outcome) - 2 * lag, _WINDOW)
    predictions = _predictions(outcome, lag, n_periods)
    relative = ratio(outcome[-n_periods:], predictions, otherwise=np.nan)
    period = np.arange(len(outcome))[-n_periods:, None]
    untreated = np.where(period < n_pre, relative, np.nan)
    median = column_median(untreated.T)
    median[((~np.isnan(untreated)).sum(axis=1) < _LEAST_UNITS) | (median <= 0)] = np.nan
    distance = np.abs(untreated / median[:, None] - 1)
    by_period = column_median(distance.T)
    typical = overall_quantile(by_period, 0.5)
    spread = np.fmax(ratio(by_period, np.array(typical)), 1)

    # If most units are short of rows, their median is too. Then those that are as usual count.
    settled = np.where(period == n_pre, np.nan, relative)
    upper = column_quantile(settled.T, _UPPER_UNITS)
    most_fall = (upper >= _AS_USUAL) & (median < _MOST_LOADED * np.fmin(upper, 1))
    is_steady = overall_quantile(median[:-1], 1 - _RARE) >= _MOST_LOADED
    most_fall &= is_steady  # or else such a fall is ordinary
    periods = _Periods(
        factor=np.where(most_fall, np.fmin(upper, 1), median),
        spread=np.where(most_fall, 1.0, spread),
    )
    # A file that was cut short is short in every unit. No unit then shows what is usual.
    if median[-1] < _DEEPEST_SHARED and not (median[:-1] < _MOST_LOADED).any():
        periods.factor[-1] = periods.spread[-1] = 1.0
    errors = np.minimum(np.abs(untreated[:-1] - 1), 1)
    return _Trial(
        yardstick=_Yardstick(
            lag=lag, periods=periods, typical_error=typical, whole_numbers=whole_numbers
        ),
        error=float(ratio(np.nansum(errors), np.sum(~np.isnan(errors)), otherwise=np.nan)),
    )


def _predictions(outcome: Floats, lag: int, n_periods: int) -> Floats:
    """(P, n) for the last P periods, the median of the outcomes one, two and three lags earlier."""
    recent = outcome[-n_periods - _CYCLES * lag :]
    first, second, third = (_lagged(recent, k * lag)[-n_periods:] for k in (1, 2, 3))
    return np.fmax(np.fmin(first, second), np.fmin(np.fmax(first, second), third))


def _lagged(values: Floats, lag: int) -> Floats:
    earlier = np.full(values.shape, np.nan)
    earlier[lag:] = values[:-lag]
    return earlier
