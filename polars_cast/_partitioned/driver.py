"""The passes over the buckets that fit a panel, in order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import PanelError
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.threads import serial_blas
from .._core.screens.screening import Screening
from .._fitting.batch import Batch
from .._fitting.problems.data import DataFindings
from .._fitting.reading import SetAside, infer_format, set_aside
from .._fitting.run import no_treated_unit
from .._fitting.study import Fitted, Screened, fit_screens
from .._panel.groups import Group, members
from .._panel.input_format import ColumnProfile, InputFormat
from .._panel.time.periods import NO_VALUE
from .._panel.values.codes import encode, occurring
from .._panel.values.columns import Columns
from .._panel.values.ids import Ids, check_spelling
from . import tasks
from .bucketing import Bucket, write_buckets
from .location import Location
from .plan import Plan
from .runner import Runner
from .stored import OnDisk
from .workspace import Workspace


@dataclass(frozen=True, kw_only=True)
class Run:
    """A frame in buckets, with a fit of each group that is spread across them."""

    plan: Plan
    runner: Runner
    buckets: list[Bucket]
    groups_in: dict[int, list[Group]]  # the spread groups, by the number of a bucket
    unscreened: dict[Group, list[Location]]  # the matrices before any suspect cell was dropped
    fits: dict[Group, Fitted]
    batch: Batch


class _Spread(NamedTuple):
    """The groups that are fitted across buckets."""

    periods: dict[Group, Ints]  # as positions in the calendar
    groups_in: dict[int, list[Group]]  # by the number of a bucket


class _Found(NamedTuple):
    screening: Screening
    findings: DataFindings


def fit_buckets(
    source: pl.LazyFrame,
    columns: Columns,
    options: Options,
    memory_budget: int,
    space: Workspace,
    runner: Runner,
    batch: Batch,
) -> Run:
    buckets, n_rows = write_buckets(source, columns, memory_budget, space, runner.for_polars())
    profiled = _profile(columns, buckets, runner, aside=None)
    all_keys = None
    if columns.over:
        all_keys = Ids.from_sources(pl.concat(profiled.group_periods), columns.over).table
    aside = None
    try:
        profile = ColumnProfile.combined(profiled.profiles)
        input_format = infer_format(columns, options, profile, batch)
        if all_keys is not None:
            check_spelling(all_keys, columns.over)
    except PanelError as error:
        if options.strict or all_keys is None:
            raise
        task = partial(tasks.profile_each_group, columns, all_keys)
        profiles = runner.for_polars().map_reduce(task, buckets, "Reading")
        aside = set_aside(profiles, all_keys, columns, options, batch, error)
        profiled = _profile(columns, buckets, runner, aside)
        profile = ColumnProfile.combined(profiled.profiles)
        input_format = infer_format(columns, options, profile, batch)
    spread = _spread_groups(input_format, buckets, profiled.group_periods, all_keys)
    plan = Plan(
        space=space,
        input_format=input_format,
        options=options,
        group_keys=all_keys,
        aside=aside,
        periods=spread.periods,
        n_buckets=len(buckets),
        n_rows=n_rows,
        cleanings={},
    )

    with_spread_groups = [bucket for bucket in buckets if spread.groups_in[bucket.number]]
    parts = _lay_out(plan, runner, with_spread_groups, batch)
    unscreened = {group: [part.folder for part in parts[group]] for group in parts}
    screened = {
        group: _screen(plan, runner, group, folders) for group, folders in unscreened.items()
    }
    cleanings = {}
    for group, (screening, findings) in screened.items():
        cleaning = findings.cleaning(screening, options)
        if cleaning is not None:
            cleanings[group] = cleaning
    if cleanings:
        plan = replace(plan, cleanings=cleanings)
        parts = _lay_out(plan, runner, with_spread_groups, batch)

    fits = {}
    for group in parts:
        with batch.attempt(group):
            fits[group] = _fit(plan, runner, group, parts[group], screened[group])
            batch.problems[group] = fits[group].problems
    return Run(
        plan=plan,
        runner=runner,
        buckets=buckets,
        groups_in=spread.groups_in,
        unscreened=unscreened,
        fits=fits,
        batch=batch,
    )


def _profile(
    columns: Columns, buckets: list[Bucket], runner: Runner, aside: SetAside | None
) -> tasks.Profiled:
    task = partial(tasks.profile, columns, aside)
    return runner.for_polars().map_reduce(task, buckets, "Reading")


def _spread_groups(
    input_format: InputFormat,
    buckets: list[Bucket],
    group_periods: list[pl.DataFrame],
    all_keys: pl.DataFrame | None,
) -> _Spread:
    """`group_periods` has, for each bucket, the groups and periods that occur together in it."""
    columns = input_format.columns
    n_periods = len(input_format.calendar.labels)
    if all_keys is None:
        everywhere = {bucket.number: [Group()] for bucket in buckets}
        return _Spread(periods={Group(): np.arange(n_periods)}, groups_in=everywhere)

    pairs = pl.concat(group_periods)
    bucket_numbers = [bucket.number for bucket in buckets]
    bucket_of_pair = np.repeat(bucket_numbers, [part.height for part in group_periods])
    period = input_format.calendar.period(encode(pairs[columns.time.key]))
    ids = Ids.from_sources(pairs, columns.over).among(all_keys)
    periods = {}
    groups_in: dict[int, list[Group]] = {number: [] for number in bucket_numbers}
    for group, chosen in members(ids):
        its_buckets = np.unique(bucket_of_pair[chosen]).tolist()
        dated = chosen[period[chosen] != NO_VALUE]
        if len(its_buckets) > 1 and len(dated):
            periods[group] = occurring(period[dated], n_periods)
            for number in its_buckets:
                groups_in[number].append(group)
    return _Spread(periods=periods, groups_in=groups_in)


def _lay_out(
    plan: Plan, runner: Runner, buckets: list[Bucket], batch: Batch
) -> dict[Group, list[tasks.Stored]]:
    """The files of matrices of each spread group that has not failed."""
    if not buckets:
        return {}
    laid_out = runner.for_polars().map_reduce(partial(tasks.lay_out, plan), buckets, "Arranging")
    batch.absorb(laid_out.batches)
    parts: dict[Group, list[tasks.Stored]] = {group: [] for group in plan.periods}
    for part in laid_out.stored:
        parts[part.group].append(part)
    return {group: files for group, files in parts.items() if group not in batch.failures}


@serial_blas()
def _screen(plan: Plan, runner: Runner, group: Group, folders: list[Location]) -> _Found:
    contents = plan.input_format.contents(plan.periods[group])
    screening = fit_screens(OnDisk(folders, runner), contents, plan.options)
    periods = plan.input_format.calendar.labels_of(plan.periods[group])
    gather = partial(tasks.data_findings, screening, periods)
    findings = runner.for_polars().map_reduce(gather, folders, "Checking")
    return _Found(screening=screening, findings=findings)


@serial_blas()
def _fit(
    plan: Plan, runner: Runner, group: Group, parts: list[tasks.Stored], found: _Found
) -> Fitted:
    input_format = plan.input_format
    if not any(part.has_treated for part in parts):
        raise no_treated_unit(input_format.columns)
    blocks = OnDisk([part.folder for part in parts], runner)
    screened = Screened(
        options=plan.options,
        input_format=input_format,
        present=plan.periods[group],
        blocks=blocks,
        has_gaps=any(part.has_gaps for part in parts),
        screening=found.screening,
        findings=found.findings,
    )
    estimate = screened.run_estimator()
    gather = partial(
        tasks.unit_findings, estimate.transforms, estimate.n_pre_to_exceed, screened.periods
    )
    units = runner.for_polars().map_reduce(gather, blocks.folders, "Checking")
    problems = screened.list_problems(estimate, units)
    return Fitted(**vars(screened), estimate=estimate, problems=problems)
