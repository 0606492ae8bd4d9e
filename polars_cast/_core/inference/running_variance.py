"""Variances of running contrasts, at a cost that is linear in the units.

A running contrast's error has the terms Z[g] = Z[g − 1] + z[g], where z[g] are those of its own
group. So its variance is the one before, plus an increment of 2 z[g] · Z[g] − z[g] · z[g]. A source
that a group does not touch adds nothing to that, so each part visits only those that it does.

The parts are those of `variance.variances`. See docs/method.md, "Aggregates".
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from ..blocks.arrays import Floats, Ints, check_size, slabs
from ..blocks.block import Block
from .cells import TreatedCells
from .contrasts import Contrasts
from .from_clusters import ClusterPart
from .from_controls import Family, families_by_label
from .protocols import VarianceEstimator, counts_controls_by_unit
from .running import Running, whole_chains
from .running_treated import own_increments


def running_variances(cells: TreatedCells, contrasts: Contrasts, running: Running) -> Floats:
    """(G,) the running total of the increments from treated units, controls, clusters, slopes."""
    variance = cells.variance
    longest_chain = len(running.steps) + 1
    check_size(4 * longest_chain * cells.predictor.horizon)  # one unit's own terms
    increments = own_increments(cells, contrasts)

    increments += running.increments(contrasts.covariate_influence)
    if variance.shared is not None:
        shared = variance.shared.variances(contrasts, cumulative=True)
        return (running.totals(increments) + shared).clip(min=0)
    families = _running_families(cells, contrasts)
    if counts_controls_by_unit(variance):
        summaries = cells.blocks.map_reduce(partial(_control_summaries, variance, families))
        for chained, summary in zip(families, summaries, strict=True):
            increments[chained.family.groups] += chained.increments(summary)
    if variance.clusters is not None:
        clusters = ClusterPart.from_contrasts(cells, contrasts, variance.clusters)
        increments += _shock_increments(clusters, contrasts)
        for chained in families:
            summary = chained.summarise(clusters.control_errors(chained.family))
            increments[chained.family.groups] += chained.increments(summary)
    return running.totals(increments).clip(min=0)


class _ChainedFamily(NamedTuple):
    """A family that has, for each of its sources, every group of a split that touches it."""

    family: Family
    split: Ints  # (g,)

    def summarise(self, scores: Floats, errors: Floats | float = 1.0) -> Floats:
        """A block's share, to be added up and given to `increments`."""
        if self.family.crowded:
            return self.family.summarise(scores, errors)
        running = Running.along(self.split)
        errors = np.broadcast_to(errors, scores.shape[1])
        increments = np.zeros(len(self.split))
        for units in slabs(len(errors), len(increments)):
            increments += running.increments(self.family.terms(scores[:, units], errors[units]))
        return increments

    def increments(self, summary: Floats) -> Floats:
        """(g,) From the meat, a load and its running total add load · meat · (2 total − load)."""
        if not self.family.crowded:
            return summary
        loads = csr_array(self.family.loads)
        increments = np.zeros(len(self.split))
        for rows in whole_chains(self.split, len(summary)):
            sparse = loads[rows]
            dense = sparse.toarray()
            totals = Running.along(self.split[rows]).totals(dense)
            increments[rows] = np.vecdot(np.asarray(sparse @ summary), 2 * totals - dense)
        return increments


def _running_families(cells: TreatedCells, contrasts: Contrasts) -> list[_ChainedFamily]:
    n_cohorts = len(cells.predictor.cohort_n_pre)
    loads = contrasts.loads
    label = (
        _linked_cohorts(contrasts, n_cohorts) if cells.variance.sums_over_periods else loads.period
    )
    return [
        _ChainedFamily(family=family, split=contrasts.split[family.groups])
        for family in families_by_label(loads, n_cohorts, label)
    ]


def _linked_cohorts(contrasts: Contrasts, n_cohorts: int) -> Ints:
    """A label for each load. Cohorts get the same one if splits join them, as a unit's never do."""
    loads = contrasts.loads
    split = contrasts.split[loads.group]
    shape = (split.max() + 1, n_cohorts)
    touches = csr_array((np.ones(len(split)), (split, loads.cohort)), shape=shape)
    _, component = connected_components(touches.T @ touches, directed=False)
    return np.asarray(component[loads.cohort])


def _control_summaries(
    variance: VarianceEstimator, families: list[_ChainedFamily], block: Block
) -> tuple[Floats, ...]:
    """One block's share of each family's summary."""
    pairs = [(chained.family.cohorts, chained.family.periods) for chained in families]
    factors = variance.for_block(block).control_errors(pairs)
    return tuple(
        chained.summarise(scores, errors)
        for chained, (scores, errors) in zip(families, factors, strict=True)
    )


def _shock_increments(clusters: ClusterPart, contrasts: Contrasts) -> Floats:
    """(G,) A chain here is one treated cluster's rows in one split."""
    chain = clusters.cluster * contrasts.grouping.n_splits + contrasts.split[clusters.group]
    increments = np.zeros(len(contrasts))
    for rows in whole_chains(chain, clusters.n_sources):
        running = Running.along(chain[rows])
        np.add.at(increments, clusters.group[rows], running.increments(clusters.shock_terms(rows)))
    return increments
