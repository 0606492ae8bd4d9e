"""One panel, ready for the core: its rows laid out and checked, and its units in blocks."""

from dataclasses import dataclass, replace

import numpy as np

from .._common.options import Options
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.block import BlockTransform, InMemory
from .absent import completed, hidden_launches, least_counts, treated_units, with_zeros
from .blocks import build_blocks, cluster_of_units
from .gaps import settle_gaps
from .input_format import InputFormat
from .layout import Layout, lay_out
from .rows import Rows
from .treatment import find_adoption
from .units import UnitTable
from .value_checks import check_values


@dataclass(frozen=True)
class Panel(Layout):
    """A `Layout`, with what is known of its units, and their values in blocks."""

    units: UnitTable
    blocks: InMemory
    zero_if_absent: bool  # whether some cells have no row, and count as 0

    @staticmethod
    def from_rows(
        rows: Rows,
        input_format: InputFormat,
        options: Options,
        present: Ints | None = None,
        first_key: int | None = None,
    ) -> "Panel":
        """Apply every rule that concerns one panel.

        If `rows` are only a part of a panel, `present` lists the calendar's periods that the
        whole has, and the units' keys count from `first_key`.
        """
        columns = input_format.columns
        calendar = input_format.calendar
        rows.check_keys_given(columns, calendar.labels)
        rows.units.check_spelling(columns.unit)
        layout = lay_out(columns, rows, calendar.labels, present)

        calendar_adoption = find_adoption(
            columns.treatment, rows, calendar, input_format.flags, options.exits
        )
        adoption = layout.present.searchsorted(calendar_adoption)
        n_pre = _count_pre_periods(adoption, len(layout.periods), options.anticipation)
        cluster = cluster_of_units(layout)
        check_values(layout, n_pre)

        blocks = build_blocks(
            layout, n_pre, cluster=cluster, exits=options.exits, first_key=first_key
        )
        zero_if_absent = layout.has_absent_cells and options.missing == "zero"
        least_count = np.full(len(n_pre), np.inf)
        if zero_if_absent:
            blocks = with_zeros(layout, blocks, adoption=adoption, n_pre=n_pre)
        elif layout.has_absent_cells:
            least_count = least_counts(blocks)
        settled = settle_gaps(layout, blocks, n_pre, options)

        units = UnitTable(
            ids=rows.units.table,
            adoption=adoption,
            n_pre=settled.n_pre,
            **settled.counts._asdict(),
            redundant=settled.redundant,
            hidden_launch=hidden_launches(layout, adoption),
            least_count=least_count,
        )
        return Panel(
            columns=columns,
            rows=layout.rows,
            periods=layout.periods,
            present=layout.present,
            grid=layout.grid,
            units=units,
            blocks=settled.blocks,
            zero_if_absent=zero_if_absent,
        )

    def cleaned(self, cleaning: BlockTransform | None, options: Options) -> "Panel":
        """With the changes that the screens call for. `missing` applies to any new gaps."""
        if cleaning is None:
            return self
        blocks = self.blocks.transform(cleaning)
        settled = settle_gaps(
            self, blocks, self.units.n_pre, options, gaps_before_cleaning=self.units.gaps
        )
        units = replace(
            self.units,
            n_pre=settled.n_pre,
            **settled.counts._asdict(),
            redundant=settled.redundant,
        )
        return replace(self, units=units, blocks=settled.blocks)

    @property
    def has_treated(self) -> bool:
        return bool((self.units.adoption < len(self.periods)).any())

    def spread(self, labels: Ints) -> Ints:
        """A label of `by` for each of `rows`, as (N, T)."""
        if not self.zero_if_absent:
            return labels[self.grid]
        matrix = self.by_cell(labels.astype(np.float64), "`by`")
        return np.nan_to_num(matrix).astype(labels.dtype)

    def by_cell(self, values: Floats, name: str) -> Floats:
        """A value for each of `rows`, as (N, T). An absent cell outside every effect holds any."""
        if not self.zero_if_absent:
            return values[self.grid]
        treated = treated_units(self, self.units.n_pre)
        return completed(self, values, name, adoption=self.units.adoption, needed=treated)

    def since_exit(self) -> Ints:
        """For each of `rows`, the periods since its unit's treatment ended, from 0; else −1."""
        matrix = np.full(self.grid.shape, -1, dtype=np.int32)
        for block in self.blocks.blocks:
            if block.since_exit is not None:
                matrix[block.unit] = block.since_exit.T
        return matrix[self.rows.units.codes, self.rows.period]


def _count_pre_periods(adoption: Ints, n_periods: int, anticipation: int) -> Ints:
    """(N,) the periods before a unit can feel its treatment; T if it is never treated."""
    anticipated = adoption - min(anticipation, n_periods)
    return np.where(adoption < n_periods, anticipated.clip(min=0), n_periods)
