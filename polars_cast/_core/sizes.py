"""How noisy each unit is next to the others, judged from the periods before a cohort adopts.

Treated units and controls are measured on the same periods, so the controls' forecast errors can
tell what a size is worth.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from .arrays import Floats, Ints, complement, ratio
from .blocks import Block, Blocks
from .factors import Projection
from .model import Model

# The least share of its residuals that counts as a unit's own noise.
_LEAST_OWN_SHARE = 0.2


@dataclass(frozen=True)
class Sizes:
    """Panel-wide moments of the units' mean squared residuals, scaled to average 1."""

    model: Model
    mean: Floats  # (K,) mean squared residual in each rectangle
    leak: Floats  # (K, r, r) other units' noise adds U[k] leak U[k]ᵀ to unit k's residuals
    spread: Floats  # (K, T, r, r) Σ_k P[i, k]² size[k] = U[i] spread U[i]ᵀ

    @staticmethod
    def of(model: Model, blocks: Blocks) -> "Sizes":
        total, count, leak, middle = blocks.total(partial(_moments, model))
        mean = total / count
        scale = ratio(np.ones_like(mean), mean)[:, None, None]
        return Sizes(model, mean, leak * scale, model.sandwich(middle * scale[:, None]))

    def measure(self, seen: Projection) -> tuple[Floats, Floats]:
        """Each unit's size (K, n) before shrinkage, and the degrees of freedom (K, n) behind it."""
        squares, freedom, leverage = _mean_squares(self.model, seen)
        squares = ratio(squares, self.mean[:, None], otherwise=1.0)
        # A quiet unit's residuals are largely the error that noisy units put into the factors.
        leaked = (self.leak @ seen.scores * seen.scores).sum(1)
        return np.maximum(squares * (1 + leverage) - leaked, _LEAST_OWN_SHARE * squares), freedom

    @property
    def full_freedom(self) -> Floats:
        """(K,) degrees of freedom of a unit without gaps."""
        return np.asarray(_freedom_by_period(self.model).sum(1))


def shrink(size: Floats, target: Floats | float, freedom: Floats, prior: Floats | float) -> Floats:
    """Average `size` with `prior` pseudo-observations of `target`."""
    return size + (target - size) * (prior / (prior + freedom))


def _freedom_by_period(model: Model) -> Floats:
    return model.factors.before * complement((model.factors.upper_basis**2).sum(1))


def _mean_squares(model: Model, seen: Projection) -> tuple[Floats, Floats, Floats]:
    # The upper residual of a period before a depends on no period from a on.
    observed = np.ones((len(seen.observed), 1)) if seen.complete else seen.observed
    freedom = _freedom_by_period(model) @ observed.astype(np.float64)
    leverage = np.einsum("jrn,jrn->jn", seen.scores, seen.scores)
    squares = model.factors.before @ seen.residual**2
    squares *= ratio(np.ones(1), freedom)
    squares /= complement(leverage)
    return squares, np.broadcast_to(freedom, squares.shape), leverage


def _moments(model: Model, block: Block) -> tuple[Floats, Ints, Floats, Floats]:
    seen = model.factors.project(block)
    squares, freedom, _ = _mean_squares(model, seen)
    member = (block.start >= model.factors.starts[:, None]) & (freedom > 0)
    squares *= member
    scaled = seen.scores * np.sqrt(squares)[:, None]
    middle = model.control_sums(scaled, seen.observed.astype(np.float64))
    return squares.sum(1), member.sum(1), scaled @ scaled.mT, middle
