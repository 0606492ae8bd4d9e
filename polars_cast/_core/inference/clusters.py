"""`robust` inference as estimators ask for it: with or without clusters.

Units are first taken as independent, in `robust`. Clusters then change both parts of the variance,
by the errors that `cluster_errors` measures. See docs/method.md, "Clusters".
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy.sparse import csr_array

from ..blocks.arrays import Floats, Ints, merge_sums
from ..blocks.block import Block, Blocks
from ..predictor import Predictor
from .cluster_errors import leave_clusters_out, shared_shock
from .cluster_sums import ClusterSums, TreatedPairs
from .protocols import ClusterErrors
from .robust import RobustVariance
from .unit_variance import UnitVariance

Model = TypeVar("Model", bound=Predictor)


@dataclass(frozen=True)
class Clusters:
    labels: Ints  # (L,) ascending
    controls: Ints  # (L, T) count of observed untreated units

    @staticmethod
    def from_blocks(blocks: Blocks) -> "Clusters | None":
        """None if no two units share one."""
        labels, (n_units,) = merge_sums(blocks.map_reduce(_count_units))
        if n_units.max() <= 1:
            return None
        controls = blocks.map_reduce(partial(_count_controls, labels)).laid_out()
        return Clusters(labels=labels, controls=controls.T.astype(int))

    def count_with(self, n_controls: int) -> Ints:
        """(T,) how many clusters have at least that many controls."""
        return np.asarray(np.count_nonzero(self.controls >= n_controls, axis=0))

    def restrict(self, model: Model) -> Model:
        """Without the periods whose controls are all of one cluster: its errors sum to 0."""
        return model.without(self.count_with(n_controls=1) < 2, "clusters")


def robust_variance(
    predictor: Predictor,
    unit_variance: UnitVariance,
    blocks: Blocks,
    cohort_sizes: Ints,
    clusters: Clusters | None,
) -> RobustVariance:
    independent = RobustVariance.fit(predictor, unit_variance, blocks, cohort_sizes)
    return independent if clusters is None else _clustered(independent, blocks, clusters)


def _clustered(independent: RobustVariance, blocks: Blocks, clusters: Clusters) -> RobustVariance:
    predictor = independent.model.predictor
    pairs = TreatedPairs.from_predictor(predictor)
    most_controls = clusters.controls[:, predictor.cohort_n_pre[0] :].max(1)
    has_controls = most_controls > 0
    left_out = leave_clusters_out(
        independent.model,
        blocks,
        pairs,
        labels=clusters.labels[has_controls],
        n_controls=most_controls[has_controls],
    )
    shock = shared_shock(predictor, pairs, independent.base_variance, left_out.within)

    # The clusters' sandwich replaces the units', unless a regressor hides some cluster's errors.
    if left_out.singled_out:
        coef_cov = independent.coef_cov.like() + independent.coef_cov
    else:
        coef_cov = independent.coef_cov.like()
    bread = predictor.bread[pairs.cohort, pairs.period]
    meat = left_out.errors @ left_out.errors.mT
    coef_cov[pairs.cohort, pairs.period] += bread @ meat @ bread

    with_controls = clusters.count_with(n_controls=1)
    return replace(
        independent,
        base_variance=shock.own_base_variance,
        coef_cov=coef_cov,
        df=np.minimum(independent.df, with_controls - 1).clip(min=1),
        clusters=ClusterErrors(
            pair=pairs.position,
            as_controls=left_out.errors,
            root=shock.root,
            by_unit=left_out.singled_out,
            with_controls=with_controls,
            paired=clusters.count_with(n_controls=2),
        ),
    )


def _count_units(block: Block) -> list[tuple[Ints, Floats]]:
    """The labels of the block's clusters, and their counts (1, labels) of units in use."""
    labels = block.cluster_labels[block.n_pre > 0]
    ones = np.ones((1, len(labels)))
    return [merge_sums([(labels, ones)])]


def _count_controls(labels: Ints, block: Block) -> ClusterSums:
    """(T, L) observed untreated units."""
    in_use = np.flatnonzero(block.n_pre > 0)
    present, cluster = np.unique(block.cluster_labels[in_use], return_inverse=True)
    shape = (len(present), len(block.n_pre))
    member = csr_array((np.ones(len(in_use)), (cluster, in_use)), shape=shape)
    counts = np.asarray(member @ block.observed().T.astype(np.float64))
    return ClusterSums.from_present(len(labels), labels.searchsorted(present), counts.T)
