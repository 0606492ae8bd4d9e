"""What cells and contrasts need to know of an inference mode.

An estimate's error has two parts. The controls' part is Σ_k P[i, k] · error[k, t]. The unit's own
part is a mixture of independent sources. A mode says what those errors and sources are.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from .arrays import Floats, Ints
from .blocks import Block, Blocks


class Sources(Protocol):
    """One cohort's own errors: own[t, i] = Σ_s mixture[t, s] scale[s, i] ξ[s, i].

    The mixture is (P, S), which on a long panel is too large to write out.
    """

    @property
    def scale(self) -> Floats:
        """(S, n)"""

    def mix(self, weights: "csr_array[np.float64]") -> Floats:
        """weights @ mixture"""

    def at(self, period: Ints, source: Ints) -> Floats:
        """mixture[period, source]"""


class BlockNoise(Protocol):
    """A mode's view of one block. P counts cohort j's treated periods."""

    @property
    def scores(self) -> Floats:
        """(K, r, n) rows of U^a."""

    @property
    def shared(self) -> Floats | None:
        """(T, n) the controls' errors, if own source s is that same cell's noise."""

    def own_variance(self, j: int, units: slice) -> Floats:
        """(P, n) variance of the own part of each cell."""

    def own_sources(self, j: int, units: slice) -> Sources: ...

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, Floats | float]]:
        """U^a[k] · error[k, t] for each family's m (cohort, period) pairs.

        It comes as two factors, (m r, n) and (n,), to save multiplying them out.
        """


class Noise(Protocol):
    @property
    def middle(self) -> Floats:
        """(K, T, r, r) the controls' part of a cell's variance is U^a[i] middle U^a[i]ᵀ."""

    @property
    def freedom(self) -> Floats:
        """(T,) degrees of freedom; infinite for normal intervals."""

    @property
    def clustered(self) -> bool:
        """Whether a control's errors in different periods are summed before they are squared."""

    def of(self, block: Block) -> BlockNoise: ...

    def across_periods(self, blocks: Blocks) -> Self:
        """The same mode, ready to give `own_sources`."""
