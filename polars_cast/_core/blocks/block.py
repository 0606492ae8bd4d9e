"""A panel as blocks of units. Every step of the method is a sum of some kernel over them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from .arrays import Bools, Floats, Ints, run_heads
from .threads import thread_map

Summary = TypeVar("Summary")

USUAL_CYCLES = 4, 7, 12, 24, 52, 168  # to suggest, where periods are only numbered
_BLOCK_CELLS = 2**19  # 4 MiB of floats
_FEWEST_BLOCK_UNITS = 256


@dataclass(frozen=True)
class Block:
    """Some n units over all T periods, in order of adoption. Units are every array's last axis."""

    outcome: Floats  # (T, n), NaN where there is none
    n_pre: Ints  # (n,) count of untreated periods, ascending: T is never treated, 0 is left out
    unit: Ints  # (n,) the caller's number for each unit
    key: Ints | None = None  # (n,) a number that no other unit has, if `unit` repeats across blocks
    redundant: Bools | None = None  # (n,) controls that add nothing to the others
    weight: Floats | None = None  # (T, n) each cell's coefficient in a weighted contrast
    split: Ints | None = None  # (T, n) labels that divide contrasts further
    since_exit: Ints | None = None  # (T, n) periods since treatment ended, from 0; else −1
    filled: Bools | None = None  # (T, n) untreated cells whose outcome is not data
    cluster: Ints | None = None  # (n,) labels
    covariates: Floats | None = None  # (p, T, n); a category is a number from 0
    traits: Floats | None = None  # (f, n) the unpenalised terms, which are constant within units
    offset: Floats | None = None  # (T, n) what the covariates' slopes have taken out of `outcome`
    divisor: Floats | None = None  # (n,) what `outcome` has been divided by since then
    multiplicity: Floats | None = None  # (n,) how many units a compressed row stands for
    # (p, T, n) what each of p independent errors in those slopes, of variance 1, does to an effect.
    covariate_influence: Floats | None = None

    def take(self, units: slice | Ints) -> "Block":
        """The units at these positions."""
        fields = vars(self).items()
        return Block(**{name: array[..., units] for name, array in fields if array is not None})

    def in_use(self) -> "Block":
        """Without the units that are left out."""
        if self.n_pre[0] > 0:
            return self
        first_in_use = self.n_pre.searchsorted(1)
        return self.take(slice(first_in_use, None))

    def with_n_pre(self, n_pre: Ints) -> "Block":
        """The same units with other adoption times, and so in another order."""
        order = np.argsort(n_pre, kind="stable")
        return replace(self, n_pre=n_pre).take(order)

    def without_redundant(self) -> "Block":
        """With the redundant controls marked as left out."""
        if self.redundant is None:
            return self
        return self.with_n_pre(np.where(self.redundant, 0, self.n_pre))

    def until(self, n_periods: int) -> "Block":
        """The first periods of a block that no estimator has changed.

        Such a block has no `traits`, so every array with a second axis has periods on it.
        """
        arrays = {}
        for name, array in vars(self).items():
            if array is not None:
                arrays[name] = array[..., :n_periods, :] if array.ndim > 1 else array
        return Block(**arrays)

    def before(self, n_periods: int) -> "Block":
        """The block as it was known then: without later periods, launches or units."""
        block = self.until(n_periods)
        is_known = (block.n_pre > 0) & ~np.isnan(block.outcome).all(axis=0)
        return block.with_n_pre(np.where(is_known, block.n_pre.clip(max=n_periods), 0))

    def untreated(self) -> Bools:
        """(T, n) the cells before adoption."""
        return np.arange(len(self.outcome))[:, None] < self.n_pre

    def observed(self) -> Bools:
        """(T, n) the untreated cells that are data, once gaps are filled."""
        if self.filled is None:
            return self.untreated()
        return self.untreated() & ~self.filled

    def off(self, periods: Ints | slice = slice(None)) -> Bools:
        """(P, n) the cells that come after an exit, and before any return."""
        if self.since_exit is None:
            return np.zeros((1, len(self.n_pre)), dtype=bool)
        return self.since_exit[periods] >= 0

    @property
    def unpenalized(self) -> Floats:
        """(f, n) the unpenalised terms, of which there may be none."""
        return np.zeros((0, len(self.n_pre))) if self.traits is None else self.traits

    @property
    def exposure(self) -> Floats:
        """(n,) the first unpenalised term: how much a unit gets of a shock that all units share."""
        return np.asarray(self.unpenalized[0])

    @property
    def log_weight(self) -> Floats:
        """(n,) the logarithm of each unit's weight, centred, if it is the last unpenalised term."""
        return np.asarray(self.unpenalized[-1] / self.exposure)

    def count(self, chosen: Bools, units: slice = slice(None)) -> Floats:
        """(P,) how many units each row of `chosen` (P, units) has, even if these are compressed."""
        if self.multiplicity is None:
            return np.asarray(chosen.sum(axis=1), dtype=np.float64)
        return np.asarray(chosen @ self.multiplicity[units])

    def undivided(self, values: Floats) -> Floats:
        """Values (…, n) that are in the terms of `outcome`, in those of the user."""
        return values if self.divisor is None else values * self.divisor

    def as_given(self, values: Floats) -> Floats:
        """Values (T, n) of `outcome`, with all that an estimator took out of it put back."""
        values = self.undivided(values)
        return values if self.offset is None else values + self.offset

    @property
    def covariate_values(self) -> Floats:
        """(p, T, n) the covariates, of which there may be none."""
        return np.zeros((0, *self.outcome.shape)) if self.covariates is None else self.covariates

    @property
    def keys(self) -> Ints:
        """(n,) a number for each unit that no unit of any block shares."""
        return self.unit if self.key is None else self.key

    @property
    def cluster_labels(self) -> Ints:
        """(n,) without clusters, each unit is its own."""
        return self.unit if self.cluster is None else self.cluster

    def untreated_grams(self, x: Floats, periods: Ints, *others: Ints) -> Floats:
        """(P, r, r) Σ x xᵀ over the units untreated in each of `periods` (P,), for x (r, n).

        For x (K, r, n), `others` says which of the K goes with each period.
        """
        first = int(self.n_pre.searchsorted(periods.min(), "right"))  # no earlier unit counts
        heads = (first + run_heads(self.n_pre[first:])).tolist()  # each cohort's first unit
        edges = pairwise([*heads, len(self.n_pre)])
        cohort_grams = [x[..., low:high] @ x[..., low:high].mT for low, high in edges]

        # Entry j sums cohort j and all that adopt later. One past the last cohort, it is 0.
        latest_first = [np.zeros((*x.shape[:-1], x.shape[-2])), *reversed(cohort_grams)]
        from_cohort_on = np.stack(latest_first).cumsum(axis=0)[::-1]
        first_untreated_cohort = self.n_pre[heads].searchsorted(periods, "right")
        return np.asarray(from_cohort_on[first_untreated_cohort, *others])

    def cohorts(self, cohort_n_pre: Ints) -> Iterator[tuple[int, slice]]:
        """For each cohort that has units here, its position in `cohort_n_pre` and those units."""
        lows = self.n_pre.searchsorted(cohort_n_pre, "left").tolist()
        highs = self.n_pre.searchsorted(cohort_n_pre, "right").tolist()
        for j, low in enumerate(lows):
            if low < highs[j]:
                yield j, slice(low, highs[j])


class Spacing(NamedTuple):
    """How the periods lie in time."""

    # (T,) each period's place on the calendar, in usual steps. A day that the whole panel lacks
    # leaves a hole. Times that never occur, such as weekends, leave none.
    positions: Ints
    cycles: tuple[int, ...]  # the lengths that the calendar suggests, in positions
    closed: dict[int, int]  # the cycles that have times which never occur: 7 days, 5 positions
    # (T,) the same places, but with holes for those times too, so that no later period moves one.
    on_calendar: Ints
    calendar_cycles: tuple[int, ...]  # in those places; none if the periods are only numbered
    days: float = 0.0  # in a usual step; 0 if the periods are only numbered


class Contents(NamedTuple):
    """What a panel's blocks hold, as far as that is known without a pass over them."""

    gaps: bool
    weighted: bool
    clustered: bool
    categorical: tuple[bool, ...]  # of each covariate
    spacing: Spacing
    stops_at_zero: bool = False  # whether the outcome nears 0 but never crosses it, once screened


BlockTransform = Callable[[Block], Block]


class Blocks(Protocol):
    """Where blocks live: in memory, on disk, or with a cluster's workers."""

    def map_reduce(self, kernel: Callable[[Block], Summary]) -> Summary:
        """Apply `kernel` to every block, and `add_up` the results."""

    def transform(self, change: BlockTransform) -> Self:
        """These blocks, each as `change` returns it."""


@dataclass(frozen=True)
class InMemory:
    """`Blocks` that this process holds, and works through on its threads."""

    blocks: Sequence[Block]

    def map_reduce(self, kernel: Callable[[Block], Summary]) -> Summary:
        return add_up(thread_map(kernel, self.blocks))

    def transform(self, change: BlockTransform) -> "InMemory":
        return InMemory(list(thread_map(change, self.blocks)))


def apply_transforms(blocks: Blocks, changes: Iterable[BlockTransform]) -> Blocks:
    for change in changes:
        blocks = blocks.transform(change)
    return blocks


def add_up(summaries: Iterable[Summary]) -> Summary:
    """Sum with `+`, so that lists are joined; tuples and records are summed item by item."""
    return reduce(_add, summaries)


def _add(left: Any, right: Any) -> Any:
    has_own_addition = type(left).__add__ is not tuple.__add__
    if has_own_addition:
        return left + right
    sums = map(_add, left, right)
    if type(left) is tuple:
        return tuple(sums)
    return left._make(sums)  # a NamedTuple


def block_slices(n_units: int, n_periods: int) -> list[slice]:
    """Blocks small enough for the cache, and large enough to outweigh Python's overhead."""
    step = max(_FEWEST_BLOCK_UNITS, _BLOCK_CELLS // n_periods)
    return [slice(low, low + step) for low in range(0, n_units, step)]
