"""The public entry points that go from a frame straight to a table."""

from collections.abc import Iterable
from concurrent.futures import Executor
from typing import TYPE_CHECKING

import polars as pl

from .._common.arguments import checked, count
from .._common.errors import PanelError, show
from .._common.options import (
    Cluster,
    Column,
    ColumnList,
    Estimator,
    Exits,
    HalfLife,
    Inference,
    Missing,
    Outliers,
    Per,
    Rank,
    Request,
    Scale,
    Season,
    Trends,
)
from .._common.schema import (
    AUDIT_COLUMNS,
    POWER_FIGURES,
    STATISTICS,
    backtest_columns,
    problem_columns,
)
from .._panel.values.frames import Frame
from .._panel.values.keys import Keys
from .call import Call
from .laziness import keeps_laziness

if TYPE_CHECKING:
    from .._fitting.batch import Batch

# It holds the place of a listed test's flags until the data is read. Messages quote its name.
_PLACEHOLDER = pl.lit(False).alias("is in the list")


@keeps_laziness
@checked()
def effects(
    frame: Frame,
    per: Per = "period",
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "cast",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    exits: Exits = "raise",
    by: ColumnList | None = None,
    scale: Scale = "mean",
    cumulative: bool = False,
    simultaneous: bool = False,
    seed: int = 0,
    versus: object = None,
    planned: int | None = None,
    over: ColumnList | None = None,
    strict: bool = True,
    audit: bool = False,
    executor: Executor | Cluster | None = None,
) -> pl.DataFrame | pl.LazyFrame:
    """Fit a panel and aggregate its effects, in one call.

    The arguments are those of `infer` and of `Fit.effects`. With `over`, each group is fitted
    separately. A LazyFrame stays lazy.

    Returns
    -------
    A table with the `over` keys, the columns of `Fit.effects`, and the `rank` that each fit used.
    With strict=False, a group that cannot be estimated has one row of nulls, and a last column,
    `error`, says why.

    audit=True adds what a stored result needs: the `estimator`, its `settings` as JSON text,
    `n_treated` and `n_controls` (the units in use that adopt, and that never do), the row's `df`,
    the codes of the fit's `problems`, and the package's `version`. It then gives no warnings.

    Examples
    --------
    >>> import polars_cast
    >>> polars_cast.simulate().cast_panel.effects(
    ...     "overall", unit="unit", time="period", outcome="outcome", treated_from="treated_from"
    ... ).columns
    ['n_cells', 'effect', 'se', 'lower', 'upper', 'p_value', 'rank']
    """
    call = Call.parse(locals()).on(executor)
    request = Request.parse(locals(), call.options)
    keys = Keys.parse(per, by, call.schema, call.columns, call.options)
    keys.check_versus(versus)

    def compute(data: pl.DataFrame, batch: "Batch") -> pl.DataFrame:
        from .._tables.by_group import Grouped, effects_by_group

        grouped = Grouped.from_frame(data, call.columns, call.options, batch)
        return effects_by_group(grouped, keys, request, audit=audit)

    fields = [*keys.schema, *STATISTICS.items()]
    if planned is not None:
        fields.append(("decided", pl.Boolean()))
    fields.append(("rank", pl.Int64()))
    if audit:
        fields += AUDIT_COLUMNS.items()
    fields += _error_column(call)
    return call.table(compute, fields, columns_read=keys.columns_read, quiet=audit)


@keeps_laziness
@checked()
def problems(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "cast",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    exits: Exits = "raise",
    over: ColumnList | None = None,
    strict: bool = False,
    executor: Executor | Cluster | None = None,
) -> pl.DataFrame | pl.LazyFrame:
    """Fit a panel, and list its warnings and errors as a table. It never warns.

    The arguments are those of `infer`. A panel or a group that cannot be estimated is a row of the
    table, unless you pass strict=True. A LazyFrame stays lazy.

    Returns
    -------
    A table with the `over` keys and the columns of `Fit.problems`.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_cast
    >>> panel = polars_cast.simulate()
    >>> pl.concat([panel, panel.head(1)]).cast_panel.problems(
    ...     unit="unit", time="period", outcome="outcome", treated_from="treated_from"
    ... ).drop("message").rows()
    [('duplicate_rows', 'error', '1', 1)]
    """
    call = Call.parse(locals(), lists_failures=True).on(executor)

    def compute(data: pl.DataFrame, batch: "Batch") -> pl.DataFrame:
        from .._tables.by_group import problems_by_group

        return problems_by_group(data, call.columns, call.options, batch)

    return call.table(compute, list(problem_columns(call.columns.time.dtype).items()), quiet=True)


@keeps_laziness
@checked()
def backtest(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "cast",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    exits: Exits = "raise",
    by: ColumnList | None = None,
    scale: Scale = "mean",
    over: ColumnList | None = None,
    strict: bool = True,
    executor: Executor | Cluster | None = None,
) -> pl.DataFrame | pl.LazyFrame:
    """Fit a panel, and repeat its test at earlier dates, in one call.

    The arguments are those of `infer` and of `Fit.backtest`. A LazyFrame stays lazy.

    Returns
    -------
    A table with the `over` keys and the columns of `Fit.backtest`. With strict=False, a group that
    cannot be backtested has one row of nulls, and a last column, `error`, says why.
    """
    call = Call.parse(locals()).on(executor)
    keys = Keys.parse("overall", by, call.schema, call.columns, call.options)

    def compute(data: pl.DataFrame, batch: "Batch") -> pl.DataFrame:
        from .._analyses.backtest import backtest_by_group
        from .._tables.by_group import Grouped

        grouped = Grouped.from_frame(data, call.columns, call.options, batch)
        return backtest_by_group(grouped, keys, scale)

    fields = [*keys.schema, *backtest_columns(call.columns.time.dtype).items()]
    return call.table(compute, [*fields, *_error_column(call)], columns_read=keys.columns_read)


@keeps_laziness
@checked(periods=count(1).or_several())
def power(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    test: Column | Iterable[object],
    periods: int | Iterable[int],
    power: float = 0.8,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "augmented",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    over: ColumnList | None = None,
    strict: bool = True,
) -> pl.DataFrame | pl.LazyFrame:
    """Find the smallest effect that a planned test could detect, by backtests on past data.

    Parameters
    ----------
    frame
        Past data in which no unit was treated, with one row for each unit and period.
    test
        The units that the test will treat. Pass a list of their ids, or a column or expression that
        is true on all their rows. With several `unit` columns, an id is a tuple or a dict.
    periods
        The test's length in periods, or a list of lengths to try.
    power
        The probability with which the test should detect the effect.

    The other arguments are those of `infer`. The intervals are always those of inference="robust",
    because the other kinds do not test whether there was an effect.

    Returns
    -------
    A table with a row for each length, which is in the column `periods`. `se` is the standard error
    to expect for the overall mean effect, which is weighted if there are `weights`. `mde` is the
    minimum detectable effect: the smallest mean effect that the test detects with the given power.
    `mde_lift` is the same effect as a share of the test units' recent outcomes, and
    `mde_lift_lower` and `mde_lift_upper` give its range of uncertainty. A LazyFrame stays lazy.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_cast
    >>> polars_cast.simulate(effect=0).cast_panel.power(
    ...     unit="unit", time="period", outcome="outcome", test=pl.col("unit") <= 20, periods=[2, 6]
    ... ).shape
    (2, 6)
    """
    if inference not in (None, "robust"):
        raise PanelError(
            f"inference={show(inference)} gives intervals that do not test whether there was an "
            "effect, so `power` cannot use them. Leave `inference` out."
        )
    from .._panel.values.listed_test import ListedTest

    is_listed = not isinstance(test, str | pl.Expr)
    flags = _PLACEHOLDER if is_listed else test
    call = Call.parse(locals() | {"test": flags, "inference": "robust"})
    listed_test = ListedTest.parse(test, call.columns) if is_listed else None
    lengths = [int(n) for n in periods] if isinstance(periods, Iterable) else [int(periods)]

    def compute(data: pl.DataFrame, batch: "Batch") -> pl.DataFrame:
        from .._analyses.power import power_by_group
        from .._tables.by_group import Grouped

        if listed_test is not None:
            data = listed_test.flagged(data)
        grouped = Grouped.from_frame(data, call.columns, call.options, batch)
        return power_by_group(grouped, lengths, float(power))

    figures = [(name, pl.Float64()) for name in POWER_FIGURES]
    return call.table(compute, [("periods", pl.Int64()), *figures, *_error_column(call)])


def _error_column(call: Call) -> list[tuple[str, pl.DataType]]:
    return [] if call.options.strict else [("error", pl.String())]
