"""Variances and covariances of contrasts.

A contrast's error is Σ Z[k, t] ξ[k, t] over independent sources ξ, with Z = control term + own
term. Terms are added first and squared after, since treated units share their controls.
"""

from functools import partial

import numpy as np

from .arrays import MOST_NUMBERS, Floats, TooLargeError, slabs, sum_by
from .blocks import Block, Blocks
from .contrasts import Contrasts
from .control_terms import Family, families, with_errors
from .model import Model
from .noise import Noise
from .own_terms import overlap, own_pairs


def variances(model: Model, noise: Noise, blocks: Blocks, contrasts: Contrasts) -> Floats:
    """(G,) Σ Z², as Σ control² + Σ own² + 2 Σ control · own, without forming Z."""
    if not len(contrasts):
        return np.zeros(0)
    found = families(contrasts, len(model.estimable), clustered=noise.clustered)
    if contrasts.grouping.axis in ("period", "event_time"):  # no unit has two cells in a group
        total = contrasts.own_variance.copy()
        if contrasts.grouping.axis == "event_time" and not noise.clustered:
            total += 2 * blocks.total(partial(_overlaps, model, noise, contrasts))
    else:
        total = blocks.total(partial(_own_part, model, noise.across_periods(blocks), contrasts))
    summaries = blocks.total(partial(_control_part, noise, found))
    for family, summary in zip(found, summaries, strict=True):
        total[family.groups] += family.variance(summary)
    return total.clip(min=0)


def covariance(model: Model, noise: Noise, blocks: Blocks, contrasts: Contrasts) -> Floats:
    """(G, G) Z Zᵀ. It costs G² × cells, so it is for tables of modest length."""
    if len(contrasts) * model.factors.horizon > MOST_NUMBERS // 4:
        raise TooLargeError
    found = families(contrasts, len(model.estimable), clustered=noise.clustered)
    return blocks.total(partial(_products, model, noise.across_periods(blocks), contrasts, found))


def _control_part(noise: Noise, found: list[Family], block: Block) -> tuple[Floats, ...]:
    pairs = with_errors(found, noise.of(block))
    return tuple(family.summarise(*errors) for family, errors in pairs)


def _own_part(model: Model, noise: Noise, contrasts: Contrasts, block: Block) -> Floats:
    errors, total = noise.of(block), np.zeros(len(contrasts))
    for pairs in own_pairs(model, contrasts, errors, block):
        for some, terms in pairs.terms():
            total += sum_by(some.group, np.vecdot(terms, terms), len(contrasts))
            total += 2 * overlap(contrasts, some, errors, terms)
    return total


def _overlaps(model: Model, noise: Noise, contrasts: Contrasts, block: Block) -> Floats:
    errors = noise.of(block)
    found = own_pairs(model, contrasts, errors, block)
    return sum((overlap(contrasts, pairs, errors) for pairs in found), np.zeros(len(contrasts)))


def _products(
    model: Model, noise: Noise, contrasts: Contrasts, found: list[Family], block: Block
) -> Floats:
    # A unit's sources: its periods; or, when clustered, its treated periods and one as a control.
    width = model.factors.horizon - (int(model.factors.starts[0]) - 1 if noise.clustered else 0)
    total = np.zeros((len(contrasts), len(contrasts)))
    for units in slabs(len(block.start), len(contrasts) * width // 4):
        part = block.take(units)
        errors, z = noise.of(part), np.zeros((len(contrasts), width, len(part.start)))
        for family, control in with_errors(found, errors):
            source = -1 if noise.clustered else family.periods[0]
            z[family.groups, source] = family.influence(*control)
        for pairs in own_pairs(model, contrasts, errors, part):
            for some, terms in pairs.terms():
                z[some.group, : terms.shape[1], some.unit + some.first] += terms
        flat = z.reshape(len(contrasts), -1)
        total += flat @ flat.T
    return total
