"""Take the covariates out of the outcome, with slopes that are learnt before the first launch."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import Bools, Floats, ratio
from ...blocks.block import Block, Blocks, Contents
from ...covariates.adjustment import Adjustment, adjust


@dataclass(frozen=True)
class LockedCovariates:
    """A block transform. It gives a block its traits, and moves X β to its `offset`."""

    adjustment: Adjustment
    shared_change: Floats  # (p, T) of the covariates since the history, among untreated units

    @staticmethod
    def fit(blocks: Blocks, contents: Contents, launch: int) -> "LockedCovariates":
        history = blocks.transform(partial(Block.before, n_periods=launch))
        adjustment, _ = adjust(
            history, contents._replace(weighted=False), None, has_unpenalized=True
        )
        shared_change = np.zeros((0, 0))
        if adjustment.slopes is not None:
            sums = blocks.map_reduce(partial(_change_sums, adjustment, launch))
            shared_change = ratio(sums.changes, sums.n_units)
        return LockedCovariates(adjustment=adjustment, shared_change=shared_change)

    def __call__(self, block: Block) -> Block:
        given = block.covariate_values
        # A trait is a unit's first value, since it may yet change.
        first_given = (~np.isnan(given)).argmax(axis=1)[:, None]
        firsts = np.take_along_axis(given, first_given, axis=1)
        traits = [term.evaluate(firsts[term.covariate, 0]) for term in self.adjustment.terms.traits]
        block = replace(block, traits=np.nan_to_num(np.vstack(traits)) if traits else None)
        slopes = self.adjustment.slopes
        if slopes is None:
            return replace(block, covariates=None)

        values = _varying(self.adjustment, block)
        offset = np.tensordot(slopes.slope, values, 1)
        # An error in a slope reaches an effect through the covariate's own unexplained change.
        unexplained = _changes(values, block.untreated()) - self.shared_change[..., None]
        return replace(
            block,
            outcome=block.outcome - offset,
            covariates=None,
            offset=offset,
            covariate_influence=np.tensordot(slopes.cov_root.T, np.nan_to_num(unexplained), 1),
        )


def _varying(adjustment: Adjustment, block: Block) -> Floats:
    """(p, T, n)"""
    given = block.covariate_values
    return np.stack([term.evaluate(given[term.covariate]) for term in adjustment.terms.varying])


def _changes(values: Floats, is_history: Bools) -> Floats:
    """(p, T, n) from each unit's mean in its history; NaN if it has none."""
    known = is_history & ~np.isnan(values)
    mean = ratio(np.sum(values, axis=1, where=known), known.sum(axis=1), otherwise=np.nan)
    return np.asarray(values - mean[:, None])


class _ChangeSums(NamedTuple):
    """(p, T) over the untreated units."""

    changes: Floats
    n_units: Floats


def _change_sums(adjustment: Adjustment, launch: int, block: Block) -> _ChangeSums:
    is_history = np.arange(len(block.outcome))[:, None] < launch
    changes = _changes(_varying(adjustment, block), is_history)
    counted = block.untreated() & ~np.isnan(changes)
    return _ChangeSums(changes=np.sum(changes, axis=2, where=counted), n_units=counted.sum(axis=2))
