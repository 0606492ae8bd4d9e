"""How well each cohort's problem meets the conditions of the paper's coverage theorem."""

from functools import partial

import numpy as np

from ...blocks.arrays import Floats, ratio
from ...blocks.block import Block, Blocks
from ...blocks.sketch import Sketch
from .imputation import Imputation


def cohort_quality(model: Imputation, blocks: Blocks, sketch: Sketch) -> dict[str, Floats]:
    """(K,) measures, each for the cohort's last estimable period, which is its hardest."""
    factors, (squares, cells) = model.factors, blocks.total(partial(_own_squares, model))
    error = np.sqrt(ratio(squares, cells, np.nan))
    measures = np.full((3, len(factors.starts)), np.nan)
    for j in np.flatnonzero(model.estimable.any(1)):
        t, start = np.flatnonzero(model.estimable[j])[-1], factors.starts[j]
        b = factors.upper[t]
        units, controls = sketch.controls[start - 1], model.controls[t]
        # The whole problem's σ_r, scaled up from its left rectangle's.
        weakest = factors.singular[j, -1] * np.sqrt(factors.starts[b] / start)
        noise = error[j] * np.sqrt(units * factors.starts[b] / min(controls, start))
        history = factors.basis[b, :, :start]
        measures[:, j] = (
            weakest / noise if noise else np.nan,
            units / controls / np.linalg.eigvalsh(model.inverse[j, t])[-1],
            factors.starts[b] / start * np.linalg.eigvalsh(history @ history.T)[0],
        )
    names = "signal_to_noise", "unit_conditioning", "period_conditioning"
    return {"fit_error": error} | dict(zip(names, measures, strict=True))


def _own_squares(model: Imputation, block: Block) -> Floats:
    """(2, K) each cohort's sum of squared pre-period residuals, and their count."""
    sums, observed = np.zeros((2, len(model.estimable))), block.observed()
    for j, units in block.cohorts(model.starts):
        fit = model.fitted(j, block.outcome[:, units])
        seen = observed[: len(fit), units]
        sums[:, j] = np.sum((block.outcome[: len(fit), units] - fit)[seen] ** 2), seen.sum()
    return sums
