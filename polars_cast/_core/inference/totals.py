"""The one way from contrasts to standard errors and intervals: docs/method.md, "Aggregates"."""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints
from .cells import TreatedCells
from .contrasts import Contrasts, Sums
from .critical import critical_value, joint_p_value, p_value, simultaneous_value
from .running import Running
from .variance import covariance, variances


class Totals(NamedTuple):
    """G contrasts Σ c · ite, before they are put on any scale."""

    sums: Sums
    se: Floats  # (G,)
    margin: Floats  # (G,) half the width of each interval
    covariance: Floats | None  # (G, G), if it was asked for

    @property
    def p_value(self) -> Floats:
        return p_value(self.sums.total, self.se, self.sums.df)

    @property
    def joint_p_value(self) -> float:
        """That all are 0. With several rows, it needs the covariance."""
        covariance = np.diag(self.se**2) if len(self.se) == 1 else self.covariance
        assert covariance is not None
        return joint_p_value(self.sums.total, covariance, self.sums.df.min())

    def take(self, rows: Ints) -> "Totals":
        return Totals(
            sums=Sums._make(field[rows] for field in self.sums),
            se=self.se[rows],
            margin=self.margin[rows],
            covariance=None if self.covariance is None else self.covariance[np.ix_(rows, rows)],
        )

    def with_simultaneous_band(self, level: float, seed: int) -> "Totals":
        """With intervals that all hold together. It needs the covariance."""
        if self.covariance is None or len(self.se) <= 1:
            return self
        critical = simultaneous_value(level, self.sums.df, self.covariance, seed)
        return self._replace(margin=critical * self.se)


def estimate_totals(
    cells: TreatedCells,
    contrasts: Contrasts,
    level: float,
    *,
    cumulative: bool = False,
    joint: bool = False,
) -> Totals:
    """`cumulative` adds to each contrast those before it, and `joint` asks for the covariance."""
    sums = contrasts.sums
    running = None
    if cumulative:
        running = Running.from_contrasts(contrasts)
        sums = Sums._make(running.totals(field) for field in sums)
    matrix = covariance(cells, contrasts, running) if joint else None
    variance = variances(cells, contrasts, running) if matrix is None else np.diag(matrix)
    se = np.sqrt(variance)
    return Totals(sums=sums, se=se, margin=critical_value(level, sums.df) * se, covariance=matrix)
