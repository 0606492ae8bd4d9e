"""The paper's variance, `cast`, and its small-sample form, `cast_hc3`.

variance[i, t] = Σ_k (P[i, k] E^b[k, t])² + Σ_s (W[s, t] E^a[i, s])²
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from .arrays import Bools, Floats, Ints, complement, outer
from .blocks import Block, Blocks
from .model import Model

_MOST_WEIGHTS = 2**19  # entries of W to write out at once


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


class _History(NamedTuple):
    """W[s, t] = V^b[s] · carry[t]: how an error in a unit's own past moves its counterfactual."""

    carry: Floats  # (P, r)
    upper: Ints  # (P,) ascending: each period's b, as a position in `basis`
    basis: Floats  # (B, r, a)
    scale: Floats  # (a, n) E^a

    def mix(self, weights: "csr_array[np.float64]") -> Floats:
        slots = np.zeros((len(self.carry), *self.basis.shape[:2]))
        slots[np.arange(len(slots)), self.upper] = self.carry
        mixed = np.asarray(weights @ slots.reshape(len(slots), -1), dtype=np.float64)
        return mixed @ self.basis.reshape(-1, len(self.scale))

    def at(self, period: Ints, source: Ints) -> Floats:
        return np.asarray(np.vecdot(self.carry[period], self.basis[self.upper[period], :, source]))

    def variance(self) -> Floats:
        """(P, n) Σ_s (W[s, t] E^a[i, s])²"""
        squares, rank, parts = self.scale**2, self.carry.shape[1], []
        edges = self.upper.searchsorted(np.arange(len(self.basis) + 1)).tolist()
        if len(self.carry) * len(squares) <= _MOST_WEIGHTS:
            spans = zip(pairwise(edges), self.basis, strict=True)
            weights: Floats = np.vstack([self.carry[slice(*span)] @ v for span, v in spans])
            return weights**2 @ squares
        for span, basis in zip(pairwise(edges), self.basis, strict=True):
            carry = self.carry[slice(*span)]
            long = len(carry) > rank**2  # then r² moments of the past are fewer than W's rows
            parts.append(
                outer(carry.T).T @ (outer(basis) @ squares)
                if long
                else (carry @ basis) ** 2 @ squares
            )
        return np.vstack(parts).clip(min=0)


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
        return self.own_sources(j, units).variance()

    def own_sources(self, j: int, units: slice) -> "_History":
        periods, factors = self._model.treated_periods(j), self._model.factors
        carry, basis = self._model.carry[j, periods], factors.basis[j + 1 :, :, : periods.start]
        return _History(carry, factors.upper[periods] - j - 1, basis, self._own_residuals(j, units))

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
