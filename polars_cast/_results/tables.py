"""Tables of aggregate effects. Each row is one contrast."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import polars as pl

from .._common.errors import PanelError, show
from .._common.options import Options, Per, Scale, check_choice, check_count
from .._common.schema import PERIOD_COLUMNS
from .._core.blocks.arrays import Floats, TooLargeError, ratio
from .._core.estimate import Estimate
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.critical import critical_value, p_value, simultaneous_value
from .._core.inference.variance import covariance, variances
from .columns import period_values

STATISTICS = ("n_cells", "effect", "se", "lower", "upper", "p_value")
MOST_SIMULTANEOUS = 2000


@dataclass(frozen=True)
class Request:
    per: Per
    scale: Scale
    simultaneous: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("per", self.per, Per)
        check_choice("scale", self.scale, Scale)
        check_count("seed", self.seed, 0)

    @property
    def grouping(self) -> Grouping:
        # A unit is a split of its cohort.
        return Grouping("cohort" if self.per == "unit" else self.per, self.scale != "mean")


@contextmanager
def within_limits() -> Iterator[None]:
    try:
        yield
    except TooLargeError:
        raise PanelError(
            "This panel has too many treated periods to hold how their errors go together. Effects "
            'per "period" or "event_time", without `simultaneous`, do not need that. For any other '
            "table, aggregate to coarser periods, or round adoption to fewer dates."
        ) from None


@within_limits()
def effects_table(
    estimate: Estimate,
    periods: pl.Series,
    options: Options,
    request: Request,
    splits: pl.DataFrame | None = None,
) -> pl.DataFrame:
    """`splits` has a row of keys for each label in the blocks' `split`."""
    contrasts = Contrasts.of(estimate.cells, request.grouping)
    keys = _keys(contrasts, periods, options.anticipation, request.per)
    keys += [] if splits is None else [column.gather(contrasts.split) for column in splits]
    if request.simultaneous and len(contrasts) > 1:
        if len(contrasts) > MOST_SIMULTANEOUS:
            raise PanelError(
                f"Simultaneous bands are limited to {MOST_SIMULTANEOUS:,} rows, and this table has "
                f"{len(contrasts):,}. Use a coarser `per` or `by`."
            )
        matrix = covariance(estimate.cells, contrasts)
        variance = np.diag(matrix)
        critical = simultaneous_value(options.level, contrasts.sums.freedom, matrix, request.seed)
    else:
        variance = variances(estimate.cells, contrasts)
        critical = critical_value(options.level, contrasts.sums.freedom)
    table = _keyed(keys, statistics(contrasts, variance, critical, request.scale))
    return table[np.argsort(contrasts.split)] if request.per == "unit" else table


def summary_table(
    cells: TreatedCells, periods: pl.Series, level: float, *, weighted: bool
) -> pl.DataFrame:
    signs = dict(zip(("positive", "negative", "null"), cells.signs(level), strict=True))
    values = dict(zip(PERIOD_COLUMNS, period_values(cells, level, weighted=weighted), strict=True))
    table = pl.DataFrame(signs | values).drop("^.*_(lower|upper)$")
    return _keyed([periods], table).filter(~np.isnan(values["atet"]))


def statistics(
    contrasts: Contrasts, variance: Floats, critical: Floats, scale: Scale
) -> pl.DataFrame:
    divisor = np.ones(len(contrasts)) if scale == "total" else contrasts.sums.weight
    effect, error = (ratio(x, divisor, np.nan) for x in (contrasts.sums.total, np.sqrt(variance)))
    values = (
        contrasts.sums.n_cells.astype(np.int64),
        effect,
        error,
        effect - critical * error,
        effect + critical * error,
        p_value(effect, error, contrasts.sums.freedom),
    )
    return pl.DataFrame(dict(zip(STATISTICS, values, strict=True)), nan_to_null=True)


def _keyed(keys: list[pl.Series], table: pl.DataFrame) -> pl.DataFrame:
    """The table with the user's key columns in front."""
    names = [*(key.name for key in keys), *table.columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise PanelError(
            f"The table would have two columns named {show(twice[0])}. "
            f"Give yours another name, as in pl.col({show(twice[0])}).alias(...)."
        )
    return pl.DataFrame([*keys, *table])


def _keys(contrasts: Contrasts, periods: pl.Series, anticipation: int, per: Per) -> list[pl.Series]:
    match per:
        case "period":
            return [periods.gather(contrasts.position)]
        case "event_time":
            return [pl.Series("event_time", contrasts.position - anticipation)]
        case "cohort":
            return [periods.gather(contrasts.position + anticipation).alias("cohort")]
        case _:
            return []
