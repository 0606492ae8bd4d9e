"""The seasonal estimator as docs/method.md writes it, with whole matrices and no filter."""

from itertools import product

import numpy as np

from .reference_augmented import AugmentedReference


def sizes(y, a):
    """Each unit's divisor and exposure."""
    end = a.min()
    window = y[:, max(end - 120, 0) : end]
    if np.mean(window < 0) > 0.5:  # panels between this and an amount are tested by their results
        return np.ones(len(y)), np.ones(len(y))
    length = window.shape[1]
    level = np.average(window, axis=1, weights=0.5 ** (np.arange(length)[::-1] / (length / 4)))
    step = np.sqrt(np.mean(np.diff(window) ** 2, axis=1))
    typical = np.exp(np.log(level[level > 0]).mean())
    size = level + step + 0.1 * typical

    weights = 0.5 ** (np.arange(length) / (length / 4))
    variance = step**2 / 2 * np.sum((weights / weights.sum()) ** 2)
    bias = np.sum(variance * (size - level) / size**2) / np.mean(level / size)
    noisiness = np.clip((bias / np.sqrt(variance.sum()) - 0.2) / 0.6, 0, 1)
    steadied = level + variance.sum() / level.sum()
    size, level = ((1 - noisiness) * x + noisiness * steadied for x in (size, level))
    divisor = np.sqrt(size / typical)
    return divisor, level / typical / divisor


def kernel(positions, season, walk, transient, rho, cycle):
    lag = np.abs(positions[:, None] - positions)
    k = np.eye(len(lag)) + transient * rho**lag + walk * np.minimum.outer(positions, positions)
    return k + cycle * (lag % season == 0) * 0.95 ** (lag / season) if season else k


class SeasonalReference(AugmentedReference):
    """Its `y` and `ite` are in divided terms."""

    strength_exponent = 0.5
    spare_df = 5
    decay = 1  # only gaps would need it

    def __init__(self, y, a, season, *, positions=None, traits=()):
        self.divisor, exposure = sizes(y, a)
        self.y, self.a = y / self.divisor[:, None], a
        self.free = np.column_stack([np.ones(len(y)), *traits]) * exposure[:, None]
        self.positions = np.arange(y.shape[1]) if positions is None else positions
        self.k = kernel(self.positions, season, *self._likeliest(season))
        self._fit(rank=20, share=0)

    def _likeliest(self, season):
        end = max(np.unique(self.a), key=lambda n_pre: n_pre * np.sum(self.a >= n_pre))
        last = self.a == self.a.max()
        path = np.linalg.lstsq(self.free[last, :1], self.y[last])[0]
        steps = np.diff((self.y - self.free[:, :1] @ path)[self.a >= end, :end])
        noise = np.sum(steps**2, axis=1, keepdims=True)
        length = min(max(128, 3 * season), end)
        steps = (steps / np.sqrt(noise + 0.03 * noise.mean()))[:, 1 - length :]
        difference = np.diff(np.eye(length), axis=0)

        def deviance(settings):
            k = kernel(self.positions[end - length : end], season, *settings)
            k = difference @ k @ difference.T
            squares = np.sum(steps.T * np.linalg.solve(k, steps.T))
            return round(np.log(squares) + np.linalg.slogdet(k)[1] / len(k), 9)

        walk, transient, rho = 0.03, 4, 0.8
        for _ in range(2):
            cycle = min((0, 0.15, 1, 8), key=lambda x: deviance((walk, transient, rho, x)))
            walks = 0, 0.003, 0.03, 0.3, 3, 100
            walk = min(walks, key=lambda x: deviance((x, transient, rho, cycle)))
            pairs = product((0, 0.5, 4, 30), (0.5, 0.8, 0.95))
            transient, rho = min(pairs, key=lambda x: deviance((walk, *x, cycle)))
        return walk, transient, rho, cycle

    def forecast_weights(self, c, t):
        """The weights on the first c periods that sum to 1, and forecast period t best."""
        system = np.block([[self.k[:c, :c], np.ones((c, 1))], [np.ones((1, c)), 0]])
        return np.linalg.solve(system, np.append(self.k[:c, t], 1))[:c]

    def change(self, c, t):
        return self.y[:, t] - self.y[:, :c] @ self.forecast_weights(c, t)

    def innovations(self, c):
        columns = [0]
        for s in range(1, c):
            error = np.append(-self.forecast_weights(s, s), 1)
            whitened = self.change(s, s) / np.sqrt(error @ self.k[: s + 1, : s + 1] @ error)
            columns.append(whitened + 0.65 * columns[-1])
        x = np.column_stack(columns[1:]) / np.arange(c - 1, 0, -1) ** 0.25
        later = self.a > c
        return x - self.free @ np.linalg.lstsq(self.free[later], x[later])[0]
