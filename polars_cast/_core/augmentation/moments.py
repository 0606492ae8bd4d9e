"""The controls' sums of squares and products, from which every regression is solved.

The regression of cohort a in period t has the design matrix x = (F, Z, b), and the target
y = Y[t] − b. See docs/method.md, "The augmented estimator".
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats
from ..blocks.block import Block, Blocks
from ..blocks.pairs import PairMatrices, Pairs, unpack
from ..predictor import control_grams
from .factors import Features, affordable_terms, later_adopters


class Moments(NamedTuple):
    """Sums over the controls of E regressions."""

    grams: Floats  # (E, p, p) xᵀ x
    cross: Floats  # (E, p) xᵀ y
    squares: Floats  # (E,) yᵀ y
    n_controls: Floats  # (E,)


class ControlSums(NamedTuple):
    """The same, with the Gram matrices packed. Those of several blocks add up."""

    grams: PairMatrices
    cross: Floats
    squares: Floats
    n_controls: Floats

    @staticmethod
    def gather(features: Features, blocks: Blocks, pairs: Pairs) -> "ControlSums":
        sums = blocks.map_reduce(partial(_block_sums, features, pairs))
        return sums._replace(n_controls=sums.n_controls.round())

    def moments(self, features: Features, entries: slice = slice(None)) -> Moments:
        moments = Moments(
            grams=unpack(self.grams.packed[:-1][entries]),
            cross=self.cross[entries],
            squares=self.squares[entries],
            n_controls=self.n_controls[entries],
        )
        return without_unaffordable_terms(moments, features)


def without_unaffordable_terms(moments: Moments, features: Features) -> Moments:
    """With zeros, which no regression uses, for the terms that have too few controls."""
    if not features.has_optional_terms:
        return moments
    kept = np.ones(moments.cross.shape)
    kept[:, features.unpenalized_terms] = affordable_terms(
        moments.n_controls, features.n_unpenalized, features.n_required
    )
    return moments._replace(
        grams=moments.grams * kept[:, None] * kept[..., None],
        cross=moments.cross * kept,
    )


def _block_sums(features: Features, pairs: Pairs, block: Block) -> ControlSums:
    design = features.project(block)
    grams = control_grams(block, design.scores, pairs)
    n_pairs = len(pairs.cohort)
    cross = np.zeros((n_pairs, grams.width))
    squares = np.zeros(n_pairs)
    n_controls = np.zeros(n_pairs)
    first_pair = pairs.cohort.searchsorted(np.arange(design.n_active_cohorts + 1))
    for j in range(design.n_active_cohorts):
        own_pairs = slice(first_pair[j], first_pair[j + 1])
        periods = pairs.period[own_pairs]
        later = later_adopters(block, features.cohort_n_pre[j])
        x = design.scores[j, :, later]
        is_control = design.controls(j, periods, later)
        y = design.targets(j, periods, later)
        y *= is_control
        n_controls[own_pairs] = block.count(is_control, later)
        cross[own_pairs] = y @ x.T
        squares[own_pairs] = np.vecdot(y, y)
    return ControlSums(grams=grams, cross=cross, squares=squares, n_controls=n_controls)
