"""The paper's algorithm as written: two SVDs for every four-block problem. Slow on purpose."""

import numpy as np


class Reference:
    """`y` is units × periods, and unit i is untreated in its first `a[i]` periods."""

    def __init__(self, y, a, rank, *, hc3=False):
        self.y, self.a = y, a
        self.counterfactual = np.full(y.shape, np.nan)
        # For each treated cell, its error's term on every untreated cell.
        self.terms = {}
        for i, t in zip(*np.nonzero(np.arange(y.shape[1]) >= a[:, None]), strict=True):
            if a[i] > rank and (a > t).sum() > rank:
                self._solve(i, t, rank, hc3)
        self.ite = y - self.counterfactual
        self.se = np.full(y.shape, np.nan)
        for cell, terms in self.terms.items():
            self.se[cell] = np.linalg.norm(terms)

    def _solve(self, i, t, rank, hc3):
        a, controls = self.a[i], self.a > t
        u, _, _, left_residual = self._rectangle(a, rank, hc3)
        _, v, upper_fit, upper_residual = self._rectangle(self.a[controls].min(), rank, hc3)
        p = u[i] @ np.linalg.pinv(u[controls])
        w = v[t] @ np.linalg.pinv(v[:a])
        self.counterfactual[i, t] = p @ upper_fit[controls, t]
        terms = np.zeros(self.y.shape)
        terms[controls, t] = p * upper_residual[controls, t]
        terms[i, :a] = w * left_residual[i]
        self.terms[i, t] = terms

    def _rectangle(self, periods, rank, hc3):
        """U, V, fit and residuals, with a row of NaN for each unit outside the rectangle."""
        cache = self.__dict__.setdefault("_cache", {})
        if periods not in cache:
            members = self.a >= periods
            left, values, right = np.linalg.svd(self.y[members, :periods], full_matrices=False)
            u = np.full((len(self.y), rank), np.nan)
            u[members], v = left[:, :rank], right[:rank].T
            fit = u * values[:rank] @ v.T
            residual = self.y[:, :periods] - fit
            if hc3:
                residual /= np.outer(1 - (u**2).sum(1), 1 - (v**2).sum(1))
            cache[periods] = u, v, fit, residual
        return cache[periods]

    def contrast_terms(self, c):
        return sum(c[cell] * terms for cell, terms in self.terms.items() if c[cell])

    def contrast(self, c):
        """The value and standard error of Σ c · ite."""
        return np.nansum(c * self.ite), np.linalg.norm(self.contrast_terms(c))
