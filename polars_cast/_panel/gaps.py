"""Count each unit's cells that have no outcome, and do with them what `missing` says."""

from typing import NamedTuple

import numpy as np

from .._common.errors import Code, PanelError
from .._common.options import Options
from .._core.blocks.arrays import Bools, Ints
from .._core.blocks.block import Block, InMemory
from .layout import Layout, name_cells


class Gaps(NamedTuple):
    """Each unit's cells without an outcome. The fields are as in `UnitTable`."""

    gaps: Ints
    first_gap: Ints
    treated_gaps: Ints
    first_treated_gap: Ints


class SettledGaps(NamedTuple):
    """The blocks once `missing` is obeyed. The arrays are (N,), and are as in `UnitTable`."""

    blocks: InMemory
    n_pre: Ints
    counts: Gaps
    redundant: Bools


def settle_gaps(
    layout: Layout,
    blocks: InMemory,
    n_pre: Ints,
    options: Options,
    *,
    gaps_before_cleaning: Ints | None = None,
) -> SettledGaps:
    """Give `gaps_before_cleaning` if the screens have changed `blocks` since the last count."""
    counts = Gaps._make(np.zeros(len(n_pre), dtype=np.int64) for _ in Gaps._fields)
    for units, block_counts in blocks.map_reduce(_count_gaps):
        for field, values in zip(counts, block_counts, strict=True):
            field[units] = values
    gaps = counts.gaps
    if gaps_before_cleaning is not None:
        gaps = np.maximum(gaps, gaps_before_cleaning)  # a unit that was dropped stays so

    if options.missing == "raise" and gaps.any():
        raise _gaps_refused(layout, blocks, cleaned=gaps_before_cleaning is not None)
    if options.missing == "drop" and gaps.any():
        n_pre = np.where(gaps > 0, 0, n_pre)
        blocks = blocks.transform(lambda block: block.with_n_pre(n_pre[block.unit]))
    return SettledGaps(
        blocks=blocks,
        n_pre=n_pre,
        counts=counts._replace(gaps=gaps),
        redundant=_redundant_units(blocks, len(n_pre)),
    )


def _count_gaps(block: Block) -> list[tuple[Ints, Gaps]]:
    """The units and their gaps. Empty if the block has every outcome."""
    no_outcome = np.isnan(block.outcome)
    if not no_outcome.any():
        return []
    untreated = block.untreated()
    gaps = no_outcome & untreated
    treated_gaps = no_outcome & ~untreated & ~block.off()
    counts = Gaps(
        gaps=gaps.sum(axis=0),
        first_gap=gaps.argmax(axis=0),
        treated_gaps=treated_gaps.sum(axis=0),
        first_treated_gap=treated_gaps.argmax(axis=0),
    )
    return [(block.unit, counts)]


def _redundant_units(blocks: InMemory, n_units: int) -> Bools:
    redundant = np.zeros(n_units, dtype=bool)
    for block in blocks.blocks:
        if block.redundant is not None:
            redundant[block.unit] = block.redundant
    return redundant


def _gaps_refused(layout: Layout, blocks: InMemory, *, cleaned: bool) -> PanelError:
    is_gap = np.zeros(layout.grid.shape, dtype=bool)
    for block in blocks.blocks:
        is_gap[block.unit] = (np.isnan(block.outcome) & block.untreated()).T
    unit, period = np.nonzero(is_gap)
    where = name_cells("untreated cell", layout.rows, layout.periods, unit, period)
    dropped = ', counting those that outliers="drop" has dropped' if cleaned else ""
    return PanelError(
        f'{layout.columns.outcome} is missing in {where}{dropped}. Pass missing="fill" to fill '
        'those cells from the low-rank fit, or missing="drop" to leave those units out.',
        Code.GAPS,
        where,
    )
