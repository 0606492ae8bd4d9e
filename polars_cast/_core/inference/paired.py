"""How the errors of two outcomes' totals go together, as their controls' errors show."""

import numpy as np

from ..blocks.arrays import Bools, Floats, ratio
from ..blocks.block import Block
from .cells import TreatedCells

# A control's total gives one pair of errors, so few controls give a noisy correlation. It is shrunk
# towards that of single periods, which counts as this many controls. A judgement.
_PRIOR_CONTROLS = 5


def error_correlation(first: TreatedCells, second: TreatedCells, counted: Bools) -> float:
    """For two fits of one panel, and totals over the periods that are `counted` (T,)."""
    errors = [_errors_by_unit(cells, counted) for cells in (first, second)]
    units = sorted(errors[0].keys() & errors[1].keys())
    if not units:
        return 0.0
    # (n, T) each control's errors have length 1, so that a large one counts no more than another.
    a, b = (_normalised(np.array([each[unit] for unit in units])) for each in errors)
    of_periods = _cosine(a.ravel(), b.ravel())
    of_totals = _cosine(a.sum(axis=1), b.sum(axis=1))
    return (len(units) * of_totals + _PRIOR_CONTROLS * of_periods) / (len(units) + _PRIOR_CONTROLS)


def _errors_by_unit(cells: TreatedCells, counted: Bools) -> dict[int, Floats]:
    """(T,) for each control, summed over the cohorts that it serves."""

    def of_block(block: Block) -> list[tuple[int, Floats]]:
        block = block.in_use()
        if not len(block.n_pre):
            return []
        errors = np.zeros(block.outcome.shape)
        for cohort in cells.variance.for_block(block).errors_by_cohort():
            errors[cohort.periods, cohort.units] += cohort.errors
        return list(zip(block.unit.tolist(), errors.T * counted, strict=True))

    return {unit: errors for unit, errors in cells.blocks.map_reduce(of_block) if errors.any()}


def _normalised(rows: Floats) -> Floats:
    return ratio(rows, np.linalg.norm(rows, axis=1, keepdims=True))


def _cosine(a: Floats, b: Floats) -> float:
    lengths = np.linalg.norm(a) * np.linalg.norm(b)
    return float(a @ b / lengths) if lengths else 0.0
