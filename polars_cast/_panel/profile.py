"""Reduce a frame's columns to the few values that show how each one is written."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import polars as pl

from .._common.errors import Code, PanelError
from .flags import some_unit_switches
from .time.calendars import Usage
from .values.codes import Coded, encode
from .values.columns import Columns
from .values.covariates import covariate_samples
from .values.ids import Ids
from .values.numbers import format_samples


class ColumnProfile(NamedTuple):
    """All that an `InputFormat` depends on. Those of a frame's parts combine into the whole's."""

    times: pl.Series  # the distinct values
    treatments: pl.Series  # the distinct values
    outcomes: pl.Series  # samples of its formats
    weights: pl.Series  # samples of its formats
    covariates: list[pl.Series]  # samples of each one's formats and categories
    clusters: pl.DataFrame | None  # the distinct ids
    usage: Usage
    switches: bool  # whether `treated` changes within some unit

    @staticmethod
    def combined(parts: Sequence["ColumnProfile"]) -> "ColumnProfile":
        parts_by_covariate = zip(*(part.covariates for part in parts), strict=True)
        cluster_tables = [part.clusters for part in parts if part.clusters is not None]
        return ColumnProfile(
            times=_union([part.times for part in parts]),
            treatments=_union([part.treatments for part in parts]),
            outcomes=_union([part.outcomes for part in parts]),
            weights=_union([part.weights for part in parts]),
            covariates=[_union(samples) for samples in parts_by_covariate],
            clusters=Ids.from_columns(pl.concat(cluster_tables)).table if cluster_tables else None,
            usage=Usage.combined([part.usage for part in parts]),
            switches=any(part.switches for part in parts),
        )


@dataclass(frozen=True)
class Encoded:
    """The columns in use, with time and treatment reduced to their distinct values."""

    columns: Columns
    data: pl.DataFrame
    time: Coded
    treatment: Coded

    @staticmethod
    def from_frame(data: pl.DataFrame, columns: Columns) -> "Encoded":
        if data.is_empty():
            raise no_rows()
        # In turn: within a lazy query, a thread of ours that called Polars could wait for ever on
        # the Polars thread that is waiting for it.
        time = encode(data[columns.time.key])
        treatment = encode(data[columns.treatment.key])
        return Encoded(columns=columns, data=data, time=time, treatment=treatment)

    @cached_property
    def units(self) -> Ids:
        return Ids.from_sources(self.data, self.columns.unit)

    @cached_property
    def clusters(self) -> Ids | None:
        return Ids.from_sources(self.data, self.columns.cluster) if self.columns.cluster else None

    @cached_property
    def groups(self) -> Ids:
        return Ids.from_sources(self.data, self.columns.over)

    def profile(self) -> ColumnProfile:
        columns = self.columns
        groups = self.groups if columns.over else None
        weights = pl.Series(dtype=pl.Null)
        if columns.weights is not None:
            weights = format_samples(self.data[columns.weights.key])
        return ColumnProfile(
            times=self.time.values,
            treatments=self.treatment.values,
            outcomes=format_samples(self.data[columns.outcome.key]),
            weights=weights,
            covariates=[covariate_samples(self.data[source.key]) for source in columns.covariates],
            clusters=None if self.clusters is None else self.clusters.table,
            usage=Usage.from_codes(self.time, self.treatment, groups),
            switches=columns.treatment.role == "treated" and self._some_unit_switches(),
        )

    def _some_unit_switches(self) -> bool:
        if not self.columns.over:
            return some_unit_switches(self.units, self.treatment)
        # One id in two groups is two units. A column may be in both `over` and `unit`.
        sources = {source.name: source for source in (*self.columns.over, *self.columns.unit)}
        units = Ids.from_sources(self.data, list(sources.values()))
        return some_unit_switches(units, self.treatment)


def no_rows() -> PanelError:
    return PanelError(
        "The frame has no rows. Check the filters and joins that made it.", Code.NO_ROWS
    )


def _union(parts: Sequence[pl.Series]) -> pl.Series:
    return encode(pl.concat(parts)).values
