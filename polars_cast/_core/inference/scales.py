"""From contrasts' totals to effects and intervals: as they are, as means, or as lifts."""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, ratio
from .contrasts import Sums

_ONE_SIGN = 0.9  # |Σ| over Σ | |: a few stray counterfactuals below 0 do a count no harm


class Scaled(NamedTuple):
    """(G,) each; NaN where there is no such effect."""

    effect: Floats
    lower: Floats
    upper: Floats
    gain: Floats  # the effect's error for each unit of error in the total


def divided(sums: Sums, margin: Floats, divisor: Floats) -> Scaled:
    gain = ratio(np.ones(1), divisor, np.nan)
    effect = ratio(sums.total, divisor, np.nan)
    return Scaled(effect, effect - margin * np.abs(gain), effect + margin * np.abs(gain), gain)


def lift(sums: Sums, margin: Floats) -> Scaled:
    """observed / counterfactual − 1. What was observed is known, so the ends of the
    counterfactual's interval give those of the lift's, exactly.
    """
    base = np.where(has_lift(sums, margin), sums.base, np.nan)
    ends = (sums.total - margin) / (base + margin), (sums.total + margin) / (base - margin)
    lower, upper = np.sort(ends, axis=0)
    return Scaled(sums.total / base, lower, upper, (sums.total + base) / base**2)


def has_lift(sums: Sums, margin: Floats) -> Bools:
    return np.asarray(keeps_its_sign(sums) & (np.abs(sums.base) > margin))


def keeps_its_sign(sums: Sums) -> Bools:
    return np.asarray(np.abs(sums.base) >= _ONE_SIGN * sums.gross)
