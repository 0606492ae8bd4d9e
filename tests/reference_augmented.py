"""The augmented estimator as docs/method.md writes it: one regression a cell. Slow on purpose."""

import numpy as np

DECAYS = 1, 0.95, 0.9, 0.8, 0.7, 0.6, 0.45, 0.3, 0.15, 0
RIDGES = np.geomspace(1e3, 1e-8, 45)


def weights(decay, length):
    powers = float(decay) ** np.arange(length)[::-1]
    return powers / powers.sum()


def net(x, terms):
    return x - terms @ np.linalg.lstsq(terms, x)[0]


class AugmentedReference:
    """`y` is units × periods, and unit i is untreated in its first `a[i]` periods."""

    strength_exponent = 1
    spare_df = 1

    def __init__(self, y, a, *, rank=20, decay=None, share=None, traits=()):
        self.y, self.a, self.free = y, a, np.column_stack([np.ones(len(y)), *traits])
        self.decay = min(DECAYS, key=self._one_step_error) if decay is None else decay
        self._fit(rank, share)

    def _fit(self, rank, share):
        y, a = self.y, self.a
        cohorts = np.unique(a[a < y.shape[1]])
        self.pairs = [(c, t) for c in cohorts for t in range(c, y.shape[1])]
        self.cells = np.array([np.sum(a == c) for c, _ in self.pairs])
        self.factors = {c: self._factors(c, rank) for c in cohorts}
        ridges = [ridge for ridge in RIDGES if self._spare(ridge) >= 0]
        self.ridge = min(ridges, key=lambda ridge: round(self._loss(ridge, rank)[0], 9))
        losses, squares = np.array([self._loss(self.ridge, r) for r in range(rank + 1)]).T
        self.rank = next(
            r
            for r in range(rank + 1)
            if np.all(-np.diff(losses[r:]) < 0.005) and squares[r] <= 1.02 * squares[-1]
        )
        self.share = self._level_share() if share is None else share
        self.counterfactual, self.weights = np.full(y.shape, np.nan), {}
        for c, t in self.pairs:
            self._predict(c, t)
        self.ite = y - self.counterfactual

    def baseline(self, length, decay=None):
        return self.y[:, :length] @ weights(self.decay if decay is None else decay, length)

    def _one_step_error(self, decay):
        errors = (
            net((self.y[:, s] - self.baseline(s, decay))[self.a > s], self.free[self.a > s])
            for s in range(1, self.y.shape[1])
        )
        return sum(e @ e for e in errors)

    def change(self, c, t):
        return self.y[:, t] - self.baseline(c)

    def innovations(self, c):
        """X, net of the free terms among the units that adopt later."""
        later = self.a > c
        x = np.column_stack(
            [
                (self.y[:, s] - self.baseline(s))
                / np.hypot(1, np.linalg.norm(weights(self.decay, s)))
                / (c - s) ** 0.25
                for s in range(1, c)
            ]
        )
        return x - self.free @ np.linalg.lstsq(self.free[later], x[later])[0]

    def _factors(self, c, rank):
        """Z for every unit, with columns of zeros past the last factor."""
        later, z = self.a > c, np.zeros((len(self.y), rank))
        if not (directions := min(c - 1, later.sum() - self.free.shape[1])):
            return z
        x = self.innovations(c)
        _, s, v = np.linalg.svd(x[later], full_matrices=False)
        r = min(rank, directions)
        z[:, :r] = (
            x @ v[:r].T / s[:r] * (s[:r] ** 2 / (s @ s / directions)) ** self.strength_exponent
        )
        return z

    def _problem(self, c, t, rank, ridge):
        """The controls' regressors and targets, with a row for each factor's penalty."""
        x, controls = np.hstack([self.free, self.factors[c][:, :rank]]), self.a > t
        penalty = ridge * np.eye(x.shape[1])[self.free.shape[1] :]
        target = np.append(self.change(c, t)[controls], np.zeros(rank))
        level = np.append(self.baseline(c)[controls], np.zeros(rank))
        return np.vstack([x[controls], penalty]), target, level, controls.sum() - self.free.shape[1]

    def _spare(self, ridge):
        shares = []
        for c, t in self.pairs:
            z = net(self.factors[c][self.a > t], self.free[self.a > t])
            squares, m = np.linalg.svd(z)[1] ** 2, len(z) - self.free.shape[1]
            shares.append(
                (max(m - self.spare_df, m / 2) - np.sum(squares / (squares + ridge**2))) / m
            )
        return np.average(shares, weights=self.cells)

    def _loss(self, ridge, rank):
        squares, logs = [], []
        for c, t in self.pairs:
            x, target, _, m = self._problem(c, t, rank, ridge)
            z = net(self.factors[c][self.a > t, :rank], self.free[self.a > t])
            squares.append(np.sum(net(target, x) ** 2) / m)
            logs.append(np.linalg.slogdet(np.eye(rank) + z.T @ z / ridge**2)[1] / m)
        mean = np.average(squares, weights=self.cells)
        return np.log(mean) + np.average(logs, weights=self.cells), mean

    def _level_share(self):
        limits = seen = 0
        for (c, t), cells in zip(self.pairs, self.cells, strict=True):
            x, target, level, m = self._problem(c, t, self.rank, self.ridge)
            y, b = net(target, x), net(level, x)
            rss = y @ y - (b @ y) ** 2 / (b @ b)
            chance = np.sqrt(b @ b * rss / (m - 1))
            limit = rss / 2 + (1 + 1 / c) * chance if b @ y < 0 else chance
            limits += cells * limit**2 / (b @ b * (m - 1))
            seen += cells * (b @ y) ** 2 / (b @ b * (m - 1))
        return max(0, 1 - limits / seen)

    def _predict(self, c, t):
        x, target, level, _ = self._problem(c, t, self.rank, self.ridge)
        own = np.hstack([self.free, self.factors[c][:, : self.rank]])
        if self.share:
            penalty = np.linalg.norm(net(level, x)) * np.sqrt(1 / self.share - 1)
            x = np.block([[x, level[:, None]], [np.zeros(x.shape[1]), penalty]])
            own, target = np.column_stack([own, self.baseline(c)]), np.append(target, 0)
        hat, cohort = own @ np.linalg.pinv(x), self.a == c
        self.counterfactual[cohort, t] = (self.y[:, t] - self.change(c, t) + hat @ target)[cohort]
        self.weights[c, t] = hat[:, : np.sum(self.a > t)]  # every unit's, on the controls


PRIORS = np.geomspace(0.01, 1000, 11)


def shrink(value, target, evidence, prior):
    return (evidence * value + prior * target) / (evidence + prior)


class RobustReference:
    """The `robust` variances of a fitted reference, for units of uneven noise.

    `observed` marks the cells that are data. Only the first cohort's history may have gaps.
    """

    def __init__(self, model, observed=None):
        self.model, self.a = model, model.a
        self.observed = np.ones(model.y.shape, bool) if observed is None else observed
        self.past = {c: self._past_noise(c) for c in model.factors}
        self.prior = min(PRIORS, key=self._deviance)
        self.variance, self.own_sd = np.full((2, *model.y.shape), np.nan)
        self.standardised, self.left_out = {}, {}
        for c, t in model.pairs:
            errors, leverage, expected = self._forecasts(c, t, self.prior)
            self.standardised[c, t] = errors / np.sqrt(expected)
            self.left_out[c, t] = errors / (1 - leverage)
            own = np.mean(errors**2 / expected) * self._cohort_noise(c) * self._gap_cost(c)
            from_controls = model.weights[c, t][self.a == c] ** 2 @ self.left_out[c, t] ** 2
            self.own_sd[self.a == c, t] = np.sqrt(own)
            self.variance[self.a == c, t] = own + from_controls

    def standard_error(self, coefficients):
        """Of Σ coefficients · ite, where all controls are never treated."""
        by_control, variance = 0, 0
        for c, t in self.model.pairs:
            load = coefficients[self.a == c, t] @ self.model.weights[c, t][self.a == c]
            by_control += load * self.left_out[c, t]
        for c in self.past:
            z = np.array([self.standardised[pair] for pair in self.model.pairs if pair[0] == c])
            z /= np.linalg.norm(z, axis=1, keepdims=True)
            terms = (coefficients * self.own_sd)[self.a == c, c:]
            variance += np.sum((terms @ z) ** 2)
        return np.sqrt(variance + by_control @ by_control)

    def _past_noise(self, c):
        """Each unit's noise against the later adopters', and the degrees of freedom of that."""
        model, later = self.model, self.a > c
        x, free = model.innovations(c), model.free
        _, s, v = np.linalg.svd(x[later], full_matrices=False)
        directions = min(x.shape[1], later.sum() - free.shape[1])
        s, v = np.append(s[:directions], 0), v[: min(model.rank, directions)]
        signal = (1 - s[min(model.rank, directions // 2)] ** 2 / s[: len(v)] ** 2).clip(min=0)
        scores = x @ v.T / s[: len(v)]
        hat = free @ np.linalg.pinv(free[later]) + (scores * signal) @ scores[later].T
        leverage = np.zeros(len(x))
        leverage[later] = np.diag(hat[later])

        mass = np.arange(x.shape[1], 0, -1) ** -0.5
        share = self.observed[:, c - len(mass) : c] @ mass / mass.sum()
        residuals = (x - (x @ v.T * signal) @ v) / (1 - leverage[:, None])
        gross = np.sum(residuals**2, axis=1) / share
        hat[later] -= np.diag(leverage[later])
        leaked = hat**2 @ (gross * (1 - leverage))[later] / (1 - leverage) ** 2
        noise = np.maximum(gross - leaked, 0.2 * gross)
        full = max(mass.sum() ** 2 / (mass @ mass) - signal.sum(), 0.5)
        return noise / noise[later].mean(), full * share

    def _forecasts(self, c, t, prior):
        """The controls' errors, their leverages, and what their noise predicts of the squares."""
        controls, (noise, df) = self.a > t, self.past[c]
        weights, change = self.model.weights[c, t][controls], self.model.change(c, t)[controls]
        leverage = np.diag(weights)
        own = shrink(noise[controls], 1, df[controls], prior)
        others = shrink(weights**2 @ noise[controls], leverage, df[controls], prior)
        expected = np.maximum((1 - 2 * leverage) * own + others, (1 - leverage) ** 2 * own)
        return change - weights @ change, leverage, expected

    def _deviance(self, prior):
        """Over 24 regressions, spread evenly over the treated cells."""
        cells = np.cumsum(self.model.cells)
        total = 0
        for pair in set(cells.searchsorted((np.arange(24) + 0.5) / 24 * cells[-1])):
            errors, _, expected = self._forecasts(*self.model.pairs[pair], prior)
            total += np.log(expected).sum() + len(errors) * np.log(np.sum(errors**2 / expected))
        return total

    def _cohort_noise(self, c):
        """Each member is shrunk towards the others, and they towards the controls."""
        noise, df = (x[self.a == c] for x in self.past[c])
        others = (noise @ df - noise * df + self.prior) / (df.sum() - df + self.prior)
        return shrink(noise, others, df, self.prior)

    def _gap_cost(self, c):
        seen, w = self.observed[self.a == c, :c], weights(self.model.decay, c)
        whole = 1 / (w @ w)
        left = np.maximum(whole * (seen @ w), 1)
        age = np.array([c - 1 - np.flatnonzero(row)[-1] for row in seen])
        mean_horizon = (self.model.y.shape[1] - c + 1) / 2
        return (1 + 1 / left) / (1 + 1 / whole) * (1 + (1 - self.model.decay) * age / mean_horizon)
