"""Whether the paper's estimator would mistake a difference in level for an effect.

It has no intercept, so it errs when two things meet: the controls' outcomes need one, and the
treated lie elsewhere than the controls along the first factor.
"""

from functools import partial

import numpy as np

from ...blocks.arrays import Floats, Ints, ratio
from ...blocks.block import Block, Blocks
from ...blocks.sketch import Sketch
from .imputation import Imputation

_IMBALANCE = 3.0  # a z statistic
_MISFIT = 6.0  # a mean of squared t statistics
_PROBES = 24


def treated_are_unlike(model: Imputation, blocks: Blocks, sketch: Sketch) -> bool:
    starts = model.starts
    sums = blocks.total(partial(_cohort_sums, starts))
    totals = Block(sums, starts, np.arange(len(starts)))  # each cohort as one unit
    counts = -np.diff(sketch.controls[starts - 1], append=0)
    scores = model.project(totals).scores
    return (
        abs(_imbalance(model, scores[0, 0], counts)) > _IMBALANCE
        and _misfit(model, sketch.rows, totals, scores, counts) > _MISFIT
    )


def _cohort_sums(starts: Ints, block: Block) -> Floats:
    """(T, K) sums of untreated outcomes. Units past the last start count with it."""
    edges = [*block.start.searchsorted(starts), len(block.start)]
    sums = np.zeros((len(block.outcome), len(starts)))
    for j, start in enumerate(starts):
        sums[:start, j] = block.outcome[:start, edges[j] : edges[j + 1]].sum(1)
    return sums


def _imbalance(model: Imputation, sums: Floats, counts: Ints) -> float:
    """The treated cells' mean first score less their controls', over its standard error."""
    cells = model.estimable * counts[:, None]  # (K, T)
    serves = np.arange(cells.shape[1]) < model.starts[:, None]
    weight = ratio(cells.sum(1), counts) - serves @ ratio(cells.sum(0), counts @ serves)
    units = counts.sum()
    variance = max(1 - sums.sum() ** 2 / units, 1e-24) / (units - 1)  # the scores have norm 1
    return float(weight @ sums / np.sqrt(variance * (counts @ weight**2)))


def _misfit(model: Imputation, rows: Block, totals: Block, sums: Floats, counts: Ints) -> float:
    """The mean squared t statistic of an intercept, added to the controls' regressions."""
    scores, statistics = model.project(rows).scores, []
    for j, t in zip(*model.probes(counts, _PROBES), strict=True):
        controls, whole = rows.start > t, totals.start > t
        x, y, x_sum = scores[j][:, controls], rows.outcome[t, controls], sums[j][:, whole].sum(1)
        inverse, count = np.linalg.pinv(x @ x.T, hermitian=True), counts[whole].sum()
        slope = inverse @ (x @ y)
        unexplained = count - x_sum @ inverse @ x_sum  # of the constant
        squares = np.sum((y - slope @ x) ** 2)
        if unexplained > 1e-12 * count and squares > 1e-24 * (y @ y):
            total = totals.outcome[t, whole].sum() - slope @ x_sum
            statistics.append(total**2 / unexplained / squares * (count - model.terms))
    return float(np.mean(statistics)) if statistics else 0.0
