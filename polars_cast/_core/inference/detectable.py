"""The smallest effect that a test finds with some power, from backtests: docs/method.md, "Power".

A test finds δ if δ + its error > critical value × its standard error.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..blocks.arrays import Floats, ratio
from .critical import critical_value

# How many backtests' errors the standard errors are worth. It is a judgement: in
# `benchmarks/constants.py`, half or double moves the lift that `design` promises by under 1%.
_PRIOR_N_BACKTESTS = 4
_RANGE = 2.0  # standard errors on each side, of the effect's logarithm
_BISECTIONS = 50


class Detectable(NamedTuple):
    se: float  # of the effect, as the backtests' errors bear it out
    effect: float  # the smallest that is found with the power wanted
    lower: float  # the range of that effect
    upper: float

    def times(self, factor: float) -> "Detectable":
        return Detectable._make(factor * value for value in self)


@dataclass(frozen=True, kw_only=True)
class BacktestErrors:
    """(B,) each: what some backtests estimated, where the truth is 0, and their standard errors."""

    errors: Floats
    ses: Floats
    recency: Floats  # each one's weight
    n_independent: float  # how many backtests that do not overlap they are worth
    df: float

    def by_moments(self, level: float, power: float) -> Detectable:
        """For a few backtests of one set of units, the latest first."""
        # Errors often grow with time, so the test is not promised a smaller one than the latest.
        reported_se = max(self._typical_se, self.ses[0])
        actual_se = reported_se * self._inflation
        threshold = self._critical(level) * reported_se
        # The standard error that the test will report is uncertain too.
        spread = np.hypot(actual_se, threshold * self._se_variation)
        effect = threshold + self._critical(2 * power - 1) * spread
        return self._with_range(actual_se, effect, threshold)

    def by_mixture(self, level: float, power: float) -> Detectable:
        """For many backtests, whose standard errors are too skewed for moments to describe.

        The test is taken to report the standard error of one of them, drawn by its weight.
        """
        critical = self._critical(level)
        in_ses = critical + self._critical(2 * power - 1) * self._inflation
        low = in_ses * self.ses.min()
        high = in_ses * self.ses.max()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            chances = special.stdtr(self.df, (middle / self.ses - critical) / self._inflation)
            if np.average(chances, weights=self.recency) < power:
                low = middle
            else:
                high = middle
        return self._with_range(self._typical_se * self._inflation, high, high * critical / in_ses)

    @property
    def _typical_se(self) -> float:
        return float(np.sqrt(np.average(self.ses**2, weights=self.recency)))

    @property
    def _se_variation(self) -> float:
        """The standard errors' coefficient of variation."""
        if len(self.ses) == 1:
            return 0.0
        return float(ratio(self.ses.std(ddof=1), self.ses.mean()))

    @property
    def _evidence(self) -> float:
        return _PRIOR_N_BACKTESTS + self.n_independent

    @property
    def _inflation(self) -> float:
        """These units may be harder or easier to forecast than their standard error says."""
        mean_square = np.mean(ratio(self.errors, self.ses) ** 2)
        squares = _PRIOR_N_BACKTESTS + self.n_independent * mean_square
        return float(np.sqrt(squares / self._evidence))

    def _critical(self, level: float) -> float:
        return float(critical_value(level, np.array([self.df])).item())

    def _with_range(self, actual_se: float, effect: float, threshold: float) -> Detectable:
        """`threshold` is the part of the effect that comes from the reported standard error."""
        # The rest is known as well as a standard deviation is from so many errors.
        from_errors = (1 - threshold / effect) ** 2 / (2 * self._evidence) if effect else 0.0
        # The test's standard error will differ from the backtests' as they do from each other, and
        # by at least as much as its degrees of freedom imply.
        from_ses = max(np.log1p(self._se_variation**2), 1 / (2 * self.df))
        factor = np.exp(_RANGE * np.sqrt(from_errors + from_ses))
        return Detectable(
            se=float(actual_se),
            effect=float(effect),
            lower=float(effect / factor),
            upper=float(effect * factor),
        )
