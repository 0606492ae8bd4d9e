"""`versus`: a table of each group's effect less that of one group, the reference."""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, Offenders, PanelError, Problem, counted, show
from .._common.options import Options, Request
from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.inference.cells import TreatedCells
from .._core.inference.contrasts import Sums
from .._core.inference.differences import differences
from .._core.inference.totals import Totals
from .._panel.values.codes import gather
from .._panel.values.ids import Ids
from .effect_table import EffectTable, scaled_table, tabulate

_NO_ROW = -1
_MOST_NAMED = 20  # groups in a message


class Comparison(NamedTuple):
    """What each of a table's L labels is to the reference."""

    groups: pl.Series  # (L,) its value of `by`
    is_reference: Bools  # (L,)
    unit: Ints  # (L,) under per="unit", which it belongs to; otherwise 0

    @staticmethod
    def from_labels(labels: pl.DataFrame, versus: object) -> "Comparison":
        """The last column of `labels` is `by`, and any others name a unit."""
        *unit_columns, groups = labels
        is_reference = _matches(groups, versus)
        if not is_reference.any():
            raise PanelError(
                f"`versus` must be a value of {show(groups.name)}, of type {groups.dtype}; got "
                f"{versus!r}. That column has {_name_groups(groups)}."
            )
        unit: Ints = np.zeros(labels.height, dtype=np.intp)
        if unit_columns:
            unit = Ids.from_columns(unit_columns).codes
        return Comparison(groups=groups, is_reference=is_reference, unit=unit)


def tabulate_differences(
    cells: TreatedCells, request: Request, options: Options, comparison: Comparison
) -> EffectTable:
    """The rows that `tabulate` gives for the other groups, each less the reference's."""
    pointwise = replace(request, simultaneous=False)
    table = tabulate(cells, pointwise, options, n_splits=len(comparison.groups), joint=True)
    rows = np.flatnonzero(~comparison.is_reference[table.split])
    references = _reference_rows(table, comparison)[rows]
    is_paired = references != _NO_ROW
    if not is_paired.any():
        raise _nothing_to_compare(table, request, comparison)

    effect = table.statistics.effect
    is_known = is_paired & ~np.isnan(effect[rows] - effect[references])
    known = differences(
        table.totals,
        effect=effect,
        gain=table.gain,
        rows=rows[is_known],
        references=references[is_known],
        level=options.level,
    )
    if request.simultaneous:
        known = known.with_simultaneous_band(options.level, request.seed)
    totals = _with_null_rows(known, is_known)

    problems = list(table.problems)
    if not is_paired.all():
        message = (
            f"The difference is null in {counted(int((~is_paired).sum()), 'row')} where the group "
            f'{show(request.versus)} has no estimated cell in the same "{request.per}".'
        )
        problems.append(Problem(Code.NO_GROUPS_TO_COMPARE, message))
    # The differences are on the requested scale already.
    compared = scaled_table(table.position[rows], table.split[rows], totals, "total", options)
    return compared._replace(problems=problems)


def _matches(groups: pl.Series, versus: object) -> Bools:
    if isinstance(versus, Enum):
        versus = versus.value
    if isinstance(versus, float) and groups.dtype.is_float():
        versus = pl.Series([versus], dtype=groups.dtype).item()  # 0.1 is not 0.1 in 32 bits
    return np.array([group == versus for group in groups.to_list()], dtype=bool)


def _reference_rows(table: EffectTable, comparison: Comparison) -> Ints:
    """(G,) the reference's row that has each row's position and unit, or _NO_ROW."""
    places = np.column_stack([table.position, comparison.unit[table.split]])
    distinct, place = np.unique(places, axis=0, return_inverse=True)
    place = place.ravel()
    is_usable = comparison.is_reference[table.split] & (table.statistics.n_cells > 0)
    row_by_place = np.full(len(distinct), _NO_ROW)
    row_by_place[place[is_usable]] = np.flatnonzero(is_usable)
    return row_by_place[place]


def _with_null_rows(known: Totals, is_known: Bools) -> Totals:
    """The `known` rows in their places among all, with NaN in the others."""

    def spread(values: Floats) -> Floats:
        every_row = np.full((len(is_known), *values.shape[1:]), np.nan)
        every_row[is_known] = values
        return every_row

    assert known.covariance is not None
    return Totals(
        sums=Sums._make(spread(field) for field in known.sums),
        se=spread(known.se),
        margin=spread(known.margin),
        covariance=spread(spread(known.covariance).T),
    )


def _nothing_to_compare(table: EffectTable, request: Request, comparison: Comparison) -> PanelError:
    labels = table.split[table.statistics.n_cells > 0]
    is_reference = comparison.is_reference[labels]
    reference = f"The group {show(request.versus)}"
    if not is_reference.any():
        message = (
            f"{reference} has no treated cell with an estimated effect. Every effect is measured "
            "against the controls already, so to compare with the controls, leave `versus` out. "
            "Otherwise, name a group that has effects. The table has "
            f"{_name_groups(gather(comparison.groups, labels))}."
        )
    elif is_reference.all():
        message = (
            f"{reference} is the only one with estimated effects. Leave `versus` out, or pass a "
            "`by` that divides the treated cells."
        )
    else:
        message = (
            f'{reference} shares no "{request.per}" with another group, so per="{request.per}" has '
            'nothing to compare. Use per="overall".'
        )
    return PanelError(message, Code.NO_GROUPS_TO_COMPARE)


def _name_groups(groups: pl.Series) -> Offenders:
    distinct = groups.alias("group").drop_nulls().unique(maintain_order=True)
    return Offenders("group", len(distinct), tuple(map(show, distinct.head(_MOST_NAMED))))
