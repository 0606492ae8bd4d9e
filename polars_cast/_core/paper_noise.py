"""The paper's variance, `cast`, and its small-sample form, `cast_hc3`.

variance[i, t] = Σ_k (P[i, k] E^b[k, t])² + Σ_s (W[s, t] E^a[i, s])²
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from .arrays import Bools, Floats, Ints, complement, slabs
from .blocks import Block, Blocks
from .model import Model


class PaperNoise:
    clustered = False

    def __init__(self, model: Model, blocks: Blocks, *, hc3: bool) -> None:
        self.model, self.hc3 = model, hc3
        self.freedom = np.full(len(model.controls), np.inf)
        self.middle = model.sandwich(blocks.total(partial(_middle, model, hc3)))

    def of(self, block: Block) -> "_Residuals":
        return _Residuals(self.model, self.hc3, block)

    def across_periods(self, blocks: Blocks) -> "PaperNoise":
        return self


def _middle(model: Model, hc3: bool, block: Block) -> Floats:
    residuals = _Residuals(model, hc3, block)
    return model.control_sums(residuals.scores, residuals.shared**2)


class _Residuals:
    def __init__(self, model: Model, hc3: bool, block: Block) -> None:
        self._model, self._hc3, self._block = model, hc3, block
        factors = model.factors
        seen = factors.project(block, history=False)
        self.scores, self.shared = seen.scores, seen.residual
        if hc3:
            self.shared /= complement((self.scores**2).sum(1))[factors.upper]
            self.shared /= complement((factors.upper_basis**2).sum(1))[:, None]

    def own_variance(self, j: int, units: slice) -> Floats:
        squares = self._own_residuals(j, units) ** 2
        start, horizon = len(squares), self._model.factors.horizon
        # W is periods × periods, so a long panel gets it a slab at a time.
        parts = (slice(start + p.start, start + p.stop) for p in slabs(horizon - start, start))
        return np.concatenate([self._model.own_weights(j, p) ** 2 @ squares for p in parts])

    def own_sources(self, j: int, units: slice) -> tuple[Floats, Floats]:
        weights = self._model.own_weights(j, self._model.treated_periods(j))
        return weights, self._own_residuals(j, units)

    def control_errors(
        self, families: Sequence[tuple[Ints, Ints]]
    ) -> Iterator[tuple[Floats, Floats]]:
        for cohorts, periods in families:
            leading = cohorts[-1] + 1 == len(cohorts)  # the usual case, which needs no copy
            scores = self.scores[: len(cohorts)] if leading else self.scores[cohorts]
            yield scores.reshape(-1, scores.shape[-1]), self.shared[periods[0]]

    def _own_residuals(self, j: int, units: slice) -> Floats:
        """E^a (a, n) of cohort j's own units."""
        factors, block = self._model.factors, self._block
        start = factors.starts[j]
        outcome = block.outcome[:start, units]
        residuals = outcome - factors.fit(j, outcome)
        if self._hc3:
            residuals /= complement((self.scores[j, :, units] ** 2).sum(0))
            residuals /= complement((factors.basis[j, :, :start] ** 2).sum(0))[:, None]
        if block.filled is None:
            return residuals
        return self._allow_for_gaps(j, residuals, ~block.filled[:start, units])

    def _allow_for_gaps(self, j: int, residuals: Floats, observed: Bools) -> Floats:
        """Give a filled cell its unit's typical residual, and charge for the lost information."""
        rank, start, count = self._model.factors.rank, len(observed), observed.sum(0)
        typical = np.sqrt((residuals**2 * observed).sum(0) / count)
        overfit = (1 - rank / start) / (1 - rank / count)
        penalty, _ = self._model.loading_variance(j, observed)
        residuals = np.where(observed, residuals, typical)
        residuals *= np.sqrt(overfit * penalty)
        return residuals
