"""The interval for a ratio of two estimates (Fieller, 1954): docs/method.md, "Returns".

It holds each r at which top − r · bottom is within its own margin of 0.
"""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, ratio


class Estimated(NamedTuple):
    """(G,) each. The margin of a known amount is 0."""

    value: Floats
    margin: Floats


class Ratio(NamedTuple):
    """(G,) each; NaN where the bottom is known to be 0."""

    value: Floats
    lower: Floats
    upper: Floats


def ratio_interval(top: Estimated, bottom: Estimated, correlation: float) -> Ratio:
    """It is unbounded where the bottom may be 0."""
    # The ends solve a r² − 2 b r + c = 0. b² − a c is written out so that no large terms cancel.
    shared = correlation * top.margin * bottom.margin
    a = bottom.value**2 - bottom.margin**2
    b = top.value * bottom.value - shared
    discriminant = (
        (top.margin * bottom.value) ** 2
        + (bottom.margin * top.value) ** 2
        - 2 * shared * top.value * bottom.value
        - (top.margin * bottom.margin) ** 2 * (1 - correlation**2)
    )
    reach = np.sqrt(discriminant.clip(min=0))
    is_unbounded = (a <= 0) & (bottom.margin > 0)
    return Ratio(
        value=ratio(top.value, bottom.value, otherwise=np.nan),
        lower=np.where(is_unbounded, -np.inf, ratio(b - reach, a, otherwise=np.nan)),
        upper=np.where(is_unbounded, np.inf, ratio(b + reach, a, otherwise=np.nan)),
    )
