"""Each cohort's design matrix: the unpenalised terms F, the factor scores Z, and the baseline b.

With L the units that adopt later than the cohort,

    X = recency · innovation, less its regression on F among L
    X[L] = U diag(s) Vᵀ,    Z = λ U,    λ = (s² / the mean of all s²)^exponent

The cohort is kept out of the SVD, or a direction that only it shows would be extrapolated.
See docs/method.md, "The augmented estimator".
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints, ratio, sweep
from ..blocks.block import Block
from ..blocks.svd import strong_components
from ..blocks.threads import thread_map
from ..predictor import Projection
from .memory import Memory, Recollection, centred
from .panel import Compressed

# Positions among the terms of a design matrix.
EXPOSURE = 0
BASELINE = -1

# An innovation k periods before adoption is weighted by k to the minus this. It is a judgement;
# `benchmarks/accuracy.py` measures the forecasts that result.
RECENCY_EXPONENT = 0.25
# A regression needs this many controls for each optional term. It is a rule of thumb.
_CONTROLS_PER_TERM = 5


@dataclass(frozen=True)
class BlockDesign(Projection):
    """A block as the regressions see it. Its `scores` (K, p, n) are the design matrices."""

    outcome: Floats  # (H, n) centred
    history: Recollection
    n_active_cohorts: int  # the first cohorts, that any of these units belongs to or serves

    def departure(self, j: int, periods: slice | Ints, units: slice | Ints) -> Floats | None:
        departure = self.history.departure
        return None if departure is None else departure(j, periods, units)

    def targets(self, j: int, periods: slice | Ints, units: slice) -> Floats:
        """(P, n) y, the outcomes less their baselines for cohort j."""
        targets: Floats = self.outcome[periods, units] - self.scores[j, BASELINE, units]
        departure = self.departure(j, periods, units)
        if departure is not None:
            targets -= departure
        return targets


@dataclass(frozen=True)
class Features:
    """What turns a unit's history into its row of each cohort's design matrix.

    The last cohort is only controls, and has zeros in every array but `cohort_n_pre`.
    """

    cohort_n_pre: Ints  # (K,)
    n_required: int  # the first unpenalised terms; the others are dropped where controls are few
    strength_exponent: float
    memory: Memory
    common_path: Floats  # (H,)
    rounding_floor: float  # a sum of squares that is only rounding error
    recency: Floats  # (K, H) each innovation's weight, 0 from adoption on
    unpenalized_bread: Floats  # (K, f, f) (Fᵀ F)⁻¹ among L
    drift: Floats  # (K, f, H) the slopes of the weighted innovations on F
    basis: Floats  # (K, r, H) V
    singular: Floats  # (K, r + 1) s, with the first that is left out
    n_directions: Ints  # (K,) how many s there are in all
    mean_square: Floats  # (K,) the mean of all s²

    @staticmethod
    def fit(
        panel: Compressed,
        memory: Memory,
        *,
        cohort_n_pre: Ints,
        rank: int,
        n_required: int,
        strength_exponent: float,
    ) -> "Features":
        rows = panel.qr.rows
        common_path = panel.common_path
        rounding_floor = panel.rounding_floor
        treated_n_pre = cohort_n_pre[:-1]
        outcome = centred(rows, common_path)
        innovation = memory.recall(outcome, treated_n_pre).innovations
        recency = _recency_weights(cohort_n_pre, memory, horizon=len(common_path))

        n_controls = panel.qr.n_controls[treated_n_pre]
        grams = rows.untreated_grams(rows.unpenalized, treated_n_pre)
        bread, used = sweep(grams, affordable_terms(n_controls, len(rows.unpenalized), n_required))
        df = n_controls - used.sum(1)
        n_directions = np.minimum(treated_n_pre - 1, df)

        cohorts = [
            _Cohort(n_pre=n_pre, recency=recency[j], bread=bread[j], n_directions=n_directions[j])
            for j, n_pre in enumerate(treated_n_pre)
        ]
        decompose = partial(_decompose, rows, innovation, rank, rounding_floor)
        svds = list(thread_map(decompose, cohorts, outcome.size))

        n_directions = np.append(n_directions, 0)
        sum_of_squares = np.array([svd.sum_of_squares for svd in svds] + [0.0])
        return Features(
            cohort_n_pre=cohort_n_pre,
            n_required=n_required,
            strength_exponent=strength_exponent,
            memory=memory,
            common_path=common_path,
            rounding_floor=rounding_floor,
            recency=recency,
            unpenalized_bread=_with_control_cohort(list(bread)),
            drift=_with_control_cohort([svd.drift for svd in svds]),
            basis=_with_control_cohort([svd.basis for svd in svds]),
            singular=_with_control_cohort([svd.singular for svd in svds]),
            n_directions=n_directions,
            mean_square=ratio(sum_of_squares, n_directions),
        )

    @property
    def rank(self) -> int:
        return int(self.basis.shape[1])

    @property
    def n_unpenalized(self) -> int:
        return int(self.drift.shape[1])

    @property
    def has_optional_terms(self) -> bool:
        """Whether F ends with the terms that weights add."""
        return self.n_unpenalized > self.n_required

    @property
    def unpenalized_terms(self) -> slice:
        """Where F lies in a design matrix."""
        return slice(self.n_unpenalized)

    @property
    def factor_terms(self) -> slice:
        """Where Z lies in a design matrix."""
        return slice(self.n_unpenalized, self.n_unpenalized + self.rank)

    @property
    def kept_singular(self) -> Floats:
        """(K, r) s of the factors in use."""
        return self.singular[:, :-1]

    @property
    def strength(self) -> Floats:
        """(K, r) λ"""
        return ratio(self.kept_singular**2, self.mean_square[:, None]) ** self.strength_exponent

    def truncated(self, rank: int) -> "Features":
        return replace(self, basis=self.basis[:, :rank], singular=self.singular[:, : rank + 1])

    def project(self, block: Block) -> BlockDesign:
        outcome = centred(block, self.common_path)
        n_active = int(self.cohort_n_pre[:-1].searchsorted(block.n_pre[-1], "right"))
        active = slice(n_active)
        history = self.memory.recall(outcome, self.cohort_n_pre[active])

        n_terms = self.n_unpenalized + self.rank + 1
        design = np.zeros((len(self.cohort_n_pre), n_terms, len(block.n_pre)))
        design[active, self.unpenalized_terms] = block.unpenalized
        design[active, BASELINE] = history.level

        # Z = X V λ / s. The two parts of X are taken in turn, so that X is never written out.
        scale = ratio(self.strength, self.kept_singular)
        to_scores = self.basis[active] * scale[active, :, None]  # (active, r, H)
        from_innovations = to_scores * self.recency[active, None]
        from_unpenalized = to_scores @ self.drift[active].mT
        design[active, self.factor_terms] = stacked_product(from_innovations, history.innovations)
        design[active, self.factor_terms] -= stacked_product(from_unpenalized, block.unpenalized)

        observed = block.observed()
        has_pre_period = None
        if block.filled is not None:
            first_observed = observed.argmax(0)
            has_pre_period = first_observed < self.cohort_n_pre[:, None]
            design *= has_pre_period[:, None]
        return BlockDesign(
            observed=observed,
            scores=design,
            has_pre_period=has_pre_period,
            outcome=outcome,
            history=history,
            n_active_cohorts=n_active,
        )


def affordable_terms(n_controls: Floats | Ints, n_unpenalized: int, n_required: int) -> Bools:
    """(E, f) the unpenalised terms to use, given each regression's count of controls (E,).

    See docs/method.md, "Weights".
    """
    n_optional = n_unpenalized - n_required
    affords_all = n_controls >= n_required + _CONTROLS_PER_TERM * n_optional
    is_required = np.arange(n_unpenalized) < n_required
    return np.asarray(is_required | affords_all[:, None])


def later_adopters(block: Block, n_pre: int) -> slice:
    """L: the units that are still untreated when a cohort with `n_pre` pre-periods adopts."""
    return slice(block.n_pre.searchsorted(n_pre, "right"), None)


def stacked_product(matrices: Floats, columns: Floats) -> Floats:
    """(K, r, T) @ (T, n) → (K, r, n), as one product rather than K."""
    n_matrices, height, width = matrices.shape
    product: Floats = np.dot(matrices.reshape(n_matrices * height, width), columns)
    return product.reshape(n_matrices, height, columns.shape[1])


def _recency_weights(cohort_n_pre: Ints, memory: Memory, *, horizon: int) -> Floats:
    """(K, H) weights that give the innovations one scale, and then favour the recent ones."""
    age = cohort_n_pre[:, None] - np.arange(horizon)
    weights = np.where(age > 0, age.clip(min=1) ** -RECENCY_EXPONENT, 0.0)
    weights /= memory.innovation_norms(horizon)
    weights[:, 0] = 0  # the first period has no innovation
    weights[-1] = 0  # the last cohort is only controls
    return weights


class _Cohort(NamedTuple):
    """One cohort's entries in the arrays of `Features` that precede the SVD."""

    n_pre: int
    recency: Floats  # (H,)
    bread: Floats  # (f, f)
    n_directions: int


class _CohortSVD(NamedTuple):
    """One cohort's entries in the others, padded with zeros."""

    drift: Floats  # (f, H)
    basis: Floats  # (r, H)
    singular: Floats  # (r + 1,)
    sum_of_squares: float  # of all s


def _decompose(
    rows: Block, innovation: Floats, rank: int, rounding_floor: float, cohort: _Cohort
) -> _CohortSVD:
    """The SVD of one cohort's X[L], from the innovations (H, n) of `rows`."""
    horizon = len(innovation)
    pre_periods = slice(cohort.n_pre)
    later = later_adopters(rows, cohort.n_pre)
    unpenalized = rows.unpenalized[:, later]

    weighted = innovation[pre_periods, later] * cohort.recency[pre_periods, None]
    drift = np.zeros((len(unpenalized), horizon))
    drift[:, pre_periods] = cohort.bread @ (unpenalized @ weighted.T)
    weighted -= drift[:, pre_periods].T @ unpenalized

    values, vectors = strong_components(weighted, rank + 1, cohort.n_directions, rounding_floor)
    singular = np.zeros(rank + 1)
    singular[: len(values)] = values
    basis = np.zeros((rank, horizon))
    basis[: len(values), pre_periods] = vectors[:rank]
    sum_of_squares = float(np.vdot(weighted, weighted))
    return _CohortSVD(drift=drift, basis=basis, singular=singular, sum_of_squares=sum_of_squares)


def _with_control_cohort(arrays: list[Floats]) -> Floats:
    """Stack the treated cohorts' arrays, and zeros for the last cohort."""
    return np.stack([*arrays, np.zeros_like(arrays[0])])
