"""The cells that have no row: what they may hide, and what they hold under missing="zero"."""

from dataclasses import replace

import numpy as np

from .._common.errors import Code, PanelError
from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.blocks.block import Block, InMemory
from .layout import ABSENT, Layout


def hidden_launches(layout: Layout, adoption: Ints) -> Bools:
    """(N,) whether the row before a unit's first flagged one is absent."""
    n_units, n_periods = layout.grid.shape
    if not layout.has_absent_cells or layout.columns.treatment.role != "treated":
        return np.zeros(n_units, dtype=bool)
    row_before = layout.grid[np.arange(n_units), adoption - 1]
    hidden: Bools = (row_before == ABSENT) & (adoption > 0) & (adoption < n_periods)
    return hidden


def least_counts(blocks: InMemory) -> Floats:
    """(N,) each unit's least outcome, or −∞ unless all its outcomes are whole numbers."""
    units = np.concatenate([block.unit for block in blocks.blocks])
    least = np.empty(len(units))
    least[units] = np.concatenate(blocks.map_reduce(_least_counts_in_block))
    return least


def _least_counts_in_block(block: Block) -> list[Floats]:
    outcome = block.outcome
    has_fractions = (outcome != outcome.round()).any(axis=0, where=~np.isnan(outcome))
    least = np.fmin.reduce(outcome, initial=np.inf)
    return [np.where(has_fractions, -np.inf, least)]


def with_zeros(layout: Layout, blocks: InMemory, *, adoption: Ints, n_pre: Ints) -> InMemory:
    """The blocks, with 0 for each absent outcome, and the weight and covariates it implies."""
    columns = layout.columns
    rows = layout.rows
    weight = None
    if rows.weight is not None:
        treated = treated_units(layout, n_pre)
        name = str(columns.weights)
        weight = completed(layout, rows.weight, name, adoption=adoption, needed=treated)
    covariates = [
        completed(layout, values, str(source), adoption=adoption, needed=n_pre > 0)
        for source, values in zip(columns.covariates, rows.covariates, strict=True)
    ]
    absent = layout.grid == ABSENT

    def complete(block: Block) -> Block:
        units = block.unit
        own_covariates = [matrix[units].T for matrix in covariates]
        return replace(
            block,
            outcome=np.where(absent[units].T, 0.0, block.outcome),
            weight=None if weight is None else weight[units].T,
            covariates=np.stack(own_covariates) if covariates else None,
        )

    return blocks.transform(complete)


def treated_units(layout: Layout, n_pre: Ints) -> Bools:
    """(N,) the units that are treated, and are not left out."""
    return (n_pre > 0) & (n_pre < len(layout.periods))


def completed(
    layout: Layout, values: Floats, name: str, *, adoption: Ints, needed: Bools
) -> Floats:
    """A value for each row → (N, T), where the absent cells have the value that the rows imply.

    They imply one if it depends only on the unit, only on the period, or only on the event time.
    It is an error if that leaves open an absent cell of a unit that is `needed` (N,).
    """
    matrix = values[layout.grid]
    absent = layout.grid == ABSENT
    known = ~absent & ~np.isnan(matrix)

    n_units, n_periods = matrix.shape
    unit = np.arange(n_units)[:, None]
    period = np.arange(n_periods)
    # Event times are shifted to be positive, which leaves the label 0 for the never treated.
    never_treated = adoption[:, None] >= n_periods
    event_time = np.where(never_treated, 0, n_periods + period - adoption[:, None])

    for label in (unit, period, event_time):
        labels = np.broadcast_to(label, matrix.shape)
        by_label = np.full(labels.max() + 1, np.nan)
        by_label[labels[known]] = matrix[known]
        implied = by_label[labels]
        if not np.array_equal(implied[known], matrix[known]):
            continue
        if not np.isnan(implied[absent & needed[:, None]]).any():
            return np.where(absent, implied, matrix)
    raise PanelError(
        f'missing="zero" counts the cells that have no row, but their value of {name} is unknown. '
        "That value cannot be worked out from the unit alone, the period alone, or the event time "
        "alone. Add those rows to the frame, with that value and an outcome of 0. To make the "
        "rows, cross join the units with the periods, and then left join your frame to the result.",
        Code.NULL_VALUES,
    )
