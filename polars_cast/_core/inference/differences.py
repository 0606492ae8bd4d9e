"""Differences between effects, by the delta method: docs/method.md, "Differences between groups".

To first order, effect a less effect b is itself a contrast, with c = gain[a] c[a] − gain[b] c[b].
"""

import numpy as np

from ..blocks.arrays import Floats, Ints
from .contrasts import Sums
from .critical import critical_value
from .totals import Totals


def differences(
    totals: Totals, *, effect: Floats, gain: Floats, rows: Ints, references: Ints, level: float
) -> Totals:
    """Each of `rows` (D,) less its one of `references` (D,), which shares no cell with it.

    `effect` and `gain` (G,) put the `totals` on a scale, and the result is on that scale already.
    """
    assert totals.covariance is not None

    def subtracted(values: Floats) -> Floats:
        return values[rows] - values[references]

    def added(values: Floats) -> Floats:
        return values[rows] + values[references]

    apart = totals.sums
    sums = Sums(
        n_cells=added(apart.n_cells),
        weight=subtracted(gain * apart.weight),
        magnitude=added(np.abs(gain) * apart.magnitude),
        total=subtracted(effect),
        counterfactual=subtracted(gain * apart.counterfactual),
        gross=added(np.abs(gain) * apart.gross),
        own_variance=added(gain**2 * apart.own_variance),
        weight_over_df=added(np.abs(gain) * apart.weight_over_df),
    )
    of_effects = np.outer(gain, gain) * totals.covariance  # (G, G)
    covariance = subtracted(subtracted(of_effects).T)  # (D, D)
    se = np.sqrt(np.diag(covariance).clip(min=0))
    margin = critical_value(level, sums.df) * se
    return Totals(sums=sums, se=se, margin=margin, covariance=covariance)
