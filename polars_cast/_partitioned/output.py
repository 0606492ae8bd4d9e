"""What a run gives row by row: the result's files, and the suspect cells."""

from functools import partial
from typing import NamedTuple

import polars as pl

from .._core.blocks.arrays import Floats
from .._core.blocks.block import BlockTransform, apply_transforms
from .._core.inference.cells import TreatedCells
from .._core.inference.protocols import VarianceEstimator
from .._core.predictor import Predictor
from .._core.screens.screening import Screening
from .._fitting.batch import Batch
from .._fitting.study import Fitted
from .._panel.groups import Group
from .._panel.panel import Panel
from .._tables.cell_results import GroupResult
from .._tables.columns import assemble
from .._tables.periods import period_values
from .._tables.suspects import suspect_table
from .bucketing import Bucket
from .driver import Run
from .failures import StorageError
from .location import Location, scan_files
from .plan import Plan
from .source import count_rows
from .stored import load_blocks, load_units


class _FittedState(NamedTuple):
    """All that a worker needs of the fit of a group that is spread across buckets."""

    transforms: tuple[BlockTransform, ...]
    predictor: Predictor
    variance: VarianceEstimator
    periods: dict[str, Floats]

    @staticmethod
    def from_fit(fitted: Fitted) -> "_FittedState":
        estimate = fitted.estimate
        level = fitted.options.level
        return _FittedState(
            transforms=estimate.transforms,
            predictor=estimate.predictor,
            variance=estimate.variance,
            periods=period_values(estimate.cells, level, weighted=fitted.columns.weighted),
        )

    def result(self, panel: Panel, level: float) -> GroupResult:
        blocks = apply_transforms(panel.blocks, self.transforms)
        cells = TreatedCells(predictor=self.predictor, variance=self.variance, blocks=blocks)
        return GroupResult.from_cells(panel, cells, self.periods, level)


class _Job(NamedTuple):
    bucket: Bucket
    states: dict[Group, _FittedState]  # only those of its own groups


def write_parts(run: Run, names: list[str]) -> None:
    """Write every bucket's rows with the added columns. The run's batch gains their problems."""
    plan = run.plan
    states = {group: _FittedState.from_fit(fitted) for group, fitted in run.fits.items()}
    jobs = []
    for bucket in run.buckets:
        own_groups = [group for group in run.groups_in[bucket.number] if group in states]
        jobs.append(_Job(bucket=bucket, states={group: states[group] for group in own_groups}))
    plan.space.begin_result()
    failed = Batch(plan.options.strict, failures=run.batch.failures)
    write = partial(_write_bucket, plan, failed, names)
    run.batch.absorb(run.runner.for_polars().map_reduce(write, jobs, "Writing"))


def publish(plan: Plan) -> pl.LazyFrame:
    """Put the parts in place as the result."""
    parts = plan.space.written_parts()
    with plan.space.directory.safe_errors():
        n_written = count_rows(scan_files(parts)) if parts else 0
    if n_written != plan.n_rows:
        raise StorageError(
            f"{plan.n_rows:,} rows were read but {n_written:,} written, so {plan.space.directory} "
            f"is unchanged. Leave {plan.space.scratch} alone while a run lasts, and run it again."
        )
    return scan_files(plan.space.publish())


def _write_bucket(plan: Plan, failed: Batch, names: list[str], job: _Job) -> list[Batch]:
    """Gives the problems and failures of the groups that lie wholly in this bucket."""
    frame = job.bucket.read()
    batch = Batch(plan.options.strict, failures=dict(failed.failures))
    results = []
    whole_panels = []
    for group, panel in plan.panels(job.bucket, frame, batch):
        if group in job.states:
            results.append(job.states[group].result(panel, plan.options.level))
        else:
            whole_panels.append((group, panel))
    studies = batch.studies(whole_panels, plan.input_format, plan.options)
    results += [result for _, result in batch.each(GroupResult.from_study, studies)]

    sources = plan.input_format.columns.sources
    inputs = frame.drop(source.key for source in sources if not source.plain)
    table = inputs.hstack(assemble(frame.height, results, names))
    plan.space.write_part(table, job.bucket.number)
    return [batch]


def suspect_cells(run: Run, group: Group) -> pl.DataFrame:
    fitted = run.fits[group]
    task = partial(_suspects_in_folder, fitted.screening, fitted.periods)
    parts = run.runner.for_polars().map_reduce(task, run.unscreened[group], "Checking")
    # Each unit's cells are in one part, in order of time.
    id_columns = pl.nth(range(len(fitted.columns.unit)))
    return pl.concat(parts).sort(id_columns, maintain_order=True)


def _suspects_in_folder(
    screening: Screening, periods: pl.Series, folder: Location
) -> list[pl.DataFrame]:
    return [suspect_table(screening, load_units(folder).ids, periods, load_blocks(folder))]
