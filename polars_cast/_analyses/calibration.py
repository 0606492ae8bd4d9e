"""How often effects are significant when adoption is invented among the untreated cells."""

from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError
from .._common.progress import progress_bar
from .._core.blocks.arrays import Ints
from .._core.blocks.block import add_up
from .._core.estimate import Estimate
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.totals import estimate_totals
from .._fitting.refit import Moved, options_for_checks, try_refit
from .._fitting.registry import lookup
from .._fitting.study import Study
from .._panel.panel import Panel

# Adoption is drawn between these shares of the periods, as in the paper's numerical study.
_EARLIEST = 0.7
_LATEST = 1.3


class _Count(NamedTuple):
    significant: int
    tested: int

    @property
    def share(self) -> float | None:
        return self.significant / self.tested if self.tested else None


class _Counts(NamedTuple):
    cells: _Count
    atets: _Count
    population_effects: _Count


def calibration(study: Study, draws: int, seed: int, progress: bool | None) -> pl.DataFrame:
    level = study.options.level
    options = options_for_checks(study)
    n_periods = study.estimate.qr.largest_rectangle()
    cluster = _cluster_of_units(study.panel)
    in_rectangle = study.panel.units.n_pre >= n_periods
    random = np.random.default_rng(seed)
    by_draw = []
    for _ in progress_bar(range(draws), draws, "Calibrating", progress):
        shares = random.uniform(_EARLIEST, _LATEST, cluster.max() + 1)[cluster]
        n_pre = np.ceil(shares * n_periods).astype(np.int64).clip(max=n_periods)
        invent = Moved(n_pre=np.where(in_rectangle, n_pre, 0), n_periods=n_periods)
        estimate = try_refit(study, invent, options)
        if estimate is not None:
            by_draw.append({mode: _count(each, level) for mode, each in estimate.modes().items()})

    modes = list(by_draw[0]) if by_draw else []
    counts = [add_up(draw[mode] for draw in by_draw) for mode in modes]
    if not any(count.cells.tested for count in counts):
        cure = lookup(options.estimator).limits.cure(study.estimate.rank)
        raise PanelError(
            "`calibration` invents adoption dates among the untreated cells, and this panel has "
            f"too few of those cells. Add more untreated units or periods.{cure}",
            Code.TOO_LITTLE_HISTORY,
        )
    table = pl.DataFrame(
        {
            "inference": modes,
            "cells_significant": [count.cells.share for count in counts],
            "atets_significant": [count.atets.share for count in counts],
            "population_effects_significant": [count.population_effects.share for count in counts],
            "nominal": 1 - level,
            "draws": [len(by_draw)] * len(modes),
        },
        schema_overrides={"population_effects_significant": pl.Float64},
    )
    return table if study.columns.weighted else table.drop("population_effects_significant")


def _cluster_of_units(panel: Panel) -> Ints:
    """(N,) numbered from 0. Without clusters, each unit is its own."""
    cluster = np.arange(len(panel.units.n_pre))
    if panel.rows.clusters is None:
        return cluster
    cluster[panel.rows.units.codes] = panel.rows.clusters.codes
    return np.unique_inverse(cluster).inverse_indices


def _count(estimate: Estimate, level: float) -> _Counts:
    cells = estimate.cells.kept()
    positive, negative, null = (int(by_period.sum()) for by_period in cells.signs(level))
    population_effects = _Count(significant=0, tested=0)
    if estimate.contents.weighted:
        population_effects = _count_periods(cells, level, weighted=True)
    return _Counts(
        cells=_Count(significant=positive + negative, tested=positive + negative + null),
        atets=_count_periods(cells, level, weighted=False),
        population_effects=population_effects,
    )


def _count_periods(cells: TreatedCells, level: float, *, weighted: bool) -> _Count:
    contrasts = Contrasts.from_cells(cells, Grouping(axis="period", weighted=weighted))
    totals = estimate_totals(cells, contrasts, level)
    return _Count(
        significant=int(np.count_nonzero(np.abs(totals.sums.total) > totals.margin)),
        tested=int(np.count_nonzero(totals.sums.n_cells)),
    )
