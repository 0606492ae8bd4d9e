"""Where a panel's periods lie on the calendar, and which cycles that calendar suggests."""

from contextlib import suppress
from datetime import date

import numpy as np

from ..._core.blocks.arrays import Floats, Ints
from ..._core.blocks.block import USUAL_CYCLES, Spacing
from .conversions import packing
from .spellings import DAY, EPOCH, Kind

_WEEK = 7 * DAY
_YEAR = 365.2425 * DAY
_DAYS_IN_WEEK = 7
# Where periods are only numbered: quarters, days, months, hours, weeks, and a week of hours.
_DAYS_IN_52_WEEKS = 364
_USUAL_STEP_QUANTILE = 0.1  # low, since the longer steps are gaps; not 0, in case one time is off
_LONGEST_STEP = 2000  # positions; nothing is remembered across a longer gap
_LEAST_CYCLES = 2  # that must pass before a time of day, or a weekday, counts as never occurring


def measure_spacing(timestamps: Floats, kind: Kind) -> Spacing:
    """`timestamps` (T,) ascend, but where the clocks go back. Dates are in nanoseconds."""
    if kind == "number":
        with suppress(ValueError):  # they only look like dates
            timestamps, kind = _unpacked(timestamps)
    steps = np.diff(timestamps)
    if not (steps > 0).any():
        return _without_closed_times(np.arange(len(timestamps)), [])
    usual_step = _usual_step(steps[steps > 0])
    whole_steps = np.floor(steps / usual_step + 0.5).clip(max=_LONGEST_STEP).astype(np.int64)
    positions = np.maximum.accumulate(np.append(0, whole_steps.cumsum()))

    if kind in ("number", "label"):
        spacing = _without_closed_times(positions, [_DAYS_IN_WEEK])
        return spacing._replace(cycles=(*spacing.cycles, *USUAL_CYCLES), calendar_cycles=())
    return _on_calendar(positions, usual_step)._replace(days=usual_step / DAY)


def _on_calendar(positions: Ints, usual_step: float) -> Spacing:
    lengths = [round(span / usual_step) for span in (DAY, _WEEK)]
    lengths = [length for length in lengths if length > 1]
    if lengths == [_DAYS_IN_WEEK] and usual_step >= DAY / 2:
        spacing = _without_closed_times(positions, lengths)
        return spacing._replace(calendar_cycles=(_DAYS_IN_WEEK, _DAYS_IN_52_WEEKS))
    if lengths:
        return _without_closed_times(positions, lengths)
    in_year = round(_YEAR / usual_step)
    cycles = (in_year,) if in_year > 1 else ()
    return _without_closed_times(positions, [])._replace(cycles=cycles, calendar_cycles=cycles)


def _usual_step(steps: Floats) -> float:
    """The mean of the short steps, so that months of 28 and of 31 days are both one."""
    short = np.quantile(steps, _USUAL_STEP_QUANTILE, method="lower")
    return float(steps[np.round(steps / short) == 1].mean())


def _without_closed_times(positions: Ints, lengths: list[int]) -> Spacing:
    """Close up the phases that never occur, such as nights and weekends.

    `lengths` are of the calendar's cycles, the shortest first, and each divides the next.
    """
    completed = [length for length in lengths if positions[-1] + 1 >= _LEAST_CYCLES * length]
    as_given = Spacing(
        positions=positions,
        cycles=tuple(lengths),
        closed={},
        on_calendar=positions,
        calendar_cycles=tuple(lengths),
    )
    if not completed:
        return as_given
    n_cycles, phase = np.divmod(positions, completed[-1])
    open_phases, rank = np.unique(phase, return_inverse=True)
    open_lengths = {length: len(np.unique(positions % length)) for length in completed}
    return as_given._replace(
        positions=n_cycles * len(open_phases) + rank,
        cycles=tuple(open_lengths.get(length, length) for length in lengths),
        closed={length: n_open for length, n_open in open_lengths.items() if n_open < length},
    )


def _unpacked(numbers: Floats) -> tuple[Floats, Kind]:
    """Numbers such as 202312 and 202401 as the dates that they stand for."""
    ways = packing(numbers.tolist())
    if not ways:
        return numbers, "number"
    days = [(_unpack(int(number), ways[0]) - EPOCH).days for number in numbers]
    return np.array(days, dtype=np.float64) * DAY, "date"


def _unpack(number: int, way: str) -> date:
    match way:
        case "years":
            return date(number, 1, 1)
        case "quarters":
            return date(number // 10, number % 10 * 3 - 2, 1)
        case "two-digit quarters":
            return date(number // 100, number % 100 * 3 - 2, 1)
        case "months":
            return date(number // 100, number % 100, 1)
        case "weeks":
            return date.fromisocalendar(number // 100, number % 100, 1)
    return date(number // 10_000, number // 100 % 100, number % 100)
