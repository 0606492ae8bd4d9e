"""`planned`: a table of running effects whose intervals hold at every look."""

from collections.abc import Iterator

import numpy as np

from .._common.errors import Code, Problem, counted
from .._common.options import Options, Request
from .._core.inference.looks import sequential_values
from .._core.inference.running import Running
from .._fitting.registry import lookup, suggest
from .effect_table import EffectTable, scaled_table


def at_every_look(table: EffectTable, request: Request, options: Options) -> EffectTable:
    """From a table of running effects with their covariance. Each group is a test of its own."""
    totals = table.totals
    assert request.planned is not None
    assert totals.covariance is not None
    n_looks = request.planned + options.anticipation
    margin = totals.margin.copy()
    is_planned = np.zeros(len(margin), dtype=bool)
    for label in np.unique(table.split):
        rows = np.flatnonzero(table.split == label)
        look = table.position[rows] - table.position[rows[0]] + 1
        rows = rows[look <= n_looks]
        critical = sequential_values(
            options.level,
            totals.sums.df[rows],
            totals.covariance[np.ix_(rows, rows)],
            progress=look[: len(rows)] / n_looks,
            seed=request.seed,
        )
        margin[rows] = critical * totals.se[rows]
        is_planned[rows] = True

    scale = request.scale if request.versus is None else "total"  # as differences are
    widened = totals._replace(margin=margin)
    looks = scaled_table(table.position, table.split, widened, scale, options)
    statistics = looks.statistics
    decides = is_planned & ((statistics.lower > 0) | (statistics.upper < 0))
    n_late = int(np.count_nonzero(~is_planned))
    return looks._replace(
        statistics=statistics._replace(p_value=np.full(len(margin), np.nan)),
        decided=Running.along(table.split).totals(decides.astype(np.float64)) > 0,
        problems=[*table.problems, *looks.problems, *_problems(request, options, n_late)],
    )


def pooled_cohorts() -> Problem:
    return Problem(
        Code.LOOKS_CAN_CHANGE,
        "A row by event time changes whenever a later cohort reaches that event time, so these are "
        'not the looks that you would have had day by day. Use per="period", or by="cohort".',
        topic="event time",
    )


def _problems(request: Request, options: Options, n_late: int) -> Iterator[Problem]:
    entry = lookup(options.estimator)
    if not entry.is_locked:
        yield Problem(
            Code.LOOKS_CAN_CHANGE,
            f"Under {entry.name_in_prose}, an earlier look's interval can change when later "
            f"periods arrive, and so can `decided`. With {suggest(lambda other: other.is_locked)}, "
            "neither does.",
        )
    if n_late:
        yield Problem(
            Code.AFTER_PLANNED_END,
            f"The table has {counted(n_late, 'row')} after the end of the test, which was planned "
            f"as {counted(request.planned or 0, 'period')}. Such a row has the plain interval, and "
            "decides nothing. Raising `planned` after you have looked would raise the error rate.",
        )
