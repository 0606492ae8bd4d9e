"""Each period's average effect and population effect, and the paper's summary table of them."""

import numpy as np
import polars as pl

from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.totals import Totals, estimate_totals


def period_values(cells: TreatedCells, level: float, *, weighted: bool) -> dict[str, Floats]:
    """(T,) for each of PERIOD_COLUMNS, with NaN in a period that has no estimated effect."""
    contrasts = Contrasts.from_cells(cells, Grouping(axis="period", weighted=False))
    plain = estimate_totals(cells, contrasts, level)
    population = plain
    if weighted:
        weighted_contrasts = Contrasts.from_cells(cells, Grouping(axis="period", weighted=True))
        population = estimate_totals(cells, weighted_contrasts, level)
    estimated = _with_interval("atet", plain, plain.sums.n_cells)
    estimated |= _with_interval("population_effect", population, 1.0)

    table = np.full((len(estimated), len(cells.predictor.n_controls)), np.nan)
    table[:, contrasts.position] = list(estimated.values())
    return dict(zip(estimated, table, strict=True))


def _with_interval(name: str, totals: Totals, divisor: Floats | float) -> dict[str, Floats]:
    total = totals.sums.total
    return {
        name: total / divisor,
        f"{name}_se": totals.se / divisor,
        f"{name}_lower": (total - totals.margin) / divisor,
        f"{name}_upper": (total + totals.margin) / divisor,
    }


def summary_table(
    cells: TreatedCells, periods: pl.Series, level: float, *, weighted: bool
) -> pl.DataFrame:
    positive, negative, null = cells.signs(level)
    values = period_values(cells, level, weighted=weighted)
    shown = "atet", "atet_se", "population_effect", "population_effect_se"
    columns = [
        periods,
        pl.Series("positive", positive),
        pl.Series("negative", negative),
        pl.Series("null", null),
        *(pl.Series(name, values[name]) for name in shown),
    ]
    return side_by_side(columns).filter(~np.isnan(values["atet"]))
