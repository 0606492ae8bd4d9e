"""Which periods and launches go together: under `over`, groups may keep different calendars."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ..._core.blocks.arrays import slabs
from ..values.codes import Coded, distinct_codes, encode
from ..values.ids import Ids
from .moments import lookup_keys

_LEADING_ROWS = 2048


class GroupCalendar(NamedTuple):
    """The periods that some groups share, and the launches in those groups, by number."""

    periods: list[int]
    launches: list[int]


class Usage(NamedTuple):
    """Where the values of the time and adoption columns occur."""

    row_order: pl.Series  # the times of the first rows, without repeats in a row, and of the last
    times: pl.DataFrame  # distinct (group, value); empty without `over`
    dates: pl.DataFrame  # the same for the adoption column

    @staticmethod
    def from_codes(time: Coded, treatment: Coded, groups: Ids | None) -> "Usage":
        leading = time.codes[:_LEADING_ROWS]
        is_new = np.diff(leading, prepend=-1) != 0
        order = np.append(leading[is_new], time.codes[-1])
        return Usage(
            row_order=time.values[order],
            times=_distinct_pairs(groups, time),
            dates=_distinct_pairs(groups, treatment),
        )

    @staticmethod
    def combined(parts: Sequence["Usage"]) -> "Usage":
        return Usage(
            row_order=parts[0].row_order,
            times=pl.concat([part.times for part in parts]).unique(),
            dates=pl.concat([part.dates for part in parts]).unique(),
        )

    def calendars(
        self, period_numbers: dict[Hashable, int], launch_numbers: dict[Hashable, int]
    ) -> list[GroupCalendar]:
        """One for each distinct set of periods. Values without a number are left out."""
        if self.times.is_empty():
            periods = sorted(set(period_numbers.values()))
            return [GroupCalendar(periods=periods, launches=sorted(launch_numbers.values()))]
        times = _numbered(self.times, period_numbers)
        dates = _numbered(self.dates, launch_numbers)
        distinct_numbers = pl.col("number").drop_nulls().unique().sort()
        calendars = (
            times.group_by("group")
            .agg(periods=distinct_numbers)
            .join(dates, on="group", how="left", nulls_equal=True)
            .group_by("periods")
            .agg(launches=distinct_numbers)
        )
        return sorted(GroupCalendar(**row) for row in calendars.iter_rows(named=True))


def _distinct_pairs(groups: Ids | None, column: Coded) -> pl.DataFrame:
    if groups is None:
        return pl.DataFrame()
    n_values = len(column.values)
    in_slabs = []
    for rows in slabs(len(column.codes), 8):  # a copy of the whole column would cost more
        pairs = groups.codes[rows].astype(np.int64) * n_values + column.codes[rows]
        in_slabs.append(distinct_codes(pairs, groups.table.height * n_values))
    present = np.unique(np.concatenate(in_slabs))
    group, value = np.divmod(present, n_values)
    return pl.DataFrame({"group": groups.table[group].to_struct(), "value": column.values[value]})


def _numbered(pairs: pl.DataFrame, numbers: dict[Hashable, int]) -> pl.DataFrame:
    """(group, value) → (group, number)."""
    coded = encode(pairs["value"])
    table = pl.Series([numbers.get(key) for key in lookup_keys(coded.values)], dtype=pl.Int64)
    numbered = pl.DataFrame({"group": pairs["group"], "number": table[coded.codes]})
    return numbered.drop_nulls("number")
