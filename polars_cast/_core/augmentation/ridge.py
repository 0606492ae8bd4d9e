"""Solve the controls' regressions, with a ridge of τ² on Z and the baseline's slope shrunk by g.

The baseline b comes in last, as a rank-one update of the regression on F and Z. So g can be chosen
from what b would add. See docs/method.md, "The augmented estimator".
"""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats, Ints, ratio, sweep
from .factors import BASELINE, Features
from .moments import Moments

_COLLINEAR = 1e-10  # F and Z span a baseline if they leave less than this share of its squares


class BaselineMoments(NamedTuple):
    """(E,) the controls' sums for the baseline b and the target y, both net of F and Z."""

    bb: Floats  # 0 where the baseline cannot be given a slope
    by: Floats
    yy: Floats
    df_resid: Floats  # the controls, less the unpenalised terms and the baseline


class PartialSolution(NamedTuple):
    """The regressions on F and Z, and what the baseline could add to them."""

    bread: Floats  # (E, p, p) (xᵀ x + R)⁻¹, where R holds the penalties; zeros for the baseline
    net_baseline: Floats  # (E, p) the coefficients on x of b less its regression on F and Z
    baseline_moments: BaselineMoments


def baseline_bread(net_baseline: Floats, bb: Floats, shrinkage: float) -> Floats:
    """(E, p, p) what b adds to the bread, if its ridge leaves it that share of its slope."""
    scaled = net_baseline * ratio(np.array(shrinkage), bb)[:, None]
    return scaled[:, :, None] * net_baseline[:, None]


def solve_without_baseline(moments: Moments, features: Features, ridge: float) -> PartialSolution:
    n_terms = moments.cross.shape[1]
    penalty = np.zeros(n_terms)
    penalty[features.factor_terms] = ridge**2
    allowed = np.ones(n_terms, dtype=bool)
    allowed[BASELINE] = False
    bread, used = sweep(moments.grams + np.diag(penalty), allowed)
    df_resid = moments.n_controls - used[:, features.unpenalized_terms].sum(1) - 1

    baseline_cross = moments.grams[:, BASELINE]  # (E, p) xᵀ b
    net_baseline = -np.einsum("epq,eq->ep", bread, baseline_cross)
    net_baseline[:, BASELINE] = 1
    bb = np.vecdot(net_baseline, baseline_cross)
    least_bb = _COLLINEAR * baseline_cross[:, BASELINE] + features.rounding_floor
    has_slope = (df_resid >= 1) & (bb > least_bb)

    explained = np.einsum("ep,epq,eq->e", moments.cross, bread, moments.cross)
    baseline_moments = BaselineMoments(
        bb=np.where(has_slope, bb, 0.0),
        by=np.vecdot(net_baseline, moments.cross),
        yy=moments.squares - explained,
        df_resid=df_resid,
    )
    return PartialSolution(
        bread=bread,
        net_baseline=net_baseline,
        baseline_moments=baseline_moments,
    )


def choose_baseline_slope_shrinkage(
    moments: BaselineMoments, *, n_treated_cells: Ints, n_pre: Ints
) -> float:
    """g, the share of the baseline's slope beyond both chance and regression to the mean.

    It has the form of a positive-part James-Stein factor, max(0, 1 − noise / signal). Every array
    is (E,). See "Trends, g" in docs/method.md, 'What "auto" chooses'.
    """
    rss = (moments.yy - ratio(moments.by**2, moments.bb)).clip(min=0)
    se_by = np.sqrt(moments.bb * rss / moments.df_resid.clip(min=1))

    # Noise in b alone can pull b·y down to −RSS / 2: regression to the mean. A short history
    # comes nearest to that bound, so it gets up to one more standard error.
    limit_if_negative = rss / 2 + (1 + 1 / n_pre) * se_by
    limit = np.where(moments.by < 0, limit_if_negative, se_by)

    counted_cells = np.where(moments.df_resid > 0, n_treated_cells, 0)
    weight = ratio(counted_cells, moments.bb * moments.df_resid)
    noise = weight @ limit**2
    signal = weight @ moments.by**2
    return max(0.0, 1 - float(ratio(noise, signal, otherwise=1.0)))
