"""The public entry points. They import NumPy and the rest only when first called."""

from functools import partial
from typing import TYPE_CHECKING, Required, TypedDict, Unpack, overload

import polars as pl

from ._errors import Caller
from ._options import Column, ColumnList, Inference, Missing, Options, Rank
from ._panel.columns import Columns, evaluate
from ._panel.frames import ArrowTable, Frame, to_polars
from ._schema import added_names

if TYPE_CHECKING:
    from ._fit import Fit

_RESULT = "__cast_result"


class _InferArguments(TypedDict, total=False):
    unit: Required[ColumnList]
    time: Required[Column]
    outcome: Required[Column]
    treated_from: Column | None
    treated: Column | None
    weights: Column | None
    rank: Rank
    level: float
    inference: Inference
    anticipation: int
    never_treated: object
    missing: Missing
    over: ColumnList | None
    prefix: str


@overload
def infer(frame: pl.LazyFrame, **arguments: Unpack[_InferArguments]) -> pl.LazyFrame: ...
@overload
def infer(frame: ArrowTable, **arguments: Unpack[_InferArguments]) -> pl.DataFrame: ...
def infer(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    rank: Rank = "auto",
    level: float = 0.95,
    inference: Inference = "cast",
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    over: ColumnList | None = None,
    prefix: str = "",
) -> pl.DataFrame | pl.LazyFrame:
    """Add each treated row's counterfactual and effect, and each period's average and total.

    Parameters
    ----------
    frame
        A long panel, one row per unit and period. A LazyFrame stays lazy; a pandas frame or an
        Arrow table comes back as a DataFrame.
    unit
        The column, or columns, that name a unit.
    time, outcome
        A column name or an expression.
    treated_from
        Each unit's first treated period. Null, or a value after the last period, means never.
    treated
        Instead of `treated_from`: true or 1 on treated rows.
    weights
        Weights for the population effect. They do not change the fit.
    rank
        The number of factors. "auto" takes the one that best forecasts the untreated units.
    level
        The intervals' confidence level.
    inference
        "cast" gives the paper's intervals, for the noise-free counterfactual, and "cast_hc3" their
        small-sample form. "robust" gives intervals for the effect itself: use it to ask whether
        treatment did anything. The point estimates are the same.
    anticipation
        How many periods before adoption to count as treated.
    never_treated
        A further value of `treated_from` that means never.
    missing
        For gaps among untreated cells: "fill" them, "drop" their units, or "raise".
    over
        Columns that split the frame into panels, each fitted apart.
    prefix
        Put before each added column's name.

    Returns
    -------
    Every row and column of `frame` in order, and 15 Float64 columns: `counterfactual`, `ite`,
    `atet` and `population_effect`, each with `_lower` and `_upper`, and the last three with `_se`.
    A value that does not apply, or cannot be estimated, is null.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_cast
    >>> panel = polars_cast.simulate(200, 20, effect=2.0, seed=1)
    >>> result = panel.cast_panel.infer(
    ...     unit="unit", time="period", outcome="outcome", treated_from="treated_from"
    ... )
    >>> round(result["ite"].mean())
    2
    """
    options = Options(rank, level, inference, anticipation, never_treated, missing)
    table = to_polars(frame)
    schema = table.collect_schema()
    columns = Columns.of(schema, unit, time, outcome, treated_from, treated, weights, over)
    names = added_names(schema, prefix)
    compute = partial(_added_columns, columns, options, names, Caller.here())
    if isinstance(table, pl.DataFrame):
        return table.hstack(compute(evaluate(table, columns.sources)))
    # As one expression over whole columns, so that Polars pushes no filter or slice beneath it.
    added = pl.struct(source.expr for source in columns.sources).map_batches(
        lambda rows: compute(rows.struct.unnest()).to_struct(),
        return_dtype=pl.Struct(dict.fromkeys(names, pl.Float64)),
    )
    return table.with_columns(added.alias(_RESULT)).unnest(_RESULT)


def _added_columns(
    columns: Columns, options: Options, names: list[str], caller: Caller, data: pl.DataFrame
) -> pl.DataFrame:
    from ._study import added_columns

    return added_columns(data, columns, options, names, caller)


def fit(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    rank: Rank = "auto",
    level: float = 0.95,
    inference: Inference = "cast",
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
) -> "Fit":
    """Fit a panel once, to ask it for effects, checks and charts.

    The arguments are those of `infer`. A LazyFrame is collected.

    Examples
    --------
    >>> import polars_cast
    >>> panel = polars_cast.simulate(200, 20, rank=2, effect=2.0, seed=1)
    >>> fit = panel.cast_panel.fit(
    ...     unit="unit", time="period", outcome="outcome", treated_from="treated_from",
    ...     inference="robust",
    ... )
    >>> fit.rank
    2
    >>> fit.effects("event_time").columns
    ['event_time', 'n_cells', 'effect', 'se', 'lower', 'upper', 'p_value']
    """
    from ._fit import fit_frame

    options = Options(rank, level, inference, anticipation, never_treated, missing)
    table = to_polars(frame)
    columns = Columns.of(
        table.collect_schema(), unit, time, outcome, treated_from, treated, weights
    )
    return fit_frame(table.lazy().collect(), columns, options, Caller.here())
