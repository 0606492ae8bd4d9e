"""Find the regressions whose controls cannot stand in for the cohort, because of a trait."""

from functools import partial

import numpy as np

from ..blocks.arrays import Floats, Ints, sweep
from ..blocks.block import Block, Blocks
from ..blocks.pairs import Pairs, unpack
from .factors import Features
from .moments import ControlSums

NO_TRAIT = -1

# Sums of a trait's squares. For a category these count its units, each by its exposure squared.
_NO_UNIT = 1e-10
_SOME_UNIT = 0.5


def lacking_traits(
    features: Features, blocks: Blocks, sums: ControlSums, pairs: Pairs, *, n_terms: int
) -> Ints:
    """(E,) a trait in which the cohort differs in a way that its controls cannot show.

    It is `NO_TRAIT` if there is none, or if no trait is to blame because the controls do not even
    exceed `n_terms`, the count of terms that a regression without traits would need.
    """
    n_required = features.n_required  # the exposure, and then the traits
    if n_required == 1:
        return np.full(len(pairs.cohort), NO_TRAIT)
    control_grams = unpack(sums.grams.packed[:-1, : n_required * (n_required + 1) // 2])
    cohort_grams = blocks.map_reduce(partial(_cohort_grams, features.cohort_n_pre, n_required))
    treated_grams = cohort_grams[pairs.cohort]

    _, used = sweep(control_grams)
    _, needed = sweep(control_grams + treated_grams)
    collinear_in_controls = needed & ~used
    too_few_controls = used & (used.cumsum(1) + n_terms > sums.n_controls[:, None])
    no_control_has = control_grams.diagonal(axis1=1, axis2=2) < _NO_UNIT
    cohort_has = treated_grams.diagonal(axis1=1, axis2=2) > _SOME_UNIT

    # A trait that no control has is the clearest cause, so it outranks the others.
    blame = np.where(no_control_has & cohort_has, 2, 0)
    blame += collinear_in_controls | too_few_controls
    trait = blame.argmax(1) - 1  # counted from after the exposure
    return np.where(blame.any(1) & (sums.n_controls > n_terms), trait, NO_TRAIT)


def _cohort_grams(cohort_n_pre: Ints, n_required: int, block: Block) -> Floats:
    """(K, n_required, n_required) Gram matrices of the required terms within each cohort."""
    grams = np.zeros((len(cohort_n_pre), n_required, n_required))
    for j, units in block.cohorts(cohort_n_pre):
        terms = block.unpenalized[:n_required, units]
        grams[j] = terms @ terms.T
    return grams
