"""Whether the untreated cells bear out one common slope, where the treated cells need it.

`SupportSums` are added up in the slopes' last pass, and `Support` is what they say. The three
checks are in docs/method.md, "Covariates".
"""

from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, ratio
from ..blocks.block import Block
from .interactive import InteractiveModel

# `benchmarks/referee.py slopes` measures how often these warn, on sound and unsound covariates.
_FEW_CELLS = 5.0
_FAR = 3.0  # times the largest untreated departure
_CLEAR_TREND = 4.0  # a t statistic
_MATERIAL_TREND = 0.1  # of the slope, for each standard deviation of the units' log sizes
_ABSORBED = 0.01  # of a unit's squared departures: with less, the model has taken them all
_UNLIKE_SIZES = 1e-3  # a standard deviation of log sizes. With less, their sums are rounding


class Support(NamedTuple):
    """(p,) each: the ways in which a slope may mislead."""

    few_cells: Bools  # it rests on a few untreated cells, and treated cells use it
    extrapolated: Bools  # treated cells lie far beyond the untreated ones
    size_trend: Floats  # 1 if it grows with the units' size, −1 if it shrinks, and else 0


class Departures(NamedTuple):
    """(p,) each. A departure d is a covariate's value, less its period's and its unit's effects.

    The factors stay in, since one stray value is itself a factor, and would vanish with them.
    """

    squares: Floats  # Σ d² over untreated cells
    fourths: Floats  # Σ d⁴
    largest: list[Floats]  # max |d| in each block
    treated_squares: Floats  # Σ d² over treated cells
    n_treated_cells: int
    treated_moves: Bools  # whether any treated cell's value is not that of the period before


class TrendVector(NamedTuple):
    """Something for each entry of v = (w b, w b L, w, w L, w L²), as `SizeTrend` defines them."""

    wb: Floats
    wbl: Floats
    w: Floats
    wl: Floats
    wll: Floats


class SizeTrend(NamedTuple):
    """Sums for the regression of each unit's own slope b, less the common one, on its log size L.

    A unit's size is that of its mean untreated outcome. Its weight w is 1 / variance(b), so that
    large and noisy units do not drown the rest.
    """

    n_units: int  # that have a size
    log_sizes: float  # Σ L
    squared_log_sizes: float  # Σ L²
    sums: TrendVector  # (p,) each: Σ v
    products: Floats  # (p, 5, 5) Σ v vᵀ


class SupportSums(NamedTuple):
    departures: Departures
    trend: SizeTrend


def support_sums(
    model: InteractiveModel,
    block: Block,
    *,
    fitted: Floats,
    has_controls: Bools,
    net_covariates: Floats,
    residual: Floats,
) -> SupportSums:
    """`fitted` (T, n) is 1 in the cells that the slopes rest on, and `residual` is 0 in the rest.

    `net_covariates` (p, T, n) is X net of the whole model. `has_controls` is (T,).
    """
    n_fitted = fitted.sum(axis=0)
    departure = model.covariates_less_period_effects(block)
    unit_effects = ratio(np.einsum("ptn,tn->pn", departure, fitted), n_fitted)
    departure -= unit_effects[:, None]
    squares = np.square(departure, out=departure)

    # Only the treated cells that will have an effect count, and none comes before this period.
    first = max(int(block.n_pre[0]), 1)
    treated = np.arange(first, len(fitted))[:, None] >= block.n_pre
    treated &= ~np.isnan(block.outcome[first:])
    treated &= has_controls[first:, None]
    treated &= n_fitted > 0
    treated_squares = np.einsum("ptn,tn->p", squares[:, first:], treated)
    moves = np.abs(np.diff(block.covariate_values[:, first - 1 :], axis=1)) > 0

    squares *= fitted
    unit_squares = squares.sum(axis=1)
    departures = Departures(
        squares=unit_squares.sum(axis=1),
        fourths=np.einsum("ptn,ptn->p", squares, squares),
        largest=[np.sqrt(squares.max(axis=(1, 2)))],
        treated_squares=treated_squares,
        n_treated_cells=int(treated.sum()),
        treated_moves=np.asarray((moves & treated).any(axis=(1, 2))),
    )
    trend = _size_trend(block, fitted, net_covariates, residual, unit_squares)
    return SupportSums(departures=departures, trend=trend)


def _size_trend(
    block: Block,
    fitted: Floats,
    net_covariates: Floats,
    residual: Floats,
    departure_squares: Floats,
) -> SizeTrend:
    """`departure_squares` (p, n) is each unit's Σ d². The rest are as in `support_sums`."""
    n_fitted = fitted.sum(axis=0)
    outcome_sums = np.sum(block.outcome, axis=0, where=fitted > 0)
    size = np.abs(ratio(outcome_sums, n_fitted))
    has_size = size > 0
    log_size = np.log(np.where(has_size, size, 1.0))

    net_squares = np.einsum("ptn,ptn,tn->pn", net_covariates, net_covariates, fitted)
    # A unit that has a factor or a trait to itself is fitted exactly, and shows no slope.
    shows_slope = has_size & (net_squares > _ABSORBED * departure_squares)
    rss = np.einsum("tn,tn->n", residual, residual)
    precision = np.where(shows_slope, ratio(n_fitted - 1, rss), 0.0)
    w = precision * net_squares
    wb = precision * np.einsum("ptn,tn->pn", net_covariates, residual)

    by_unit = TrendVector(wb=wb, wbl=wb * log_size, w=w, wl=w * log_size, wll=w * log_size**2)
    v = np.stack(by_unit, axis=1)  # (p, 5, n)
    return SizeTrend(
        n_units=int(has_size.sum()),
        log_sizes=float(log_size.sum()),
        squared_log_sizes=float(log_size @ log_size),
        sums=TrendVector._make(v.sum(axis=2).T),
        products=v @ v.mT,
    )


def judge_support(slope: Floats, sums: SupportSums) -> Support:
    departures = sums.departures
    # Kish's effective number.
    n_effective_cells = ratio(departures.squares**2, departures.fourths, otherwise=np.inf)
    treated_rms = np.sqrt(departures.treated_squares / max(departures.n_treated_cells, 1))
    return Support(
        few_cells=(n_effective_cells < _FEW_CELLS) & departures.treated_moves,
        extrapolated=treated_rms > _FAR * np.max(departures.largest, axis=0),
        size_trend=_direction_of_trend(slope, sums.trend),
    )


def _direction_of_trend(slope: Floats, trend: SizeTrend) -> Floats:
    """(p,) for b = a + γ L: γ's sign relative to the slope's, if γ is clear and material."""
    n_units = max(trend.n_units, 1)
    mean_log_size = trend.log_sizes / n_units
    log_size_variance = trend.squared_log_sizes / n_units - mean_log_size**2
    log_size_sd = np.sqrt(max(log_size_variance, 0.0))

    sums = trend.sums
    centre = ratio(sums.wl, sums.w)
    information = (sums.wll - centre * sums.wl).clip(min=0)  # Σ w (L − centre)²
    gamma = ratio(sums.wbl - centre * sums.wb, information)
    a = ratio(sums.wb, sums.w) - gamma * centre

    # A unit's score, w (L − centre) (b − a − γ L), is this combination of its v.
    score = TrendVector(
        wb=-centre, wbl=np.ones_like(a), w=centre * a, wl=centre * gamma - a, wll=-gamma
    )
    combination = np.stack(score)
    meat = np.einsum("ap,pab,bp->p", combination, trend.products, combination)
    # The sandwich alone is too small where one unit is far larger than the rest.
    score_sd = np.sqrt(np.maximum(meat, information))
    clear = np.abs(gamma) * information > _CLEAR_TREND * score_sd

    typical_slope = slope + a + gamma * mean_log_size
    material = np.abs(gamma) * log_size_sd > _MATERIAL_TREND * np.abs(typical_slope)
    flagged = clear & material & (log_size_sd > _UNLIKE_SIZES)
    return np.where(flagged, np.sign(gamma * typical_slope), 0.0)
