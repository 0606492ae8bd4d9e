"""What the untreated units show of how a unit moves about the common path.

A unit's deviations are its centred outcomes. Each unit's are divided by its own noise, so that all
units count alike. See docs/method.md, "The seasonal estimator".
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...augmentation.memory import centred
from ...augmentation.panel import Compressed
from ...blocks.arrays import Floats, Ints, ratio
from ...blocks.block import Block, Blocks

_WINDOW = 512  # periods: three weeks of hours, and the most that is quick to square
_LEAST_SEASONS = 3  # in the window, if the user gave a long one
# Of the mean noise, added to each unit's, so that a unit which hardly moves counts little. It is a
# judgement: in `benchmarks/constants.py`, half or double moves the error by under 1%.
_NOISE_FLOOR = 0.03


class Evidence(NamedTuple):
    """Over the last W periods of the untreated rectangle that has the most cells."""

    positions: Ints  # (W,)
    products: Floats  # (W, W) Σ d dᵀ over the units' deviations d, each less its mean
    common_path: Floats  # (W,)

    @staticmethod
    def gather(blocks: Blocks, compressed: Compressed, positions: Ints, season: int) -> "Evidence":
        """`season` is the longest that it must be able to judge, or 0."""
        qr = compressed.qr
        end = min(qr.largest_rectangle(), len(compressed.common_path))
        first = max(end - max(_WINDOW, _LEAST_SEASONS * season), 0)
        path = compressed.common_path[:end]
        mean_noise = _noise(_deviations(path, first, qr.rows)).sum() / qr.n_controls[end - 1]
        floor = _NOISE_FLOOR * mean_noise + compressed.rounding_floor
        return Evidence(
            positions=positions[first:end],
            products=blocks.map_reduce(partial(_products, path, first, floor)),
            common_path=path[first:],
        )

    def last(self, n_periods: int) -> "Evidence":
        recent = slice(-n_periods, None)
        return Evidence(
            positions=self.positions[recent],
            products=self.products[recent, recent],
            common_path=self.common_path[recent],
        )


def between_steps(products: Floats) -> Floats:
    """(W − 1, W − 1) the products of first differences, from those of a series (W, W)."""
    return np.diff(np.diff(products, axis=0), axis=1)


def _deviations(path: Floats, first: int, block: Block) -> Floats:
    """(W, m) of the units that are untreated to the end of the path."""
    throughout = slice(block.n_pre.searchsorted(len(path)), None)
    if throughout.start == len(block.n_pre):
        return np.zeros((len(path) - first, 0))
    deviations = centred(block.take(throughout), path)[first:]
    deviations -= deviations.mean(0)
    return deviations


def _noise(deviations: Floats) -> Floats:
    """(m,) each unit's sum of squared steps."""
    steps = np.diff(deviations, axis=0)
    return np.asarray(np.einsum("tn,tn->n", steps, steps))


def _products(path: Floats, first: int, floor: float, block: Block) -> Floats:
    deviations = _deviations(path, first, block)
    deviations *= ratio(np.ones(1), np.sqrt(_noise(deviations) + floor))
    return deviations @ deviations.T
