"""The part of a contrast's variance that its cells share, where a model gives it.

Under the locked estimator, errors have one covariance across units times one over time. The shared
error of some cells of cohort a in period t, whose scores sum to u, is

    Σ_s root[a, t, s] · (bread^½ u) · ξ[s]

for a vector ξ[s] of independent sources in each period s. It takes the place of the controls' part.
See docs/method.md, "The locked estimator".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, check_size, run_heads

if TYPE_CHECKING:
    from .contrasts import Contrasts


class Stretches(NamedTuple):
    """Runs of periods in which the cohorts of an epoch keep the same controls."""

    epoch_of: Ints  # (K,)
    stretch_of: Ints  # (epochs, T)
    bread_roots: Floats  # (stretches, r, r) symmetric

    def apply(self, matrices: Floats, cohorts: Ints, periods: Ints, vectors: Floats) -> Floats:
        """(entries, r) each entry's vector, times the symmetric matrix of its stretch."""
        stretch = self.stretch_of[self.epoch_of[cohorts], periods]
        order = stretch.argsort(kind="stable")
        products = np.empty(vectors.shape)
        for low, high in pairwise([*run_heads(stretch[order]).tolist(), len(order)]):
            entries = order[low:high]
            products[entries] = vectors[entries] @ matrices[stretch[entries[0]]]
        return products

    def squared_lengths(self, epoch: int, periods: Ints | slice, scores: Floats) -> Floats:
        """(P, n) zᵀ bread z, for scores (r, n)."""
        distinct, stretch = np.unique(self.stretch_of[epoch, periods], return_inverse=True)
        lengths = np.empty((len(distinct), scores.shape[1]))
        for row, number in zip(lengths, distinct, strict=True):
            image = self.bread_roots[number] @ scores
            np.einsum("rn,rn->n", image, image, out=row)
        return lengths[stretch]


@dataclass(frozen=True)
class SharedErrors:
    stretches: Stretches
    first_row: Ints  # (K,) cohort j's period t is row `first_row[j] + t` of the next two
    roots: Floats  # (pairs, S) over the periods from the first launch on
    variance: Floats  # (pairs,) the squares of each row
    # (epochs r, epochs r) the correlation of the sources of one epoch with those of another.
    alignment: Floats

    def of_cells(self, cohort: Ints, periods: Ints, scores: Floats) -> Floats:
        """(P, n) for units with these cohorts (n,) and scores (r, n). It is junk before launch."""
        epoch = self.stretches.epoch_of[cohort]
        lengths = np.empty((len(periods), len(cohort)))
        for e in np.unique(epoch):
            units = epoch == e
            lengths[:, units] = self.stretches.squared_lengths(e, periods, scores[:, units])
        return np.asarray(lengths * self.variance[self.first_row[cohort] + periods[:, None]])

    def variances(self, contrasts: "Contrasts", *, cumulative: bool = False) -> Floats:
        """(G,)"""
        loads = contrasts.loads
        if len(loads.group) == len(contrasts) and not cumulative:  # one entry for each
            images = self._images(contrasts)
            rows = self.first_row[loads.cohort] + loads.period
            return np.asarray(np.vecdot(images, images) * self.variance[rows])
        variances = np.empty(len(contrasts))
        for group, terms in self._terms(contrasts, cumulative=cumulative):
            variances[group] = np.vdot(terms, self._aligned(terms))
        return variances

    def covariance(self, contrasts: "Contrasts") -> Floats:
        """(G, G)"""
        shape = (len(contrasts), self.roots.shape[1], len(self.alignment))
        check_size(2 * int(np.prod(shape)))
        terms = np.empty(shape)
        for group, own_terms in self._terms(contrasts, cumulative=False):
            terms[group] = own_terms
        return terms.reshape(len(terms), -1) @ self._aligned(terms).reshape(len(terms), -1).T

    def _images(self, contrasts: "Contrasts") -> Floats:
        """(entries, r) bread^½ u"""
        loads = contrasts.loads
        stretches = self.stretches
        return stretches.apply(stretches.bread_roots, loads.cohort, loads.period, loads.scores)

    def _terms(self, contrasts: "Contrasts", *, cumulative: bool) -> Iterator[tuple[int, Floats]]:
        """Each group, with its coefficients (S, epochs r) on the sources."""
        loads = contrasts.loads
        images = self._images(contrasts)
        width = images.shape[1]
        rows = self.first_row[loads.cohort] + loads.period
        epoch = self.stretches.epoch_of[loads.cohort]
        edges = loads.group.searchsorted(np.arange(len(contrasts) + 1))
        terms = np.zeros((self.roots.shape[1], len(self.alignment)))
        split = None
        for group in contrasts.split.argsort(kind="stable").tolist():
            if not cumulative or contrasts.split[group] != split:
                terms.fill(0)
            split = contrasts.split[group]
            entries = np.arange(edges[group], edges[group + 1])
            for e in set(epoch[entries].tolist()):
                own = entries[epoch[entries] == e]
                terms[:, e * width : (e + 1) * width] += self.roots[rows[own]].T @ images[own]
            yield group, terms

    def _aligned(self, terms: Floats) -> Floats:
        has_one_epoch = len(self.stretches.stretch_of) == 1
        return terms if has_one_epoch else terms @ self.alignment
