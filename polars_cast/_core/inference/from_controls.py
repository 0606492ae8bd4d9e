"""The controls' part of a contrast's variance: Σ_k (load · x[k] error[k, t])².

The (cohort, period) pairs fall into families such that no term's square spans two. A family with
few contrasts applies each to each control. A crowded one sums the controls' outer products first,
so the cost never grows as groups × cells. See docs/method.md, "Aggregates".
"""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ..blocks.arrays import Floats, Ints, run_heads, slabs
from ..blocks.block import Block
from .cells import TreatedCells
from .contrasts import Contrasts, Loads
from .protocols import BlockErrors, VarianceEstimator

# These two are judgements of cost. They choose between routes that give the same numbers.
_SPARSE_COST = 16  # how many dense multiplications cost as much as a sparse one
_FEW_CONTRASTS = 4  # the loads of this many are always applied directly


class Family(NamedTuple):
    """E (cohort, period) pairs, and the g contrasts that touch them."""

    cohorts: Ints  # (E,)
    periods: Ints  # (E,)
    groups: Ints  # (g,)
    loads: "Floats | csr_array[np.float64]"  # (g, E r)

    @property
    def crowded(self) -> bool:
        """Whether the controls' outer products cost less than their terms."""
        width: int = self.loads.shape[1]
        return int(self.loads.size) > max(_FEW_CONTRASTS * width, width**2 / _SPARSE_COST)

    def terms(self, factor: Floats, multiplier: Floats | float = 1.0) -> Floats:
        """(g, n) each control's term in each contrast, from x[k] · error[k, t].

        That is given as the product of a `factor` (E r, n) and a `multiplier` (n,).
        """
        terms = np.asarray(self.loads @ factor, dtype=np.float64)
        terms *= multiplier
        return terms

    def summarise(self, factor: Floats, multiplier: Floats | float = 1.0) -> Floats:
        """A block's share, to be added up and given to `variance`.

        It is the meat (E r, E r) if the family is crowded, and otherwise Σ term² (g,).
        """
        if self.crowded:
            products = factor * multiplier
            return products @ products.T
        terms = self.terms(factor, multiplier)
        return np.asarray(np.vecdot(terms, terms))

    def variance(self, summary: Floats) -> Floats:
        """(g,) the controls' part. From the meat, it is load · meat · load."""
        if not self.crowded:
            return summary
        loads = csr_array(self.loads)
        variances = np.empty(len(self.groups))
        for rows in slabs(len(self.groups), len(summary)):
            slab = loads[rows]
            variances[rows] = np.vecdot(np.asarray(slab @ summary), slab.toarray())
        return variances


def control_variances(cells: TreatedCells, contrasts: Contrasts, families: list[Family]) -> Floats:
    """(G,) the controls' part."""
    variance = cells.variance
    has_one_contrast_each = all(len(family.groups) == 1 for family in families)
    if variance.sums_over_periods and has_one_contrast_each:
        return cells.blocks.map_reduce(partial(_squared_terms, variance, contrasts))
    total = np.zeros(len(contrasts))
    summaries = cells.blocks.map_reduce(partial(_control_summaries, variance, families))
    for family, summary in zip(families, summaries, strict=True):
        total[family.groups] += family.variance(summary)
    return total


def control_terms(errors: BlockErrors, contrasts: Contrasts) -> Floats:
    """(G, n) Σ load · x[k] error[k, t] over all of a contrast's pairs, for a table of few rows.

    It goes cohort by cohort, so that x[k] · error[k, t] is never written out.
    """
    loads = contrasts.loads
    projection = errors.projection
    by_cohort = loads.cohort.argsort(kind="stable")
    cohorts = loads.cohort[by_cohort]
    terms = np.zeros((len(contrasts), projection.scores.shape[-1]))
    for controls in errors.errors_by_cohort():
        j = controls.cohort
        entries = by_cohort[cohorts.searchsorted(j) : cohorts.searchsorted(j, "right")]
        own = loads.take(entries[loads.period[entries] < controls.periods.stop])
        by_entry = own.vector @ projection.scores_for(j)[:, controls.units]  # (entries, m)
        by_entry *= controls.errors[own.period - controls.periods.start]
        heads = run_heads(own.group)
        if len(heads) < len(by_entry):
            by_entry = np.add.reduceat(by_entry, heads)
        terms[own.group[heads], controls.units] += by_entry
    return terms


def _squared_terms(variance: VarianceEstimator, contrasts: Contrasts, block: Block) -> Floats:
    terms = control_terms(variance.for_block(block), contrasts)
    return np.asarray(np.vecdot(terms, terms))


def control_families(cells: TreatedCells, contrasts: Contrasts) -> list[Family]:
    """One for each period; or, if errors are summed over periods, for each position on the axis."""
    if cells.variance.shared is not None:
        return []
    loads = contrasts.loads
    label = contrasts.position[loads.group] if cells.variance.sums_over_periods else loads.period
    return families_by_label(loads, len(cells.predictor.cohort_n_pre), label)


def families_by_label(loads: Loads, n_cohorts: int, label: Ints) -> list[Family]:
    """A family for the loads of each `label` (entries,)."""
    order = label.argsort(kind="stable")
    edges = [*run_heads(label[order]).tolist(), len(order)]
    return [_family(loads.take(order[low:high]), n_cohorts) for low, high in pairwise(edges)]


def _family(loads: Loads, n_cohorts: int) -> Family:
    if loads.group[0] == loads.group[-1]:  # one contrast, as in most tables, needs no sparse matrix
        return Family(
            cohorts=loads.cohort,
            periods=loads.period,
            groups=loads.group[:1],
            loads=loads.vector.reshape(1, -1),
        )
    width = loads.vector.shape[1]
    pairs, pair = np.unique(loads.period * n_cohorts + loads.cohort, return_inverse=True)
    periods, cohorts = np.divmod(pairs, n_cohorts)
    heads = run_heads(loads.group)
    columns = pair[:, None] * width + np.arange(width)
    row_edges = np.append(heads, len(loads.group)) * width
    matrix = csr_array(
        (loads.vector.ravel(), columns.ravel(), row_edges), shape=(len(heads), len(pairs) * width)
    )
    return Family(cohorts=cohorts, periods=periods, groups=loads.group[heads], loads=matrix)


def family_errors(
    errors: BlockErrors, families: list[Family]
) -> Iterator[tuple[Family, Floats, Floats | float]]:
    """Each family, with the factor and the multiplier of one block's controls: see `terms`."""
    factors = errors.control_errors([(family.cohorts, family.periods) for family in families])
    for family, (factor, multiplier) in zip(families, factors, strict=True):
        yield family, factor, multiplier


def _control_summaries(
    variance: VarianceEstimator, families: list[Family], block: Block
) -> tuple[Floats, ...]:
    """One block's share of each family's summary."""
    return tuple(
        family.summarise(factor, multiplier)
        for family, factor, multiplier in family_errors(variance.for_block(block), families)
    )
