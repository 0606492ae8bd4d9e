"""Fit a screened panel again on altered blocks. Every placebo, backtest and check comes here."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common.errors import Code, PanelError, counted
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Block, BlockTransform
from .._core.estimate import Estimate
from .registry import lookup
from .run import run_estimator
from .study import Fitted, Screened


@dataclass(frozen=True, kw_only=True)
class Moved:
    """A block transform that pretends that adoption came at other times."""

    n_pre: Ints | None = None  # (N,) invented counts of pre-periods, in place of the real ones
    earlier: int = 0  # periods by which every launch moves
    n_periods: int | None = None  # that are kept
    hides_treated: bool = False  # whether the cells that really are treated lose their outcomes

    def __call__(self, block: Block) -> Block:
        n_real = len(block.outcome)
        n_kept = n_real if self.n_periods is None else self.n_periods
        n_pre = block.n_pre if self.n_pre is None else self.n_pre[block.unit]
        n_pre = np.where(n_pre < n_real, n_pre - min(self.earlier, n_real), n_kept).clip(0, n_kept)
        n_pre[block.n_pre == 0] = 0  # a unit that is left out stays so
        if self.hides_treated:
            block = replace(block, outcome=np.where(block.untreated(), block.outcome, np.nan))
        return block.until(n_kept).with_n_pre(n_pre)


class Schedule(NamedTuple):
    """When some backtests run."""

    horizon: int  # the periods that each lasts
    starts: range  # the counts of periods before each, latest first

    @staticmethod
    def back_from_end(
        n_periods: int, *, horizon: int, least_history: int, step: int, most: int
    ) -> "Schedule":
        """The latest runs even if it has less than `least_history` behind it."""
        latest = n_periods - horizon
        earliest = max(min(latest, least_history), 1)
        return Schedule(horizon=horizon, starts=range(latest, earliest - 1, -step)[:most])


def refit(panel: Screened, alter: BlockTransform, options: Options | None = None) -> Estimate:
    """Whatever the options leave at "auto" is chosen anew. It may raise a `PanelError`."""
    blocks = panel.blocks.transform(alter)
    return run_estimator(blocks, panel.contents, panel.input_format, options or panel.options)


def try_refit(
    panel: Screened, alter: BlockTransform, options: Options | None = None
) -> Estimate | None:
    """None if nothing can be estimated."""
    try:
        return refit(panel, alter, options)
    except PanelError:
        return None


def options_for_checks(fitted: Fitted) -> Options:
    """For a check of this very fit: with its rank held, if its estimator asks for that."""
    if lookup(fitted.options.estimator).checks_keep_rank:
        return replace(fitted.options, rank=fitted.estimate.rank)
    return fitted.options


def check_pretended_weights(fitted: Fitted, refitted: Estimate) -> None:
    """Untreated rows may lack a weight, until a check pretends that they are treated."""
    if not fitted.columns.weighted:
        return
    n_lacking = refitted.blocks.map_reduce(_count_unweighted_cells)
    if n_lacking:
        raise PanelError(
            f"{fitted.columns.weights} is null on {counted(n_lacking, 'untreated row')} that this "
            "check pretends are treated. Give those rows weights too.",
            Code.NULL_VALUES,
        )


def _count_unweighted_cells(block: Block) -> int:
    if block.weight is None:
        return 0
    counted_cells = ~block.untreated() & (block.n_pre > 0) & ~np.isnan(block.outcome)
    return int(np.isnan(block.weight[counted_cells]).sum())
