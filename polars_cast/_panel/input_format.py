"""Decide once how each column is written, and then turn any of its rows into arrays."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem, show
from .._core.blocks.arrays import Ints
from .._core.blocks.block import Contents
from .flags import read_flags
from .profile import ColumnProfile, Encoded, no_rows
from .rows import BlankKeys, Rows
from .time.periods import NO_VALUE, Calendar, Lookup
from .treatment import treated_throughout
from .values.columns import Columns
from .values.covariates import Covariate
from .values.ids import check_spelling
from .values.numbers import DecimalMark, decimal_mark, to_floats

# The way from a frame to its arrays: Encoded → ColumnProfile → InputFormat → Rows.
__all__ = ["ColumnProfile", "Encoded", "InputFormat", "Rows", "no_rows"]


@dataclass(frozen=True)
class InputFormat:
    """How to read each column. It holds for the whole frame, and so for any part of it."""

    columns: Columns
    calendar: Calendar
    flags: Lookup | None  # if treatment is a flag rather than a date
    outcome_mark: DecimalMark
    weight_mark: DecimalMark
    covariates: list[Covariate]
    clusters: pl.DataFrame | None  # the distinct ids

    @staticmethod
    def infer(
        columns: Columns,
        profile: ColumnProfile,
        never_treated: object,
    ) -> "InputFormat":
        is_flag = columns.treatment.role != "treated_from"
        if is_flag and never_treated is not None:
            raise PanelError(
                "`never_treated` names a value of `treated_from`, so it has no meaning when you "
                "pass `treated`. Leave `never_treated` out."
            )
        dates = pl.Series(dtype=pl.Null) if is_flag else profile.treatments
        calendar = Calendar.infer(columns, profile.times, dates, never_treated, profile.usage)
        flags = read_flags(columns.treatment, profile.treatments) if is_flag else None

        outcome_mark = decimal_mark(columns.outcome, profile.outcomes)
        weight_mark: DecimalMark = "."
        if columns.weights is not None:
            weight_mark = decimal_mark(columns.weights, profile.weights)
        covariates = [
            Covariate.infer(source, samples)
            for source, samples in zip(columns.covariates, profile.covariates, strict=True)
        ]
        if profile.clusters is not None:
            check_spelling(profile.clusters, columns.cluster)

        return InputFormat(
            columns=columns,
            calendar=calendar,
            flags=flags,
            outcome_mark=outcome_mark,
            weight_mark=weight_mark,
            covariates=covariates,
            clusters=profile.clusters,
        )

    @property
    def problems(self) -> list[Problem]:
        """Where the columns could be read in another way."""
        covariates = [
            Problem(Code.CODES_OR_AMOUNTS, covariate.warning, topic=covariate.source.key)
            for covariate in self.covariates
            if covariate.warning
        ]
        return [*self.calendar.problems, *covariates]

    def contents(self, present: Ints) -> Contents:
        """Of a panel that has the calendar's periods `present`, before it is screened."""
        return Contents(
            gaps=False,
            weighted=self.columns.weighted,
            clustered=self.clusters is not None,
            categorical=tuple(covariate.categories is not None for covariate in self.covariates),
            spacing=self.calendar.spacing(present),
        )

    def rows(self, encoded: Encoded) -> Rows:
        """The rows that are not blank."""
        columns = self.columns
        data = encoded.data
        read_treatment = self.calendar.date if self.flags is None else self.flags
        weight = None
        if columns.weights is not None:
            weight = to_floats(data[columns.weights.key], self.weight_mark)
        clusters = None
        if encoded.clusters is not None and self.clusters is not None:
            clusters = encoded.clusters.among(self.clusters)
        rows = Rows(
            index=None,
            units=encoded.units,
            period=self.calendar.period(encoded.time),
            treatment=read_treatment(encoded.treatment),
            outcome=to_floats(data[columns.outcome.key], self.outcome_mark),
            weight=weight,
            covariates=[covariate.read(data) for covariate in self.covariates],
            clusters=clusters,
        )
        return self._without_blank_rows(rows)

    def no_history(self, periods: pl.Series, dates: Ints) -> PanelError:
        """The error for a panel whose treated units are all treated from its first period.

        `dates` are those units' positions among the adoption dates.
        """
        launches = self.calendar.spellings(dates[dates != NO_VALUE])
        timestamps = [self.calendar.date_timestamps[show(launch)] for launch in launches]
        return treated_throughout(self.columns, periods, launches[np.argsort(timestamps)])

    def check_history(self, *, some_unit_switches: bool) -> None:
        """Refuse a frame that has treated units, but no untreated period of any of them."""
        labels = self.calendar.labels
        if self.flags is None:
            first_period = self.calendar.first_period
            launch_periods = set(first_period) - {len(labels)}
            if launch_periods == {0}:
                raise self.no_history(labels, np.flatnonzero(first_period == 0))
        elif self.columns.treatment.role == "treated":
            some_row_is_treated = 1 in self.flags.numbers.values()
            if some_row_is_treated and not some_unit_switches:
                raise self.no_history(labels, np.arange(0))

    def _without_blank_rows(self, rows: Rows) -> Rows:
        """Drop rows with no unit, period or outcome. Note those that lack only some of the key."""
        blank_ids = rows.units.blank()
        some_time_is_blank = NO_VALUE in self.calendar.period.numbers.values()
        if not blank_ids.any() and not some_time_is_blank:
            return rows
        blank_keys = BlankKeys(unit=blank_ids[:, rows.units.codes], time=rows.period == NO_VALUE)
        is_blank = blank_keys.unit.all(axis=0) & blank_keys.time & np.isnan(rows.outcome)
        return replace(rows, blank_keys=blank_keys).take(np.flatnonzero(~is_blank))
