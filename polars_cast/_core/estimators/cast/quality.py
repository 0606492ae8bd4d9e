"""How well each cohort's problem meets the conditions of the paper's coverage theorem."""

import numpy as np

from ...blocks.arrays import Floats
from ...blocks.sketch import Sketch
from .imputation import Imputation


def cohort_quality(model: Imputation, sketch: Sketch, error: Floats) -> dict[str, Floats]:
    """(K,) measures, each for the cohort's last estimable period, which is its hardest."""
    factors = model.factors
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
    return dict(zip(names, measures, strict=True))
