"""What a worker does to one bucket, or to its stored matrices, on the way to a fit."""

from typing import NamedTuple

import polars as pl

from .._core.blocks.block import BlockTransform, apply_transforms
from .._core.screens.screening import Screening
from .._fitting.batch import Batch
from .._fitting.issues.data import DataFindings
from .._fitting.issues.units import UnitFindings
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


def profile(columns: Columns, bucket: Bucket) -> Profiled:
    data = pick(bucket.read(stored_names(columns)), columns.sources)
    group_periods = []
    if columns.over:
        keys = [source.key for source in (*columns.over, columns.time)]
        group_periods.append(data.select(keys).unique())
    profiles = [Encoded.from_frame(data, columns).profile()]
    return Profiled(profiles=profiles, group_periods=group_periods)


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


def data_findings(screening: Screening, folder: Location) -> DataFindings:
    return DataFindings.gather(screening, load_units(folder).ids, load_blocks(folder))


def unit_findings(
    transforms: tuple[BlockTransform, ...], n_pre_to_exceed: int, folder: Location
) -> UnitFindings:
    units = load_units(folder)
    status = units.status(apply_transforms(load_blocks(folder), transforms), n_pre_to_exceed)
    return UnitFindings.gather(units, status)
