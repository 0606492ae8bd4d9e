"""The public entry points. They import NumPy and the rest only when first called."""

from concurrent.futures import Executor
from functools import partial
from typing import TYPE_CHECKING

import polars as pl

from .._common.arguments import checked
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
    Rank,
    Season,
    Trends,
)
from .._common.schema import added_names
from .._panel.values.columns import evaluate
from .._panel.values.frames import Frame
from .call import Call
from .laziness import keeps_laziness
from .lazy import infer_lazily

if TYPE_CHECKING:
    from .fit import Fit


@keeps_laziness
@checked()
def infer(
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
    strict: bool = True,
    prefix: str = "",
    executor: Executor | Cluster | None = None,
) -> pl.DataFrame | pl.LazyFrame:
    """Estimate the treatment's effect on each treated row, and add the results as columns.

    Each treated row gains its counterfactual, which is the outcome to expect without treatment, and
    its own effect. Each period gains the mean and the total of those effects.

    Parameters
    ----------
    frame
        A panel, with one row for each unit and period. A LazyFrame stays lazy. A pandas frame or an
        Arrow table comes back as a Polars DataFrame.
    unit
        The column, or list of columns, that identifies a unit. Wherever an argument asks for a
        column, you may pass a name or a Polars expression.
    time
        The column that gives the period.
    outcome
        The column that holds the measurement.
    treated_from
        The column that gives each unit's first treated period. Null, or a value after the last
        period, means that the unit is never treated.
    treated
        An alternative to `treated_from`: a column that is true or 1 on treated rows.
    weights
        The column of weights for the population effect and for weighted means. The augmented and
        seasonal estimators also use them to predict counterfactuals, to allow for heavily weighted
        units drifting differently from the rest.
    covariates
        Columns that help to predict the outcome, and that treatment does not affect. A covariate
        that varies within units gets one slope, which all units share. A covariate that is constant
        within each unit is a trait, and gets a separate slope in each period. The paper's
        estimator accepts no traits. Text and categorical columns become an indicator for each
        category.
    cluster
        Columns that group units whose errors move together, such as the state that sets a policy
        for its counties. Clusters need inference="robust". The locked estimator takes none, since
        it learns which units move together.
    estimator
        The method that predicts the counterfactuals. estimator="cast" is the method of the CAST
        paper (Xia, Yan and Wainwright). For a decision, use "locked" on data finer than a year, and
        "augmented" on yearly panels. "locked" learns each unit's cycles, and which units move
        together, from before launch, so later periods never change an earlier result. "augmented"
        starts from each unit's own recent level. "seasonal" adds one cycle to that, and allows for
        each unit's size.
    rank
        The number of factors, which are patterns over time that all units share. For the augmented
        and seasonal estimators the rank is an upper limit, and may be 0. "auto" takes the rank that
        best forecasts the untreated units. The locked estimator takes no rank.
    half_life
        For the augmented estimator only. A unit's baseline is a weighted mean of its outcomes
        before adoption, and `half_life` is the number of periods over which an outcome's weight
        halves. With 0, the baseline is the last outcome before adoption. With infinity, the
        baseline is the plain mean.
    trends
        For the augmented estimator only. "parallel" assumes that units at high and low levels
        change by the same amount. "proportional" lets the change depend on the unit's level, with a
        slope that is estimated from the controls. "auto" keeps only the part of that slope for
        which the controls give clear evidence.
    season
        For the locked and seasonal estimators. The length in periods of the repeating cycle, such
        as 7 for a weekly cycle in daily data, or 0 for no cycle. The locked estimator also takes a
        list, such as [7, 364]. "auto" finds the lengths from the calendar and the untreated units.
    level
        The confidence level of the intervals.
    inference
        The kind of interval, which does not change the point estimates. inference="cast" gives the
        paper's intervals, which cover the counterfactual without its noise, and "cast_hc3" gives
        their small-sample form. "robust" gives intervals for the effect itself, so use it to ask
        whether treatment did anything. The paper's estimator defaults to inference="cast". The
        other estimators always use "robust".
    anticipation
        How many periods before adoption to count as treated.
    never_treated
        One more value of `treated_from` that means "never treated".
    missing
        What to do with gaps, which are cells that have no outcome, among the untreated cells.
        "fill" estimates the missing outcomes, "drop" leaves out the units that have gaps, and
        "raise" raises an error. "zero" reads an absent row as an outcome of 0, whether or not the
        cell is treated. Under "zero", a row whose outcome is null is still a gap, and is filled.
    outliers
        What to do with the suspect cells that `Fit.outliers()` lists. "keep" uses them as they are,
        and "drop" turns the untreated ones into gaps. Treated cells are never dropped.
    logged
        Whether the outcome is already a natural logarithm. If so, a lift (an effect as a share of
        the counterfactual) is computed as exp(mean effect) − 1.
    exits
        What to do if `treated` switches off. "raise" raises an error. "follow" accepts a treatment
        that switches off, and perhaps on again. A unit that has been treated never serves as a
        control again. The rows in which its treatment is off get an `ite`, but do not count in the
        period's mean or total.
    over
        Columns that split the frame into panels, which are fitted separately.
    strict
        With `over`, whether a panel that cannot be estimated raises an error. With False, such
        panels get null results, and one warning names them.
    prefix
        Text to put before the name of each added column.
    executor
        With `over`, a `concurrent.futures.Executor` or a Dask client that fits the groups side by
        side. A process pool must spawn its workers, and not fork them. The results are those of a
        run without one.

    Returns
    -------
    Every row and column of `frame`, in order, with 15 more Float64 columns. `counterfactual` is a
    treated row's outcome without treatment, and `ite` is its outcome minus that counterfactual.
    `atet` is the period's mean `ite`, and `population_effect` is the period's total of weight ×
    `ite`. Each of the four has an interval, in columns that end in `_lower` and `_upper`. The last
    three also have a standard error, in a column that ends in `_se`. A value is null where it does
    not apply or cannot be estimated.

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
    call = Call.parse(locals()).on(executor)
    names = added_names(call.schema, prefix)
    if isinstance(call.frame, pl.LazyFrame):
        return infer_lazily(call, names)
    from .._tables.cell_results import fit_groups
    from .._tables.columns import assemble

    load = partial(evaluate, call.frame, call.columns.sources)
    with call.batch() as batch:
        results = fit_groups(load, call.columns, call.options, batch)
    return call.frame.hstack(assemble(call.frame.height, results, names))


@checked()
def fit(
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
) -> "Fit":
    """Fit a panel once, and return a `Fit` that gives its effects, checks and charts.

    The arguments are those of `infer`, without `over`, `strict`, `prefix` and `executor`. A
    LazyFrame is collected.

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
    from .fit import fit_frame

    return fit_frame(Call.parse(locals()))
