"""From contrasts' totals to effects and intervals: as they are, as means, or as lifts.

A `margin` (G,) is half the width of a total's interval. See docs/method.md, "Aggregates".
"""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, ratio
from .contrasts import Sums

# The least |Σ counterfactual| / Σ |counterfactual| that has a lift. It is below 1, by judgement,
# because a few stray counterfactuals below 0 do net sales no harm.
_ONE_SIGN = 0.9
LARGEST_LOGARITHM = 50.0  # e⁵⁰ is 5 × 10²¹, beyond any count or sum of money


class Scaled(NamedTuple):
    """(G,) each; NaN where there is no such effect."""

    effect: Floats
    lower: Floats
    upper: Floats
    gain: Floats  # the effect's error for each unit of error in the total


def divided(sums: Sums, margin: Floats, divisor: Floats) -> Scaled:
    """total / divisor."""
    gain = ratio(np.ones(1), divisor, otherwise=np.nan)
    effect = ratio(sums.total, divisor, otherwise=np.nan)
    half_width = margin * np.abs(gain)
    return Scaled(effect=effect, lower=effect - half_width, upper=effect + half_width, gain=gain)


def lift(sums: Sums, margin: Floats) -> Scaled:
    """total / |counterfactual|, which has the effect's sign.

    What was observed is known, so the ends of the counterfactual's interval give those of the
    lift's, exactly. The gain is the derivative of total / |observed − total|.
    """
    counterfactual = np.where(has_lift(sums, margin), sums.counterfactual, np.nan)
    at_lower_total = (sums.total - margin) / np.abs(counterfactual + margin)
    at_upper_total = (sums.total + margin) / np.abs(counterfactual - margin)
    observed = sums.total + counterfactual
    return Scaled(
        effect=sums.total / np.abs(counterfactual),
        lower=np.minimum(at_lower_total, at_upper_total),
        upper=np.maximum(at_lower_total, at_upper_total),
        gain=np.sign(counterfactual) * observed / counterfactual**2,
    )


def logged_lift(sums: Sums, margin: Floats) -> Scaled:
    """exp(weighted mean effect) − 1, for an outcome that is a natural logarithm."""
    weight = np.where(could_be_logged(sums), sums.weight, np.nan)
    mean = divided(sums, margin, weight)
    with np.errstate(over="ignore"):  # an interval that says nothing may end at infinity
        return Scaled(
            effect=np.expm1(mean.effect),
            lower=np.expm1(mean.lower),
            upper=np.expm1(mean.upper),
            gain=np.exp(mean.effect) * mean.gain,
        )


def could_be_logged(sums: Sums) -> Bools:
    """Whether the mean outcome, with and without treatment, is small enough for a logarithm."""
    observed = sums.counterfactual + sums.total
    largest = np.maximum(sums.gross, np.abs(observed))
    return np.asarray(largest <= LARGEST_LOGARITHM * sums.magnitude)


def has_lift(sums: Sums, margin: Floats) -> Bools:
    """Whether the counterfactual is clearly of one sign, as a lift's divisor must be."""
    return np.asarray(keeps_its_sign(sums) & (np.abs(sums.counterfactual) > margin))


def keeps_its_sign(sums: Sums) -> Bools:
    """Whether the cells' counterfactuals hardly cancel in their sum."""
    return np.asarray(np.abs(sums.counterfactual) >= _ONE_SIGN * sums.gross)
