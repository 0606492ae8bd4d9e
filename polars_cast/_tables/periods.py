"""Each period's average effect and population effect, and the paper's summary table of them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from .._common.schema import side_by_side
from .._core.blocks.arrays import Floats
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.totals import Totals, estimate_totals

_SIGNS = "positive", "negative", "null"  # counts of units, by where their intervals lie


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


def period_table(
    cells: TreatedCells, periods: pl.Series, level: float, names: Sequence[str], *, weighted: bool
) -> pl.DataFrame:
    """A row for each period that has an effect. `names` are from PERIOD_COLUMNS and _SIGNS."""
    values = period_values(cells, level, weighted=weighted)
    columns = {name: pl.Series(name, column) for name, column in values.items()}
    if set(_SIGNS) & set(names):
        counts = zip(_SIGNS, cells.signs(level), strict=True)
        columns |= {name: pl.Series(name, count) for name, count in counts}
    table = side_by_side([periods, *(columns[name] for name in names)])
    return table.filter(~np.isnan(values["atet"]))


def summary_table(
    cells: TreatedCells, periods: pl.Series, level: float, *, weighted: bool
) -> pl.DataFrame:
    names = *_SIGNS, "atet", "atet_se", "population_effect", "population_effect_se"
    return period_table(cells, periods, level, names, weighted=weighted)
