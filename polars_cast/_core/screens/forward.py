"""Judge each untreated cell from its own period and earlier ones, so that no verdict ever changes.

The history before the first launch is judged as a whole, by the usual screen. Each later cell is
set against its unit's level in that history, and against what the other units did in its period.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block, Blocks, Contents
from .cells import CellScreen, Suspects, list_cells, unlogged
from .sample import Sample


@dataclass(frozen=True)
class ForwardScreen:
    """For an estimator that never restates a period, if it is to drop the suspect cells."""

    whole: CellScreen  # of the whole panel, for the cells that are only listed
    history: CellScreen
    launch: int  # the first, as a count of pre-periods
    later_pattern: Floats  # (P,) as in `PeriodPattern`, from that launch on

    @staticmethod
    def fit(blocks: Blocks, contents: Contents, whole: CellScreen) -> "ForwardScreen | None":
        """None if no unit has a launch and a history before it."""
        launch = min(blocks.map_reduce(_launches), default=None)
        if launch is None:
            return None
        past = blocks.transform(partial(Block.before, n_periods=launch))
        sample = past.map_reduce(Sample.from_block)
        if not sample.n_units:
            return None
        history = CellScreen.fit(past, sample, contents, logged=whole.logged)
        history = replace(history, end=None)  # since the panel does not end there
        untreated = np.hstack(blocks.map_reduce(partial(_untreated_outcomes, sample.key)))
        amounts = unlogged(untreated, whole.logged)
        pattern = history.outages.pattern.of_later_periods(amounts[:launch], amounts[launch:])
        return ForwardScreen(whole=whole, history=history, launch=launch, later_pattern=pattern)

    def suspects(self, block: Block) -> Suspects:
        by_position = replace(block, unit=np.arange(len(block.unit)))
        droppable = self._droppable(by_position)
        listed = self.whole.suspects(by_position)
        is_dropped = np.zeros(block.outcome.shape, dtype=bool)
        is_dropped[droppable.period, droppable.unit] = True
        only_listed = (listed.treated | listed.unloaded) & ~is_dropped[listed.period, listed.unit]
        both = droppable + listed.take(only_listed)
        return both._replace(unit=block.unit[both.unit])

    def drop_suspects(self, block: Block) -> Block:
        return self._droppable(replace(block, unit=np.arange(len(block.unit)))).erased_from(block)

    def _droppable(self, block: Block) -> Suspects:
        """The block's `unit` counts its columns."""
        earlier = self.history.suspects(block.before(self.launch))
        amounts = unlogged(block.outcome, self.whole.logged)
        past = amounts[: self.launch].copy()
        past[earlier.period, earlier.unit] = np.nan
        verdict = self.history.outages.judge_later(past, amounts[self.launch :], self.later_pattern)

        suspect = np.zeros(amounts.shape, dtype=bool)
        suspect[self.launch :] = verdict.suspect
        expected = np.full(amounts.shape, np.nan)
        expected[self.launch :] = verdict.expected
        if self.whole.logged:
            expected = np.log(expected)
        return earlier + list_cells(block, suspect=suspect & block.untreated(), expected=expected)


def _launches(block: Block) -> list[int]:
    """The block's first, if it has any."""
    n_pre = block.n_pre[(block.n_pre > 0) & (block.n_pre < len(block.outcome))]
    return [int(n_pre[0])] if len(n_pre) else []


def _untreated_outcomes(keys: Ints, block: Block) -> list[Floats]:
    """(T, n) of the units with these keys, with NaN in their treated cells."""
    chosen = block.take(np.flatnonzero(np.isin(block.keys, keys)))
    return [np.where(chosen.untreated(), chosen.outcome, np.nan)]
