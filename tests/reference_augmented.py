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

    def __init__(self, y, a, *, rank=20, decay=None, share=None, traits=()):
        self.y, self.a, self.free = y, a, np.column_stack([np.ones(len(y)), *traits])
        self.decay = min(DECAYS, key=self._one_step_error) if decay is None else decay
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

    def _factors(self, c, rank):
        """Z for every unit, with columns of zeros past the last factor."""
        later, z = self.a > c, np.zeros((len(self.y), rank))
        if not (directions := min(c - 1, later.sum() - self.free.shape[1])):
            return z
        x = np.column_stack(
            [
                (self.y[:, s] - self.baseline(s))
                / np.hypot(1, np.linalg.norm(weights(self.decay, s)))
                / (c - s) ** 0.25
                for s in range(1, c)
            ]
        )
        x -= self.free @ np.linalg.lstsq(self.free[later], x[later])[0]
        _, s, v = np.linalg.svd(x[later], full_matrices=False)
        r = min(rank, directions)
        z[:, :r] = x @ v[:r].T / s[:r] * s[:r] ** 2 / (s @ s / directions)
        return z

    def _problem(self, c, t, rank, ridge):
        """The controls' regressors and targets, with a row for each factor's penalty."""
        x, controls = np.hstack([self.free, self.factors[c][:, :rank]]), self.a > t
        penalty = ridge * np.eye(x.shape[1])[self.free.shape[1] :]
        target = np.append((self.y[:, t] - self.baseline(c))[controls], np.zeros(rank))
        level = np.append(self.baseline(c)[controls], np.zeros(rank))
        return np.vstack([x[controls], penalty]), target, level, controls.sum() - self.free.shape[1]

    def _spare(self, ridge):
        shares = []
        for c, t in self.pairs:
            z = net(self.factors[c][self.a > t], self.free[self.a > t])
            squares, m = np.linalg.svd(z)[1] ** 2, len(z) - self.free.shape[1]
            shares.append((max(m - 1, m / 2) - np.sum(squares / (squares + ridge**2))) / m)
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
        self.counterfactual[cohort, t] = (self.baseline(c) + hat @ target)[cohort]
        self.weights[c, t] = hat[:, : np.sum(self.a > t)]  # every unit's, on the controls
