"""Warn where one event time lies at different distances from adoption in different cohorts."""

import numpy as np

from .._common.errors import Code, Problem
from .._common.options import Options
from .._core.estimate import Estimate
from .._panel.values.columns import Source


def horizon_problems(estimate: Estimate, time: Source, options: Options) -> list[Problem]:
    """Event time counts the panel's own periods, so a hole in the calendar stretches it."""
    positions = estimate.contents.spacing.positions
    if (np.diff(positions) == 1).all():
        return []
    predictor = estimate.predictor
    cohort, period = np.nonzero(predictor.estimable)
    adoption = np.minimum(predictor.cohort_n_pre[cohort] + options.anticipation, len(positions) - 1)
    event_time = period - adoption
    horizon = positions[period] - positions[adoption]

    pairs = np.unique(np.column_stack([event_time, horizon]), axis=0)  # sorted by event time
    is_repeat = np.diff(pairs[:, 0]) == 0
    if not is_repeat.any():
        return []
    first = pairs[np.argmax(is_repeat), 0]
    horizons = horizon[event_time == first]
    message = (
        f"{time} is unevenly spaced, and event time counts the panel's own periods. So event time "
        f"{first} pools cells that lie from {horizons.min()} to {horizons.max()} usual steps after "
        "adoption, where a usual step is the typical distance between neighbouring periods. To "
        'keep those cells apart, pass by="cohort".'
    )
    return [Problem(Code.UNEVEN_EVENT_TIME, message)]
