"""Choose the rank that best forecasts the controls where the treated cells lie."""

from dataclasses import replace

import numpy as np

from ...blocks.arrays import Floats, Ints
from ...blocks.block import Block
from ...blocks.sketch import Sketch
from .imputation import Imputation
from .subspaces import Factors

CELLS_TO_SPARE = 0.03  # share of treated cells that a higher rank may leave unestimated
# A lower rank wins within this share of the least squared error, or within what chance can do
# among few controls, if that is more.
_CLOSE_ENOUGH = 0.02
_CHANCE = 2.0  # over the count of controls
_ROUNDING = 1e-24  # squared errors below this share of the mean square are all the same
_MOST_TO_SPARE = 0.5  # at a rank that is only suggested
_FAR_BETTER = 0.7  # its root mean squared error, against that of the rank chosen
_FIRST_SEARCH = 8
_MOST_RECTANGLES = 32
HIGHEST_RANK = 64


def choose_rank(
    sketch: Sketch, ceiling: int = HIGHEST_RANK, spare: float = CELLS_TO_SPARE
) -> tuple[int, Floats]:
    """The rank, and the mean squared forecast error at each rank tried, from 1 up."""
    ceiling, highest = min(ceiling, _highest_rank(sketch, spare)), _FIRST_SEARCH
    controls = sketch.controls
    treated = controls[0] - controls
    typical = max(1, controls @ treated / max(treated.sum(), 1))
    tolerance = 1 + max(_CLOSE_ENOUGH, _CHANCE / typical)
    while True:
        errors, floor = _forecast_errors(sketch, min(highest, ceiling), spare)
        rank = int(np.argmax(errors <= tolerance * errors.min() + floor)) + 1
        if rank < highest - 1 or highest >= ceiling:
            return rank, errors
        highest *= 2


def passed_over(sketch: Sketch, rank: int, n_tried: int) -> tuple[int, float] | None:
    """A far better rank that would have cost too many cells, and the ratio of its error to ours."""
    if rank < n_tried or _highest_rank(sketch, _MOST_TO_SPARE) <= rank:
        return None
    better, errors = choose_rank(sketch, spare=_MOST_TO_SPARE)
    if better <= rank or errors[better - 1] > _FAR_BETTER**2 * errors[rank - 1]:
        return None
    return better, float(np.sqrt(errors[better - 1] / errors[rank - 1]))


def _highest_rank(sketch: Sketch, spare: float) -> int:
    """Up to half the typical cell's pre-periods or controls, and at little cost in cells."""
    starts = np.flatnonzero(sketch.sizes)
    room = np.minimum(starts[:, None], sketch.controls)  # a cell needs a rank below this
    cells = sketch.sizes[starts, None] * (np.arange(sketch.n_periods) >= starts[:, None])
    lost = np.bincount(room.ravel(), (cells * (room > 1)).ravel()).cumsum()  # by rank
    affordable = lost.searchsorted(spare * lost[-1], "right") - 1
    return max(1, int(min(affordable, lost.searchsorted(lost[-1] / 2) // 2)))


def _forecast_errors(sketch: Sketch, highest: int, spare: float) -> tuple[Floats, float]:
    """Mean over treated cells of RSS(e[·, t]) / (n_C − r) · (1 + leverage of the treated unit)."""
    starts = sketch.rectangles(periods=highest, units=highest)
    controls, rows = sketch.controls, sketch.as_block()
    if len(starts) > _MOST_RECTANGLES:
        # Rounding adoption down to fewer dates changes the choice little, and bounds the cost.
        starts = starts[np.linspace(0, len(starts) - 1, _MOST_RECTANGLES).round().astype(int)]
        rows = replace(rows, start=_round_down(rows.start, starts))
    factors = Factors.of(rows, starts, highest, rough=True)
    members = controls[starts - 1]
    sizes, controls = -np.diff(members, append=0), members[factors.upper]
    models = [Imputation.of(factors.truncated(r), rows, controls) for r in range(1, highest + 1)]

    # Ranks are compared on the same cells. One that would lose too many is out.
    counted = np.where(models[0].estimable, sizes[:, None], 0)
    needed = (1 - spare) * counted.sum()
    for rank, model in enumerate(models):
        if (counted * model.estimable).sum() < needed:
            models = models[:rank]
            break
        counted = counted * model.estimable
    scores = factors.project(rows).scores
    errors = [_total_error(model, rows, scores, counted) for model in models]
    floor = _ROUNDING * factors.singular[0, 0] ** 2 / (starts[0] * members[0])
    return np.array(errors) / max(counted.sum(), 1), floor


def _total_error(model: Imputation, rows: Block, all_scores: Floats, counted: Ints) -> float:
    rank, total, untreated = model.factors.rank, 0.0, rows.untreated()
    for j, units in model.cohorts(rows):
        periods, scores = np.flatnonzero(counted[j]), all_scores[j, :rank]
        later = slice(units.stop, None)
        errors = rows.outcome[periods, later] - model.slope[j, periods] @ scores[:, later]
        errors *= untreated[periods, later]
        variance = np.einsum("tk,tk->t", errors, errors) / (model.controls[periods] - rank)
        leverage = (model.inverse[j, periods] * (scores[:, units] @ scores[:, units].T)).sum((1, 2))
        total += variance @ (counted[j, periods] + leverage)
    return total


def _round_down(start: Ints, levels: Ints) -> Ints:
    return np.concatenate([[0], levels])[levels.searchsorted(start, "right")]
