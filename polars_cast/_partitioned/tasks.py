"""What a worker does to one bucket, or to its stored matrices, on the way to a fit."""

from typing import NamedTuple

import polars as pl

from .._core.blocks.block import BlockTransform, apply_transforms
from .._core.screens.screening import Screening
from .._fitting.batch import Batch
from .._fitting.problems.data import DataFindings
from .._fitting.problems.units import UnitFindings
from .._fitting.reading import GroupProfiles, SetAside, profile_groups
from .._panel.groups import Group
from .._panel.input_format import ColumnProfile, Encoded
from .._panel.values.columns import Columns, pick
from .bucketing import Bucket
from .location import Location
from .plan import Plan, stored_names
from .stored import load_blocks, load_units, save_blocks, save_units


class Profiled(NamedTuple):
    """With an item for each bucket."""

    profiles: list[ColumnProfile]
    group_periods: list[pl.DataFrame]  # under `over`, the groups and periods that occur together


class Stored(NamedTuple):
    """One group's units in one bucket, as matrices."""

    group: Group
    folder: Location
    has_treated: bool
    has_gaps: bool


class LaidOut(NamedTuple):
    stored: list[Stored]
    batches: list[Batch]  # one for each bucket


def profile(columns: Columns, aside: SetAside | None, bucket: Bucket) -> Profiled:
    data = _sources(columns, bucket)
    if aside is not None:
        data = data[aside.kept_rows(data, columns)]
        if data.is_empty():
            return Profiled(profiles=[], group_periods=[data[_key_names(columns)]])
    group_periods = []
    if columns.over:
        group_periods.append(data.select(_key_names(columns)).unique())
    profiles = [Encoded.from_frame(data, columns).profile()]
    return Profiled(profiles=profiles, group_periods=group_periods)


def profile_each_group(columns: Columns, all_keys: pl.DataFrame, bucket: Bucket) -> GroupProfiles:
    return profile_groups(_sources(columns, bucket), columns, all_keys)


def _sources(columns: Columns, bucket: Bucket) -> pl.DataFrame:
    return pick(bucket.read(stored_names(columns)), columns.sources)


def _key_names(columns: Columns) -> list[str]:
    return [source.key for source in (*columns.over, columns.time)]


def lay_out(plan: Plan, bucket: Bucket) -> LaidOut:
    frame = bucket.read(stored_names(plan.input_format.columns))
    batch = Batch(plan.options.strict)
    stored = []
    for group, panel in plan.panels(bucket, frame, batch):
        if group not in plan.periods:
            continue
        folder = plan.space.attempt()
        with plan.space.writing():
            folder.make_folder()
            save_blocks(panel.blocks, folder)
            save_units(panel.units, folder)
        part = Stored(
            group=group, folder=folder, has_treated=panel.has_treated, has_gaps=panel.units.has_gaps
        )
        stored.append(part)
    return LaidOut(stored=stored, batches=[batch])


def data_findings(screening: Screening, periods: pl.Series, folder: Location) -> DataFindings:
    return DataFindings.gather(screening, load_units(folder).ids, periods, load_blocks(folder))


def unit_findings(
    transforms: tuple[BlockTransform, ...],
    n_pre_to_exceed: int,
    periods: pl.Series,
    folder: Location,
) -> UnitFindings:
    units = load_units(folder)
    status = units.status(apply_transforms(load_blocks(folder), transforms), n_pre_to_exceed)
    return UnitFindings.gather(units, status, periods)
