"""The passes over the buckets, in order, and the fit that they produce."""

import os
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from .._common.errors import Caller, PanelError
from .._common.options import Cluster, ColumnList, Options, Per, Request, Scale, check_count
from .._common.schema import added_names
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.threads import serial_blas
from .._core.estimate import Estimate
from .._core.outliers import screens_of
from .._panel.groups import Group, members
from .._panel.reading import Reading, Survey
from .._panel.time.periods import NO_VALUE
from .._panel.values.codes import encode, occurring
from .._panel.values.columns import Columns
from .._results.batch import Batch
from .._results.diagnostics import slopes
from .._results.effects import Effects
from .._results.estimation import estimate_or_explain
from .._results.notes import notes
from .._results.pieces import period_values
from .._results.tables import summary_table
from . import tasks
from .bucketing import Bucket, write_buckets
from .directory import result_files
from .runner import Runner
from .source import count_rows, scan_files
from .splits import split_on_disk
from .stored import OnDisk
from .workspace import open_workspace


@dataclass(frozen=True, repr=False, eq=False)
class PartitionedFit:
    """A panel estimated on disk. It can be asked until its `with` block ends."""

    _schema: pl.Schema
    _plan: tasks.Plan
    _runner: Runner
    _buckets: list[Bucket]
    _given: dict[Group, OnDisk]
    _estimates: dict[Group, Estimate]
    _batch: Batch

    @property
    def rank(self) -> int:
        """The rank used."""
        return self._estimates[Group()].rank

    @property
    def half_life(self) -> float | None:
        """The half-life used, in periods. The paper's estimator has none."""
        return self._estimates[Group()].choices().half_life

    @serial_blas()
    def effects(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> pl.DataFrame:
        """As `Fit.effects`. An expression in `by` must not depend on the order of the rows."""
        return self._tables.table(Request(per, scale, cumulative, simultaneous, seed), by)

    @serial_blas()
    def covariance(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
    ) -> Floats:
        """As `Fit.covariance`."""
        return self._tables.covariance(Request(per, scale, cumulative), by)

    @serial_blas()
    def placebo(
        self, periods: int = 3, *, by: ColumnList | None = None, scale: Scale = "mean"
    ) -> pl.DataFrame:
        """As `Fit.placebo`."""
        return self._tables.placebo(periods, by, scale)

    @serial_blas()
    def summary(self) -> pl.DataFrame:
        """As `Fit.summary`."""
        self._check_open()
        reading, level = self._plan.reading, self._plan.options.level
        cells, weighted = self._estimates[Group()].cells, reading.columns.weighted
        return summary_table(cells, reading.calendar.labels, level, weighted=weighted)

    def slopes(self) -> pl.DataFrame:
        """As `Fit.slopes`."""
        return slopes(self._estimates[Group()], self._plan.reading, self._plan.options.level)

    @serial_blas()
    def cells(self, *, prefix: str = "") -> pl.LazyFrame:
        """Write what `infer` gives to the directory, and scan it.

        The files outlast the block. Each call replaces those of the last.
        """
        self._check_open()
        names, plan = added_names(self._schema, prefix), self._plan
        answers, weighted = {}, plan.reading.columns.weighted
        for group, estimate in self._estimates.items():
            periods = period_values(estimate.cells, plan.options.level, weighted=weighted)
            answers[group] = estimate.changes, estimate.predictor, estimate.noise, periods
        with plan.space.writing():
            plan.space.staging.mkdir(exist_ok=True)
        write = partial(
            tasks.write_result, plan, answers, Batch(True, failures=self._batch.failures), names
        )
        self._runner.for_polars().total(write, self._buckets, "Writing")
        staged = result_files(plan.space.staging)
        if (n_rows := count_rows(scan_files(staged)) if staged else 0) != plan.n_rows:
            raise OSError(
                f"{plan.n_rows:,} rows were read but {n_rows:,} written, so "
                f"{plan.space.directory} is unchanged. Leave {plan.space.scratch} alone while a "
                "run lasts, and run it again."
            )
        return scan_files(plan.space.publish())

    @property
    def _tables(self) -> Effects:
        self._check_open()
        plan, reading = self._plan, self._plan.reading
        split = partial(split_on_disk, plan, self._runner.for_polars(), self._buckets)
        layout = reading.calendar.labels, self._schema, reading.columns
        return Effects(self._estimates[Group()], self._given[Group()], *layout, plan.options, split)

    def _check_open(self) -> None:
        if not self._plan.space.running.exists():
            raise PanelError("This fit's buckets are gone. Ask it inside its `with` block.")


@contextmanager
def open_fit(
    frame: pl.DataFrame | pl.LazyFrame,
    directory: str | os.PathLike[str],
    columns: Columns,
    options: Options,
    executor: Executor | Cluster | None,
    memory_budget: int,
    progress: bool | None,
) -> Iterator[PartitionedFit]:
    check_count("memory_budget", memory_budget, 1, alternative=" (bytes)")
    source, caller = frame.lazy(), Caller.here()
    with open_workspace(directory) as space:
        runner = Runner.of(executor, space.running, progress)
        buckets, n_rows = write_buckets(source, columns, memory_budget, space, runner.for_polars())
        surveys, pairs = runner.for_polars().total(
            partial(tasks.survey, columns), buckets, "Reading"
        )
        reading = Reading.of(columns, Survey.combined(surveys), options.never_treated)
        plan = tasks.Plan(space, reading, options, _periods(reading, pairs), len(buckets), n_rows)

        lay_out, batch = partial(tasks.lay_out, plan), Batch(options.strict)
        stored, batches = runner.for_polars().total(lay_out, buckets, "Arranging")
        for other in batches:
            batch.failures |= other.failures
        parts: dict[Group, list[tasks.Stored]] = {group: [] for group in plan.periods}
        for part in stored:
            parts[part.group].append(part)
        given = {group: OnDisk([p.path for p in parts[group]], runner) for group in parts}
        estimates = {}
        for group in [group for group in parts if group not in batch.failures]:
            with batch.attempt(group):
                found = _estimate(plan, given[group], group, parts[group])
                estimates[group], batch.notes[group] = found
        caller.warn(batch.messages())
        schema = source.collect_schema()
        yield PartitionedFit(schema, plan, runner, buckets, given, estimates, batch)


def _periods(reading: Reading, pairs: list[pl.DataFrame]) -> dict[Group, Ints]:
    n_periods = len(reading.calendar.labels)
    if not reading.columns.over:
        return {Group(): np.arange(n_periods)}
    data = pl.concat(pairs)
    period = reading.calendar.period(encode(data[reading.columns.time.key]))
    used = np.flatnonzero(period != NO_VALUE)
    found = members(data, reading.columns.over, used)
    return {group: occurring(period[used[chosen]], n_periods) for group, chosen in found}


@serial_blas()
def _estimate(
    plan: tasks.Plan, given: OnDisk, group: Group, parts: list[tasks.Stored]
) -> tuple[Estimate, dict[str, str]]:
    treated, gaps = any(part.treated for part in parts), any(part.gaps for part in parts)
    estimate = estimate_or_explain(given, plan.reading, plan.options, treated=treated, gaps=gaps)
    screens = screens_of(given, estimate.contents)
    check = partial(tasks.unit_findings, estimate.changes, estimate.too_few_periods, screens)
    findings = given.runner.for_polars().total(check, given.paths, "Checking")
    return estimate, notes(plan.reading, plan.periods[group], plan.options, estimate, findings)
