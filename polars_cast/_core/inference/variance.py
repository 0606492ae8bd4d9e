"""Variances and covariances of contrasts, for any mode: docs/method.md, "Aggregates".

A contrast's error is Σ Z[k, t] ξ[k, t] over independent sources ξ, with Z = control term + own
term. Terms are added first and squared after, since treated units share their controls. Under
`robust`, with the letters of that module and R the controls' correlation across periods,

    own part        Σ_i v[i] Σ_t,s c[i, t] c[i, s] R[t, s] √(base_variance[t] base_variance[s])
    controls' part  Σ_k (Σ_i,t c[i, t] P[i, k] e[k, t] / (1 − h[k]))²

Clusters change both, and the error in the covariates' slopes adds a last part.
"""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np

from ..blocks.arrays import Floats, check_size, slabs
from ..blocks.block import Block, add_up
from ..predictor import Predictor
from .cells import TreatedCells
from .contrasts import Contrasts
from .from_clusters import ClusterPart
from .from_controls import Family, control_families, control_variances, family_errors
from .from_treated import own_pairs, own_variances
from .protocols import VarianceEstimator, counts_controls_by_unit
from .running import Running
from .running_variance import running_variances


def variances(cells: TreatedCells, contrasts: Contrasts, running: Running | None = None) -> Floats:
    """(G,) Σ Z², part by part, without forming Z."""
    if not len(contrasts):
        return np.zeros(0)
    if running is not None:
        return running_variances(cells, contrasts, running)
    variance = cells.variance
    families = control_families(cells, contrasts)

    total = own_variances(cells, contrasts)
    if variance.shared is not None:
        total += variance.shared.variances(contrasts)
    if counts_controls_by_unit(variance):
        total += control_variances(cells, contrasts, families)
    if variance.clusters is not None:
        clusters = ClusterPart.from_contrasts(cells, contrasts, variance.clusters)
        total += clusters.variances(families)
    # The covariates' slopes are estimated too.
    total += np.vecdot(contrasts.covariate_influence, contrasts.covariate_influence)
    return total.clip(min=0)


def covariance(cells: TreatedCells, contrasts: Contrasts, running: Running | None = None) -> Floats:
    """(G, G) Z Zᵀ. It costs G² × cells, so it is for tables of modest length."""
    matrix = _covariance_of_groups(cells, contrasts)
    if running is None:
        return matrix
    running_rows = running.totals(matrix)
    return running.totals(running_rows.T)


def _covariance_of_groups(cells: TreatedCells, contrasts: Contrasts) -> Floats:
    total = _gram(contrasts.covariate_influence)
    if not len(contrasts):
        return total
    check_size(4 * len(contrasts) * cells.predictor.horizon)  # one unit's columns of Z
    families = control_families(cells, contrasts)
    variance = cells.variance.across_periods(cells.blocks)
    kernel = partial(_unit_covariance, cells.predictor, variance, contrasts, families)
    total += cells.blocks.map_reduce(kernel)
    if variance.shared is not None:
        total += variance.shared.covariance(contrasts)
    if variance.clusters is not None:
        clusters = ClusterPart.from_contrasts(cells, contrasts, variance.clusters)
        total += _sum_of_grams(clusters.terms(families))
    return total


def _unit_covariance(
    predictor: Predictor,
    variance: VarianceEstimator,
    contrasts: Contrasts,
    families: list[Family],
    block: Block,
) -> Floats:
    """(G, G) Z Zᵀ over the sources of one block's units."""
    return _sum_of_grams(_unit_terms(predictor, variance, contrasts, families, block))


def _unit_terms(
    predictor: Predictor,
    variance: VarianceEstimator,
    contrasts: Contrasts,
    families: list[Family],
    block: Block,
) -> Iterator[Floats]:
    """(G, S n) the columns of Z, for a slab of n units at a time.

    A unit's sources are its periods. If the mode `sums_over_periods`, they are instead one for the
    unit as a control, and then one for each of its treated periods.
    """
    first_own = int(variance.sums_over_periods and counts_controls_by_unit(variance))
    for units in slabs(len(block.n_pre), len(contrasts) * predictor.horizon // 4):
        slab = block.take(units)
        errors = variance.for_block(slab)
        n_sources = predictor.horizon
        if variance.sums_over_periods:
            n_sources = 1 + _most_treated(predictor, slab)
        z = np.zeros((len(contrasts), n_sources, len(slab.n_pre)))
        if counts_controls_by_unit(variance):
            for family, factor, multiplier in family_errors(errors, families):
                source = 0 if variance.sums_over_periods else family.periods[0]
                z[family.groups, source] = family.terms(factor, multiplier)
        for cohort_pairs in own_pairs(predictor, contrasts, errors, slab):
            for pairs in cohort_pairs.in_slabs():
                sources = slice(first_own, first_own + pairs.sources.n_sources)
                z[pairs.group, sources, pairs.first_unit + pairs.unit] += pairs.own_terms()
        yield z.reshape(len(contrasts), -1)


def _most_treated(predictor: Predictor, block: Block) -> int:
    """The most treated periods that any of these units has before the horizon."""
    first_adoption = max(block.n_pre[0], predictor.cohort_n_pre[0])
    return int(max(predictor.horizon - first_adoption, 0))


def _sum_of_grams(columns: Iterable[Floats]) -> Floats:
    return add_up(map(_gram, columns))


def _gram(z: Floats) -> Floats:
    return z @ z.T
