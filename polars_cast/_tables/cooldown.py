"""The periods after an exit: count them towards the effect, or warn that they show one."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from .._common.errors import Code, PanelError, Problem, counted
from .._common.options import Request
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Block, Blocks
from .._fitting.study import Study
from .._panel.values.keys import Keys
from .effect_table import tabulate
from .effects import Tabulator
from .labels import Splits


def with_cooldown(study: Study, tabulator: Tabulator, cooldown: int) -> tuple[Study, Tabulator]:
    """The same fit, as if each treatment had lasted so many periods longer."""
    if not cooldown:
        return study, tabulator
    if study.options.exits != "follow":
        raise PanelError(
            "`cooldown` counts periods after treatment ends, so it needs a fit that knows when "
            'that is. Pass `treated`, a column that turns false again, and exits="follow". As it '
            "is, every period from the launch on counts already."
        )
    since_exit = _since_exit(study)
    last_treated = np.arange(since_exit.shape[1]) - since_exit - 1

    def in_last_group(block: Block) -> Block:
        assert block.split is not None
        return replace(block, split=np.take_along_axis(block.split, last_treated[block.unit].T, 0))

    def find_splits(keys: Keys) -> Splits:
        """A cell after an exit is in the group that its unit was last treated in."""
        splits = tabulator.find_splits(keys)

        def attach(blocks: Blocks) -> Blocks:
            return splits.attach(blocks).transform(in_last_group)

        return splits._replace(attach=attach)

    prolong = partial(_prolonged, cooldown)
    longer = replace(
        study,
        blocks=study.blocks.transform(prolong),
        unscreened=study.unscreened.transform(prolong),
        estimate=replace(study.estimate, blocks=study.estimate.blocks.transform(prolong)),
    )
    return longer, replace(tabulator, fitted=longer, find_splits=find_splits)


def cooldown_problems(study: Study, cooldown: int) -> Iterator[Problem]:
    """Of the fit as it was made."""
    if study.options.exits != "follow":
        return
    since_exit = _since_exit(study)
    if not cooldown:
        yield from _lingering_effect(study, since_exit)
        return
    is_treated = study.panel.units.adoption < len(study.present)
    n_seen = int(since_exit[is_treated, -1].min()) + 1
    if n_seen < cooldown:
        yield Problem(
            Code.SHORT_COOLDOWN,
            f"The data end after {n_seen:,} of the cooldown's {counted(cooldown, 'period')} in "
            "some units, so the effect leaves out the rest. Fit again once those periods are in.",
        )


def _since_exit(study: Study) -> Ints:
    """(N, T) from 0, and −1 where treatment has not ended."""
    since_exit = np.full(study.panel.grid.shape, -1)
    for block in study.unscreened.blocks:
        since_exit[block.unit] = np.asarray(block.since_exit).T
    return since_exit


def _prolonged(cooldown: int, block: Block) -> Block:
    assert block.since_exit is not None
    return replace(block, since_exit=np.maximum(block.since_exit - cooldown, -1))


def _lingering_effect(study: Study, since_exit: Ints) -> Iterator[Problem]:
    """It is sought for as long as the longest treatment lasted, and in a half and a quarter."""
    options = study.options
    if options.inference != "robust" or (since_exit < 0).all():
        return
    request = Request(per="exit_time", scale="total", cumulative=True)
    try:
        after = tabulate(study.estimate.cells, request, options)
    except PanelError:  # too many periods for their covariance
        return
    is_on = (since_exit < 0) & (
        np.arange(len(study.present)) >= study.panel.units.adoption[:, None]
    )
    n_rows = int(after.position.searchsorted(is_on.sum(axis=1).max()))
    if not n_rows:
        return
    rows = np.unique((n_rows - 1) // np.array([4, 2, 1]))
    p_values = np.nan_to_num(after.statistics.p_value[rows], nan=1.0)
    if len(rows) * p_values.min() >= 1 - options.level:
        return
    row = rows[p_values.argmin()]
    n_periods = int(after.position[row]) + 1
    total = after.statistics.effect[row]
    yield Problem(
        Code.EFFECT_AFTER_EXIT,
        f"In the {counted(n_periods, 'period')} after treatment ended, {study.columns.outcome} was "
        f"clearly {'higher' if total > 0 else 'lower'} than expected, by {abs(total):,.4g} in all. "
        "The effect leaves that out. To count it, pass `cooldown`, the number of periods for which "
        "the treatment can still act. Choose it from what you know of the treatment, and not from "
        "the result that it gives.",
    )
