"""A symmetric matrix for each pair of a cohort and one of its treated periods.

With hundreds of cohorts these are the largest arrays of a fit. So only treated pairs are held, each
as one triangle, and they are written out a slab at a time.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import isqrt
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from .arrays import Floats, Ints, slabs

Scalar = TypeVar("Scalar", bound=np.generic)


class Pairs(NamedTuple):
    """The cohort and the period of each of E regressions, cohort by cohort."""

    cohort: Ints  # (E,)
    period: Ints  # (E,)

    @staticmethod
    def treated(cohort_n_pre: Ints) -> "Pairs":
        """Every cohort, with each period from its adoption to the horizon."""
        horizon = cohort_n_pre[-1]
        cohort, period = np.nonzero(np.arange(horizon) >= cohort_n_pre[:, None])
        return Pairs(cohort=cohort, period=period)

    def in_slabs(self, width: int) -> Iterator[tuple[slice, "Pairs"]]:
        """So few at a time that their matrices (width, width) take little room."""
        for entries in slabs(len(self.cohort), 2 * width**2):
            yield entries, Pairs(cohort=self.cohort[entries], period=self.period[entries])

    def scatter(self, values: NDArray[Scalar], grid: tuple[int, int]) -> NDArray[Scalar]:
        """(E, …) → (K, T, …) for a `grid` of (K, T), with zeros where there is no regression."""
        scattered = np.zeros(grid + values.shape[1:], dtype=values.dtype)
        scattered[self.cohort, self.period] = values
        return scattered


@dataclass(frozen=True)
class PairMatrices:
    """It is indexed as an array (K, T, r, r) is, by cohort and period. Other pairs read as 0."""

    pairs: Pairs
    packed: Floats  # (E + 1, r (r + 1) / 2) whose last row is zeros
    row: Ints  # (K, T) of `packed`
    width: int  # r

    @staticmethod
    def zeros(pairs: Pairs, grid: tuple[int, int], width: int) -> "PairMatrices":
        n_pairs = len(pairs.cohort)
        row = np.full(grid, n_pairs, dtype=np.int32)
        row[pairs] = np.arange(n_pairs)
        packed = np.zeros((n_pairs + 1, width * (width + 1) // 2))
        return PairMatrices(pairs=pairs, packed=packed, row=row, width=width)

    @staticmethod
    def for_treated(cohort_n_pre: Ints, n_periods: int, width: int) -> "PairMatrices":
        grid = len(cohort_n_pre), n_periods
        return PairMatrices.zeros(Pairs.treated(cohort_n_pre), grid, width)

    def like(self) -> "PairMatrices":
        """Zeros for the same pairs."""
        return replace(self, packed=np.zeros(self.packed.shape))

    def scale(self, by_cohort: Floats) -> None:
        """Multiply each cohort's matrices by its factor (K,), in place."""
        self.packed[:-1] *= by_cohort[self.pairs.cohort, None]

    def in_slabs(self) -> Iterator[Pairs]:
        return (pairs for _, pairs in self.pairs.in_slabs(self.width))

    def __getitem__(self, index: Any) -> Floats:
        return unpack(self.packed[self.row[index]])

    def __setitem__(self, index: Any, matrices: Floats) -> None:
        self.packed[self.row[index]] = pack(matrices)
        self.packed[-1] = 0

    def __add__(self, other: "PairMatrices") -> "PairMatrices":
        return replace(self, packed=self.packed + other.packed)


def pack(matrices: Floats) -> Floats:
    """Symmetric (…, r, r) → their lower triangles (…, r (r + 1) / 2)."""
    return matrices[..., np.tri(matrices.shape[-1], dtype=bool)]


def unpack(triangles: Floats) -> Floats:
    return triangles.take(_places(isqrt(2 * triangles.shape[-1])), axis=-1)


@lru_cache(maxsize=4)
def _places(width: int) -> Ints:
    """(r, r) where each element lies in a packed triangle."""
    row, column = np.indices((width, width))
    lower = np.maximum(row, column)
    return np.asarray(lower * (lower + 1) // 2 + np.minimum(row, column))
