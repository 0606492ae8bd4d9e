"""What a cell's unit and its period predict of it, by medians, so that bad cells do not bend it.

expected[t, i] = level[i] × factor[t]    if the outcomes keep one sign, as sales do
expected[t, i] = level[i] + effect[t]    otherwise
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Floats
from .quantiles import column_median

# The other sign may have this share of the cells, or of their volume. It is a judgement: a few
# refunds do not make sales a signed quantity, and nor do many small ones.
_OTHER_SIGN = 0.01
_LEAST_UNITS = 3  # for a median to outvote one bad cell


@dataclass(frozen=True)
class PeriodPattern:
    proportional: bool
    values: Floats  # (T,) the factors or the effects; NaN where too few units show them

    @staticmethod
    def fit(untreated: Floats) -> "PeriodPattern":
        """From outcomes (T, n), with NaN in the cells that do not count."""
        proportional = any(negative_share(sign * untreated) <= _OTHER_SIGN for sign in (1, -1))
        values = _period_values(untreated, column_median(untreated), proportional=proportional)
        return PeriodPattern(proportional=proportional, values=values)

    def of_later_periods(self, history: Floats, later: Floats) -> Floats:
        """(P,) the values for outcomes (P, n), each from its own period and the history (T, n)."""
        return _period_values(later, column_median(history), proportional=self.proportional)

    def remove(self, outcome: Floats) -> Floats:
        """(T, n) each cell as a measure of its unit's level."""
        if self.proportional:
            return outcome * (1 / self.values[:, None])
        return outcome - self.values[:, None]

    def restore(self, level: Floats) -> Floats:
        """(T, n) the expected outcomes, from levels (T, n). A period with no pattern is typical."""
        if self.proportional:
            return level * np.nan_to_num(self.values, nan=1.0)[:, None]
        return level + np.nan_to_num(self.values)[:, None]


def _period_values(untreated: Floats, level: Floats, *, proportional: bool) -> Floats:
    if proportional:
        relative = untreated / np.where(level == 0, np.nan, level)
    else:
        relative = untreated - level
    values = column_median(relative.T)
    n_units = (~np.isnan(relative)).sum(axis=1)
    values[n_units < _LEAST_UNITS] = np.nan
    if proportional:
        values[values <= 0] = np.nan  # most units are closed, so none is out of line
    return values


def negative_share(outcome: Floats) -> float:
    """Of the outcomes that are not 0: by count or by volume, whichever is less."""
    negative = outcome[outcome < 0]
    if not len(negative):
        return 0.0
    by_count = len(negative) / np.count_nonzero(np.abs(outcome) > 0)
    by_volume = -negative.sum() / np.nansum(np.abs(outcome))
    return float(min(by_count, by_volume))
