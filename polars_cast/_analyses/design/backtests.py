"""Run the whole search at earlier dates, and measure its choices on the periods it had not seen.

The best score of many flatters its design, so a score is never reported as an error.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._common.errors import Code, PanelError
from ..._common.options import Request
from ..._common.progress import Progress
from ..._core.blocks.arrays import Floats
from ..._core.search.curve import Trials
from ..._core.search.errors import ErrorCovariance
from ..._core.search.rules import Rules
from ..._core.search.sets import Design, Search
from ..._fitting.refit import Moved, Schedule, refit
from ..._tables.effect_table import tabulate
from ..._tables.labels import with_split
from .history import History

# These are judgements. In `benchmarks/constants.py`, half or double the dates or the designs moves
# the promised lift by under 3%.
_MOST_DATES = 8
_MOST_DESIGNS = 3  # at each date: the runners-up add evidence, since they hold other units
_MOST_STARTS = 4  # a design that is a little short of the best calibrates as well, and far sooner
_CELLS_TO_REFIT = 4_000_000  # in all, as far as the dates allow
_RUNNING_TOTAL = Request(per="period", scale="total", cumulative=True)


def schedule_for(n_periods: int, length: int) -> Schedule:
    """Each has half of the history behind it. Where there is room, they overlap by half."""
    horizon = min(length, n_periods // 2)
    half = (n_periods + 1) // 2
    even_step = (n_periods - horizon - half) // (_MOST_DATES - 1)
    step = int(np.clip(even_step, (horizon + 3) // 4, (horizon + 1) // 2))
    return Schedule.back_from_end(
        n_periods, horizon=horizon, least_history=half, step=step, most=_MOST_DATES
    )


class _Trial(NamedTuple):
    """One arm, over the first 1 … L periods, as in `Trials`."""

    errors: Floats
    ses: Floats
    df: float
    recency: float


def backtest_search(
    history: History, rules: Rules, schedule: Schedule, seed: int, progress: Progress
) -> Trials:
    n_refits = _CELLS_TO_REFIT // (history.outcome.size * len(schedule.starts))
    n_designs = int(np.clip(n_refits, 1, _MOST_DESIGNS))
    trials: list[_Trial] = []
    failures = []
    for age, n_pre in enumerate(schedule.starts):
        for design in _choices(history, rules, n_pre, schedule.horizon, seed, n_designs):
            try:
                trials += _try(history, design, n_pre, schedule.horizon, recency=1 / (age + 1))
            except PanelError as error:
                failures.append(f" {error}")
        progress()
    if not trials:
        raise PanelError(
            "The search could not be backtested: in the second half of the history, the units that "
            "the search chose, or their controls, lack outcomes above 0. Give more "
            f"history.{''.join(failures[:1])}",
            Code.TOO_LITTLE_HISTORY,
        )
    n_independent = 1 + (schedule.starts[0] - schedule.starts[-1]) / schedule.horizon
    return Trials(
        errors=np.array([trial.errors for trial in trials]),
        ses=np.array([trial.ses for trial in trials]),
        df=float(np.median([trial.df for trial in trials])),
        recency=np.array([trial.recency for trial in trials]),
        n_independent=n_independent * len(trials) / len(schedule.starts),
    )


def _choices(
    history: History, rules: Rules, n_pre: int, horizon: int, seed: int, count: int
) -> list[Design]:
    """Shares change, so the design that comes nearest will do if none kept the rules then."""
    past = slice(n_pre)
    model = ErrorCovariance.fit(history.outcome[past], history.phase[past], horizon)
    search = Search(model, seed, _MOST_STARTS)
    designs = search.alternatives(rules, count) or [search.best(rules)]
    return [design for design in designs if design.volumes.all()]


def _try(
    history: History, design: Design, n_pre: int, horizon: int, *, recency: float
) -> Iterator[_Trial]:
    """Fit the design as if it had run, with all its arms at once."""
    n_periods, n_units = history.outcome.shape
    launches = np.full(n_units, n_periods)
    launches[design.arms] = n_pre
    arm_of_unit = np.zeros(n_units, dtype=np.intp)
    arm_of_unit[design.arms] = np.arange(len(design.arms))[:, None]
    estimate = refit(history.screened, Moved(n_pre=launches, n_periods=n_pre + horizon))

    labels = np.broadcast_to(arm_of_unit[:, None], (n_units, n_pre + horizon))
    cells = replace(estimate.cells, blocks=with_split(labels, estimate.blocks))
    table = tabulate(cells, _RUNNING_TOTAL, history.screened.options, n_splits=len(design.arms))
    totals = table.totals
    for arm, score in enumerate(design.scores):
        rows = np.flatnonzero(table.split == arm)
        if not len(rows):
            continue
        # A period in which the arm has no outcome has no row, so the nearest before it stands in.
        latest = table.position[rows].searchsorted(n_pre + np.arange(horizon), "right") - 1
        rows = rows[latest.clip(min=0)]
        observed = totals.sums.counterfactual[rows] + totals.sums.total[rows]
        # A test that starts on a holiday has nothing to take a share of at first.
        observed = np.where(
            observed > 0, observed, observed[-1] * np.arange(1, horizon + 1) / horizon
        )
        if observed[-1] > 0:
            yield _Trial(
                errors=totals.sums.total[rows] / observed / score,
                ses=totals.se[rows] / observed / score,
                df=float(totals.sums.df[rows[-1]]),
                recency=recency,
            )
