"""`design`: where to run a test, for how long, and at what cost."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import polars as pl

from .._common.arguments import checked, count
from .._common.errors import PanelError
from .._common.options import (
    Brief,
    Column,
    ColumnList,
    Estimator,
    Missing,
    Outliers,
    Season,
)
from .._panel.values.columns import Columns
from .._panel.values.frames import Frame
from .call import Call
from .laziness import keeps_laziness

if TYPE_CHECKING:
    from .._fitting.batch import Batch


@keeps_laziness
@checked(periods=count(1).or_several())
def design(
    frame: Frame,
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    periods: int | Iterable[int],
    n_units: int | Iterable[int],
    include: object = (),
    exclude: object = (),
    share: Sequence[float] | None = None,
    cost: float | None = None,
    budget: float | None = None,
    arms: int = 1,
    top: int = 5,
    power: float = 0.8,
    level: float = 0.95,
    seed: int = 0,
    progress: bool | None = None,
    estimator: Estimator = "seasonal",
    season: Season = "auto",
    missing: Missing = "fill",
    outliers: Outliers = "keep",
) -> pl.DataFrame | pl.LazyFrame:
    """Choose the units in which a test could detect the smallest lift.

    A lift is an effect as a share of the outcome to expect without treatment. Each choice of test
    units is called a design.

    Parameters
    ----------
    frame
        Past data in which no unit was treated, with one row for each unit and period.
    outcome
        The column to measure. It must be an amount, such as sales or visits.
    periods
        The test's length in periods, or a list of lengths to try.
    n_units
        The number of units in each arm, or a list of numbers to try.
    include
        The ids of units that must be tested.
    exclude
        The ids of units that may only be controls.
    share
        The smallest and largest share of the recent outcome that all the test units together may
        hold, such as (0.05, 0.15).
    cost
        The expected cost of gaining one more unit of the outcome.
    budget
        The most to spend on all the arms together. A budget needs `cost`.
    arms
        The number of treatments to test at the same time. Each arm has its own units, and all the
        arms share the same controls.
    top
        The largest number of designs to give for each length. Any two of them differ in at least
        half of their units, not counting the units in `include`.
    power
        The probability with which the test should detect the lift.
    seed
        The seed for the search's random starting points, which are used when there are too many
        sets of units to score them all.
    progress
        Whether to show a progress bar. By default, a long search shows one in a terminal or a
        notebook.

    The other arguments are those of `fit`. Pass the same values when you analyse the finished test.

    Returns
    -------
    A table with a row for each length, design and arm, with the best design of each length first.
    The columns are `design`, `arm`, `periods`, the list of `units`, and their `share` of the recent
    outcome. `mde_lift` is the smallest lift that the test would detect, and `mde_lift_lower` and
    `mde_lift_upper` give its range of uncertainty. `mde_total` is the same effect as a total. If
    you give a `cost`, `spend` is `cost × mde_total`. A LazyFrame stays lazy.

    Examples
    --------
    >>> import polars as pl
    >>> import polars_cast
    >>> history = polars_cast.simulate(30, 60, effect=0).with_columns(pl.col("outcome") + 50)
    >>> plans = history.cast_panel.design(
    ...     unit="unit", time="period", outcome="outcome", periods=[5, 10], n_units=3, top=2
    ... )
    >>> plans.select("periods", "design", pl.col("units").list.len()).rows()
    [(5, 1, 3), (5, 2, 3), (10, 1, 3), (10, 2, 3)]
    """
    if budget is not None and cost is None:
        raise PanelError(
            "`budget` needs `cost`, the expected cost of one more unit of outcome. Give both."
        )
    never = pl.lit(None, pl.Int64)
    call = Call.parse(locals() | {"treated_from": never, "inference": "robust"})
    brief = Brief(
        lengths=_distinct(periods),
        arm_sizes=_distinct(n_units),
        n_arms=int(arms),
        include=include,
        exclude=exclude,
        share=None if share is None else (float(share[0]), float(share[1])),
        cost=None if cost is None else float(cost),
        budget=None if budget is None else float(budget),
        top=int(top),
        power=float(power),
        seed=int(seed),
        progress=progress,
    )
    schema = _schema(call.columns, has_cost=cost is not None)

    def compute(data: pl.DataFrame, batch: "Batch") -> pl.DataFrame:
        from .._analyses.design.table import design_table

        return design_table(data, call.columns, call.options, batch, brief=brief, schema=schema)

    return call.table(compute, list(schema.items()))


def _distinct(numbers: int | Iterable[int]) -> tuple[int, ...]:
    listed = numbers if isinstance(numbers, Iterable) else [numbers]
    return tuple(sorted({int(number) for number in listed}))


def _schema(columns: Columns, *, has_cost: bool) -> dict[str, pl.DataType]:
    first, *others = columns.unit
    id_type = first.dtype
    if others:
        id_type = pl.Struct({source.name: source.dtype for source in columns.unit})
    figures = ["share", "mde_lift", "mde_lift_lower", "mde_lift_upper", "mde_total"]
    if has_cost:
        figures.append("spend")
    return {
        **dict.fromkeys(("design", "arm", "periods"), pl.Int64()),
        "units": pl.List(id_type),
        **dict.fromkeys(figures, pl.Float64()),
    }
