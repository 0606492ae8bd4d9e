"""The treated units' own part of contrasts that span several periods."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arrays import Floats, Ints, slabs, sum_by
from .blocks import Block
from .contrasts import Contrasts
from .model import Model
from .noise import BlockNoise


class OwnTerms(NamedTuple):
    """Some of one cohort's (group, unit) pairs."""

    group: Ints  # (pairs,)
    unit: Ints  # (pairs,) position in the block
    terms: Floats  # (pairs, S) Σ_t c[i, t] mixture[t, s] scale[s, i]


def own_terms(
    model: Model, contrasts: Contrasts, noise: BlockNoise, block: Block
) -> Iterator[OwnTerms]:
    for j, units in model.cohorts(block):
        cohort, periods = block.take(units), np.flatnonzero(model.estimable[j])
        c = contrasts.grouping.coefficients(cohort, periods)
        row, unit = np.nonzero(c)
        period, n = periods[row], len(cohort.start)
        position = contrasts.grouping.position(cohort.start[unit], period)
        group = contrasts.find(position, 0 if cohort.split is None else cohort.split[period, unit])
        pairs, pair = np.unique(group * n + unit, return_inverse=True)
        mixture, scale = noise.own_sources(j, units)
        weights = csr_array(
            (c[row, unit], (pair, period - cohort.start[0])), shape=(len(pairs), len(mixture))
        )
        for part in slabs(len(pairs), len(scale)):
            group, unit = np.divmod(pairs[part], n)
            terms = np.asarray(weights[part] @ mixture) * scale.T[unit]
            yield OwnTerms(group, unit + units.start, terms)


def overlap(contrasts: Contrasts, own: OwnTerms, scores: Floats, shared: Floats) -> Floats:
    """(G,) Σ own term × control term, over the cells that serve one contrast both ways.

    These are a late adopter's pre-periods in which the contrast has treated cells of others.
    """
    loads, n_periods = contrasts.loads, len(shared)
    order = loads.group * n_periods + loads.period
    first = order.searchsorted(own.group * n_periods)
    counts = order.searchsorted(own.group * n_periods + own.terms.shape[1]) - first
    total = np.zeros(len(contrasts))
    for part in slabs(len(counts), counts.max() * scores.shape[1]):
        pair = np.repeat(np.arange(part.start, part.stop), counts[part])
        entry = first[pair] + np.arange(len(pair)) - pair.searchsorted(pair)
        unit, period = own.unit[pair], loads.period[entry]
        weight = np.einsum("er,er->e", loads.vector[entry], scores[loads.cohort[entry], :, unit])
        products = weight * shared[period, unit] * own.terms[pair, period]
        total += sum_by(own.group[pair], products, len(contrasts))
    return total
