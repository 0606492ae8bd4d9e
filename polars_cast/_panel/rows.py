"""A frame's rows as arrays of numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import MOST_EXAMPLES, Code, Offenders, PanelError
from .._core.blocks.arrays import Bools, Floats, Ints
from .time.periods import NO_VALUE
from .values.columns import Columns, Source
from .values.ids import Ids


class BlankKeys(NamedTuple):
    """Where rows lack a part of the key that places them in a cell."""

    unit: Bools  # (unit columns, rows)
    time: Bools  # (rows,)

    def take(self, rows: Ints) -> "BlankKeys":
        return BlankKeys(unit=self.unit[:, rows], time=self.time[rows])


@dataclass(frozen=True)
class Rows:
    """One entry for each row of a panel."""

    index: Ints | None  # its row in the frame; None if that is simply its position
    units: Ids
    period: Ints  # its position among the periods, or NO_VALUE
    treatment: Ints  # its flag, or its position among the adoption dates, or NO_VALUE
    outcome: Floats
    weight: Floats | None
    covariates: list[Floats]
    clusters: Ids | None  # whose table is that of the whole frame
    blank_keys: BlankKeys | None = None  # None if the frame has none
    split: Ints | None = None  # its label of `by`, if one table is made for many panels

    def take(self, rows: Ints) -> "Rows":
        clusters = None
        if self.clusters is not None:
            clusters = Ids(table=self.clusters.table, codes=self.clusters.codes[rows])
        return Rows(
            index=rows if self.index is None else self.index[rows],
            units=self.units.take(rows),
            period=self.period[rows],
            treatment=self.treatment[rows],
            outcome=self.outcome[rows],
            weight=None if self.weight is None else self.weight[rows],
            covariates=[values[rows] for values in self.covariates],
            clusters=clusters,
            blank_keys=None if self.blank_keys is None else self.blank_keys.take(rows),
            split=None if self.split is None else self.split[rows],
        )

    def among(self, of_frame: Ints) -> Ints:
        """Their own values, from one for each row of the frame."""
        return of_frame if self.index is None else of_frame[self.index]

    def check_keys_given(self, columns: Columns, labels: pl.Series) -> None:
        """Refuse rows without a unit or a period. `labels` are the calendar's."""
        if self.blank_keys is None:
            return
        for source, is_blank in zip(columns.unit, self.blank_keys.unit, strict=True):
            self._refuse_blanks(source, is_blank, labels)
        self._refuse_blanks(columns.time, self.blank_keys.time, labels)

    def _refuse_blanks(self, source: Source, is_blank: Bools, labels: pl.Series) -> None:
        if not is_blank.any():
            return
        blank_rows = np.flatnonzero(is_blank)
        names = (self._name(row, labels) for row in blank_rows[:MOST_EXAMPLES])
        where = Offenders.from_names("row", len(blank_rows), names)
        given = source.without_blanks(r"\S")
        raise PanelError(
            f"{source} is null or blank on {where}. Drop those rows if they are not data, such as "
            "a file's totals or footnotes. If the blanks come from merged cells in a spreadsheet, "
            f"pass {source.role}={given}.forward_fill().",
            Code.NULL_VALUES,
            self.units.on_rows(is_blank),
        )

    def _name(self, row: int, labels: pl.Series) -> str:
        unit = self.units.name(self.units.codes[row])
        period = int(self.period[row])
        return unit if period == NO_VALUE else f"{unit} in {labels[period]}"
