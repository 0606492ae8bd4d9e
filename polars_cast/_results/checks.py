"""Checks that pretend to treat untreated cells, where the true effect is known to be zero."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from .._common.errors import PanelError, counted, or_lower_rank
from .._common.options import check_count
from .._common.progress import progress_bar
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Block
from .._core.estimate import Estimate, UnfittableError
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.critical import critical_value, joint_p_value
from .._core.inference.variance import covariance, variances
from .study import Study
from .tables import statistics, within_limits


@within_limits()
def placebo(study: Study, periods: int) -> pl.DataFrame:
    check_count("periods", periods, 1)
    panel, options, rank = study.panel, study.options, study.estimate.too_few_periods
    blocks = panel.blocks.transform(partial(_adopt_earlier, periods))
    try:
        estimate = study.estimate.refit(blocks, gaps=panel.roster.has_gaps)
    except UnfittableError:
        raise PanelError(
            f"With adoption {counted(periods, 'period')} earlier, too few pre-periods or controls "
            f"are left. Try fewer `periods`.{or_lower_rank(rank)}"
        ) from None
    contrasts = Contrasts.of(estimate.cells, Grouping("event_time", weighted=False))
    if not len(contrasts):
        raise PanelError("No treated unit has an outcome just before adoption. Try more `periods`.")
    matrix = covariance(estimate.cells, contrasts)
    critical = critical_value(options.level, contrasts.freedom)
    joint = joint_p_value(contrasts.total, matrix, contrasts.freedom.min())
    return pl.DataFrame(
        [
            pl.Series("event_time", contrasts.position - periods - options.anticipation),
            *statistics(contrasts, np.diag(matrix), critical, "mean"),
            pl.Series("joint_p_value", np.full(len(contrasts), joint), nan_to_null=True),
        ]
    )


def calibration(study: Study, draws: int, seed: int, progress: bool | None) -> pl.DataFrame:
    check_count("draws", draws, 1)
    check_count("seed", seed, 0)
    panel, level, rank = study.panel, study.options.level, study.estimate.too_few_periods
    n_periods, modes = study.estimate.sketch.largest_rectangle(), list(study.estimate.modes())
    random = np.random.default_rng(seed)
    counts, usable = np.zeros((len(modes), 4), dtype=np.int64), 0
    for _ in progress_bar(range(draws), draws, "Calibrating", progress):
        shares = random.uniform(0.7, 1.3, len(panel.roster.start))  # the paper's design
        start = np.ceil(shares * n_periods).astype(np.int64)
        start = np.where(panel.roster.start >= n_periods, start.clip(max=n_periods), 0)
        blocks = panel.blocks.transform(partial(_invent_adoption, n_periods, start))
        try:
            estimate = study.estimate.refit(blocks, gaps=panel.roster.has_gaps)
        except UnfittableError:
            continue
        counts += [_significant(each, level) for each in estimate.modes().values()]
        usable += 1
    if not counts.any():
        raise PanelError(
            f"The untreated cells are too few to invent adoption among them. "
            f"It needs more units or periods.{or_lower_rank(rank)}"
        )
    return pl.DataFrame(
        {
            "inference": modes,
            "cells_significant": counts[:, 0] / counts[:, 1],
            "atets_significant": counts[:, 2] / counts[:, 3],
            "nominal": 1 - level,
            "draws": [usable] * len(modes),
        }
    )


def _adopt_earlier(periods: int, block: Block) -> Block:
    never = len(block.outcome)
    start = np.where(block.start < never, (block.start - min(periods, never)).clip(min=0), never)
    untreated = np.where(block.untreated(), block.outcome, np.nan)
    return replace(block, outcome=untreated).restarted(start)


def _invent_adoption(n_periods: int, start: Ints, block: Block) -> Block:
    return Block(block.outcome[:n_periods], block.start, block.unit).restarted(start[block.unit])


def _significant(estimate: Estimate, level: float) -> list[int]:
    """Significant cells, all cells, significant ATETs, all ATETs."""
    signs = estimate.cells.signs(level)
    atets = Contrasts.of(estimate.cells, Grouping("period", weighted=False))
    margin = critical_value(level, atets.freedom) * np.sqrt(variances(estimate.cells, atets))
    return [signs[:2].sum(), signs.sum(), int(np.sum(np.abs(atets.total) > margin)), len(atets)]
