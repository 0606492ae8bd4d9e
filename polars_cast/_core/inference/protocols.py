"""What cells and contrasts need to know of a mode of inference.

An estimate's error has two parts. The controls' part is Σ_k P[i, k] · error[k, t]. The unit's own
part is a mixture of independent sources. A mode says what those errors and sources are.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy.sparse import csr_array

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block, Blocks
from ..blocks.pairs import PairMatrices
from ..predictor import Projection
from .from_model import SharedErrors


class VarianceEstimator(Protocol):
    """A mode of inference, fitted to one panel: docs/method.md, "Variances"."""

    @property
    def coef_cov(self) -> PairMatrices:
        """The sandwich. The controls' part of a cell's variance is x coef_cov xᵀ."""

    @property
    def df(self) -> Floats:
        """(T,) degrees of freedom; infinite for normal intervals."""

    @property
    def sums_over_periods(self) -> bool:
        """Whether a control's errors are summed over periods before they are squared."""

    @property
    def clusters(self) -> "ClusterErrors | None": ...

    @property
    def shared(self) -> SharedErrors | None:
        """If a model gives the error that cells share, which then replaces the controls' part."""

    def for_block(self, block: Block) -> "BlockErrors": ...

    def across_periods(self, blocks: Blocks) -> Self:
        """The same mode, ready to give `own_sources`. This may cost a pass over the blocks."""


class BlockErrors(Protocol):
    """A mode's errors for one block. Its methods take cohort j, and that cohort's `units`.

    A treated unit's own errors are in the user's terms, and a control's in those of its block.
    """

    @property
    def projection(self) -> Projection: ...

    @property
    def shared(self) -> Floats:
        """(T, n) the controls' errors, unless `sums_over_periods`. Own source s is that cell's."""

    def own_variance(self, j: int, units: slice) -> Floats:
        """(P, n) the variance of the own part of each cell."""

    def own_sources(self, j: int, units: slice) -> "Sources":
        """The own parts themselves, for contrasts that add them over periods."""

    def loading(self, j: int, units: slice) -> Floats:
        """(n,) how much of its cluster's shock each unit gets."""

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, Floats | float]]:
        """x[k] · error[k, t] for each family, which is given as the cohorts and periods of E pairs.

        It comes as two factors, (E r, n) and (n,), to save multiplying them out.
        """

    def errors_by_cohort(self) -> Iterator["CohortErrors"]:
        """error[k, t] alone, for each treated cohort that has controls in this block."""


class CohortErrors(NamedTuple):
    """The errors of one cohort's m controls, over P periods from its adoption on."""

    cohort: int
    periods: slice
    units: slice
    errors: Floats  # (P, m)


class Sources(NamedTuple):
    """One cohort's own errors: own[t, i] = Σ_s mixture[t, s] deviation[s, i] ξ[s, i].

    The ξ are independent, with variance 1. A mixture that is too large to write out comes in
    factors, as rows[t] @ bases[which[t]].
    """

    deviation: Floats  # (S, n)
    rows: Floats  # (P, r); without `bases`, the mixture itself (P, S)
    which: Ints = np.arange(0)  # (P,) ascending
    bases: Floats | None = None  # (B, r, S)

    @property
    def n_sources(self) -> int:
        return len(self.deviation)

    @property
    def basis(self) -> Floats | None:
        """(B r, S) all of the `bases`, one below another."""
        return None if self.bases is None else self.bases.reshape(-1, self.n_sources)

    def mix(self, weights: "csr_array[np.float64]") -> Floats:
        """(rows, P) → (rows, S) weights @ mixture."""
        coordinates = self.coordinates(weights)
        basis = self.basis
        return coordinates if basis is None else coordinates @ basis

    def coordinates(self, weights: "csr_array[np.float64]") -> Floats:
        """(rows, P) → (rows, B r) weights @ mixture, short of the product with any `basis`."""
        if self.bases is None:
            return np.asarray(weights @ self.rows)
        n_periods = len(self.rows)
        n_bases, width, _ = self.bases.shape
        rows_by_basis = np.zeros((n_periods, n_bases, width))
        rows_by_basis[np.arange(n_periods), self.which] = self.rows
        return np.asarray(weights @ rows_by_basis.reshape(n_periods, -1), dtype=np.float64)


class ClusterErrors(NamedTuple):
    """For the E treated (cohort, period) pairs, and the L clusters that have controls."""

    pair: Ints  # (K, T) position among the E
    as_controls: Floats  # (E, r, L) Σ x[k] · error[k, t] over each cluster
    root: Floats  # (E, S) the shock that a treated cluster's units share, from independent sources
    by_unit: bool  # whether the controls' own terms count too, since a regressor hides a cluster's
    with_controls: Ints  # (T,) count of clusters that have a control
    paired: Ints  # (T,) and of those that have two or more


def counts_controls_by_unit(variance: VarianceEstimator) -> bool:
    """Whether each control has a term of its own, as opposed to a share in a larger one."""
    if variance.shared is not None:
        return False
    return variance.clusters is None or variance.clusters.by_unit
