"""Running contrasts: each is its own group's, plus all before it in the same split."""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints
from .contrasts import Contrasts


class Running(NamedTuple):
    steps: list[tuple[Ints, Ints]]  # position by position: some groups, and the one before each

    @staticmethod
    def of(contrasts: Contrasts) -> "Running":
        order = np.argsort(contrasts.split, kind="stable")
        follows = np.flatnonzero(np.diff(contrasts.split[order]) == 0)
        previous = np.full(len(contrasts), -1)
        previous[order[follows + 1]] = order[follows]
        later = np.flatnonzero(previous >= 0)
        steps = np.split(later, np.flatnonzero(np.diff(contrasts.position[later])) + 1)
        return Running([(groups, previous[groups]) for groups in steps])

    def totals(self, values: Floats) -> Floats:
        """(G, …) → (G, …). It is linear, so it serves sums and their errors' terms alike."""
        values = values.copy()
        for groups, before in self.steps:
            values[groups] += values[before]
        return values
