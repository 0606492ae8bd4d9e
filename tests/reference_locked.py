"""The locked estimator as docs/method.md writes it, with whole matrices. For one cohort of
sales, with no gaps.
"""

import numpy as np


def correlations(lag, seasons):
    """Of each part's levels, up to terms that steps remove."""
    parts = [1.0 * (lag == 0), -lag / 2, 0.5**lag, 0.85**lag, 0.97**lag]
    for season in seasons:
        parts += [(lag % season == 0) * fade ** (lag / season) for fade in (0.8, 0.97)]
        length = 365.25 if season == 364 else season
        for width in 0.005, 0.02, 0.08:
            if width * length >= 0.7:
                distance = np.sin(np.pi * lag / length) / (np.pi * width)
                parts.append(np.exp(-(distance**2) / 2) * 0.95 ** (lag / length))
    return parts


def step_kernels(n_periods, seasons):
    lag = np.abs(np.subtract.outer(*[np.arange(n_periods, dtype=float)] * 2))
    difference = np.diff(np.eye(n_periods), axis=0)
    kernels = [difference @ part @ difference.T for part in correlations(lag, seasons)]
    return [kernel / kernel[0, 0] for kernel in kernels] + [0.9 ** lag[1:, 1:]]


def spectrum(covariance):
    """The periodogram that steps with this covariance are expected to have."""
    n = len(covariance)
    waves = np.exp(1j * np.pi * np.outer(np.arange(n + 1), np.arange(n)) / n)
    return np.sum((waves @ covariance) * waves.conj(), axis=1).real / n


def shrunk(variances, n_periods, level):
    size = np.log(1 + np.abs(level) / (0.02 * np.abs(level).mean()))
    slope = 1.5
    if len(level) > 4:
        slope = np.polyfit(size, np.log(variances + 0.02 * np.median(variances)), 1)[0].clip(0, 2)
    expected = np.exp(slope * size) * np.median(variances / np.exp(slope * size))
    return (n_periods * variances + 6 * expected) / (n_periods + 6)


def net(values, shocks, variances):
    weighted = shocks.T / variances
    return values - shocks @ np.linalg.solve(weighted @ shocks, weighted @ values)


class LockedReference:
    """`y` is units × periods, and the `treated` units adopt after `a` periods."""

    def __init__(self, y, treated, a, seasons):
        self.treated, self.a = treated, a
        recency = 0.5 ** (np.arange(min(a, 120))[::-1] / max(min(a, 120) / 4, 1))
        self.level = np.average(y[:, a - len(recency) : a], axis=1, weights=recency)
        self.steps = np.diff(y)
        self.kernels = step_kernels(y.shape[1], seasons)

        history = self.steps[:, : a - 1]
        shocks = np.column_stack([np.ones(len(y)), self.level / np.abs(self.level).mean()])
        self.step_variance = shrunk(np.mean(history**2, axis=1), a - 1, self.level)
        for _ in range(2):
            own = net(history, shocks, self.step_variance)
            self.step_variance = shrunk(np.mean(own**2, axis=1), a - 1, self.level)
        evidence = spectrum(own.T @ (own / self.step_variance[:, None]))
        first = self._fit(evidence / evidence.mean())
        gap = self.contrasts.sum(axis=0) @ history
        of_gap = spectrum(np.outer(gap, gap))
        second = self._fit((evidence / evidence.mean() + of_gap / of_gap.mean()) / 2)

        fitted = np.stack([first, second]) @ self.spectra
        loss = np.mean(np.log(fitted), axis=1) + np.log(np.mean(of_gap / fitted, axis=1))
        gain = (loss[0] - loss[1]) * (a - 1) / 2
        excess = 3 * (1 - 1 / max(gain, 1)) * (second - first).clip(min=0)
        excess = self.to_errors @ np.tensordot(excess, self.kernels, 1) @ self.to_errors.T

        self.ite = self.contrasts @ self.errors
        self.across_treated = self.contrasts @ self.across_units @ self.contrasts.T
        precision = np.linalg.inv(self.across_units[np.ix_(~treated, ~treated)])
        left_out = precision @ self.errors[~treated] / np.sqrt(np.diag(precision))[:, None]
        n = len(left_out)
        prior = 8 / (1 + ((n - 1) / 16) ** 2)
        self.df = prior + n - 1
        own = (n - 1) / n * left_out.T @ left_out
        self.across_periods = (prior * self.expected + own) / self.df
        self.across_periods += excess

    def standard_error(self, coefficients):
        """Of Σ coefficients · ite, over the treated units and periods."""
        return np.sqrt(
            np.sum(self.across_treated @ coefficients @ self.across_periods * coefficients)
        )

    def _fit(self, evidence):
        past, future = slice(self.a - 1), slice(self.a - 1, None)
        self.spectra = spectra = np.array([spectrum(kernel[past, past]) for kernel in self.kernels])
        weights = np.full(len(spectra), 1 / len(spectra))
        for _ in range(60):
            fitted = weights @ spectra
            weights *= (spectra @ (evidence / fitted**2)) / (spectra @ (1 / fitted))
        k = np.tensordot(weights / weights.sum(), self.kernels, 1)
        k += 1e-6 * np.eye(len(k))

        ahead = np.linalg.solve(k[past, past], k[past, future])
        self.to_errors = np.hstack([-ahead.T, np.eye(ahead.shape[1])]).cumsum(axis=0)
        self.errors = self.steps @ self.to_errors.T
        self.expected = self.to_errors @ k @ self.to_errors.T
        innovations = np.linalg.solve(np.linalg.cholesky(k[past, past]), self.steps[:, past].T).T
        self._across_units(net(innovations, self.level[:, None], self.step_variance))
        return weights / weights.sum()

    def _across_units(self, innovations):
        age = np.arange(self.a - 1, 0, -1.0)
        weight = age**-0.5 / np.sum(age**-0.5)
        slow = innovations @ np.triu(0.6 * 0.8 ** np.abs(np.subtract.outer(age, age)))
        sample = sum((part * weight) @ part.T for part in (innovations, slow)) / 2
        variances = shrunk(np.diag(sample), 0.5 / (weight @ weight), self.level)
        covariance = 0.6 * sample + 0.4 * np.diag(variances)
        for prior, shock in (1e4, self.level), (0.01, np.ones(len(variances))), (1e-3, variances):
            covariance += prior * np.outer(shock, shock) / np.mean(shock**2 / variances)
        self.across_units = covariance

        treated, controls = self.treated, ~self.treated
        among_controls = covariance[np.ix_(controls, controls)]
        self.contrasts = np.eye(len(variances))[treated]
        weights = np.linalg.solve(among_controls, covariance[np.ix_(controls, treated)])
        self.contrasts[:, controls] = -weights.T
