"""From a frame to the rows of each of its panels.

How a column is written is settled once for the whole frame. Under strict=False, a group whose own
values stand in the way of that is set aside first.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem
from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._panel.groups import Group, groups, members
from .._panel.input_format import ColumnProfile, Encoded, InputFormat, Rows
from .._panel.values.columns import Columns
from .._panel.values.ids import Ids, check_spelling, twins
from .batch import Batch

GroupProfiles = list[tuple[Group, ColumnProfile]]  # a group has one for each part of the frame


class SetAside(NamedTuple):
    """The groups that cannot be read."""

    all_keys: pl.DataFrame  # of every group, sorted
    numbers: list[int]

    def kept_rows(self, data: pl.DataFrame, columns: Columns) -> Ints:
        ids = Ids.from_sources(data, columns.over).among(self.all_keys)
        return np.flatnonzero(~np.isin(ids.codes, self.numbers))

    def rows(self, data: pl.DataFrame, input_format: InputFormat) -> Rows | None:
        """Those of the other groups, if there are any, with their places in `data`."""
        kept = self.kept_rows(data, input_format.columns)
        if not len(kept):
            return None
        rows = input_format.rows(Encoded.from_frame(data[kept], input_format.columns))
        return replace(rows, index=kept if rows.index is None else kept[rows.index])


class Reading(NamedTuple):
    input_format: InputFormat
    members: Iterator[tuple[Group, Rows]]
    n_groups: int


def read_groups(data: pl.DataFrame, columns: Columns, options: Options, batch: Batch) -> Reading:
    """`data` has the sources under their keys."""
    encoded = Encoded.from_frame(data, columns)
    keys = data[[source.key for source in columns.over]]
    try:
        input_format = infer_format(columns, options, encoded.profile(), batch)
        n_groups = 1
        if columns.over:
            check_spelling(encoded.groups.table, columns.over)
            n_groups = encoded.groups.table.height
        parts = groups(keys, input_format.rows(encoded), columns.over)
        return Reading(input_format=input_format, members=parts, n_groups=n_groups)
    except PanelError as error:
        if options.strict or not columns.over:
            raise
        all_keys = encoded.groups.table
        profiles = profile_groups(data, columns, all_keys)
        aside = set_aside(profiles, all_keys, columns, options, batch, error)

    readable = Encoded.from_frame(data[aside.kept_rows(data, columns)], columns)
    input_format = infer_format(columns, options, readable.profile(), batch)
    rows = aside.rows(data, input_format)
    assert rows is not None
    return Reading(
        input_format=input_format,
        members=groups(keys, rows, columns.over, all_keys),
        n_groups=all_keys.height - len(aside.numbers),
    )


def infer_format(
    columns: Columns, options: Options, profile: ColumnProfile, batch: Batch
) -> InputFormat:
    """Its problems go to the batch at once, since they may name the cause of a later error."""
    input_format = InputFormat.infer(columns, profile, options.never_treated)
    batch.shared = input_format.problems
    input_format.check_history(some_unit_switches=profile.switches)
    return input_format


def profile_groups(data: pl.DataFrame, columns: Columns, all_keys: pl.DataFrame) -> GroupProfiles:
    ids = Ids.from_sources(data, columns.over).among(all_keys)
    return [
        (group, Encoded.from_frame(data[positions], columns).profile())
        for group, positions in members(ids)
    ]


def set_aside(
    profiles: GroupProfiles,
    all_keys: pl.DataFrame,
    columns: Columns,
    options: Options,
    batch: Batch,
    whole_frames_error: PanelError,
) -> SetAside:
    """Record the groups at fault as failures. If no group can be read, raise the frame's error."""
    by_group: dict[Group, list[ColumnProfile]] = {}
    for group, profile in sorted(profiles, key=lambda entry: entry[0]):
        by_group.setdefault(group, []).append(profile)

    def fault(together: list[Group]) -> Problem | None:
        combined = ColumnProfile.combined([part for group in together for part in by_group[group]])
        try:
            InputFormat.infer(columns, combined, options.never_treated)
        except PanelError as error:
            return error.problem
        return None

    failures = {}
    spelt_twice = twins(all_keys).tolist()
    try:
        check_spelling(all_keys, columns.over)
    except PanelError as error:
        failures = {group: error.problem for group in by_group if group.number in spelt_twice}
    if whole_frames_error.problem.code != Code.BAD_ARGUMENT:
        failures |= _misfits([group for group in by_group if group not in failures], fault)
    if len(failures) in (0, len(by_group)):
        raise whole_frames_error
    batch.failures |= failures
    return SetAside(all_keys=all_keys, numbers=[group.number for group in failures])


def _misfits(
    candidates: list[Group], fault: Callable[[list[Group]], Problem | None]
) -> dict[Group, Problem]:
    """The groups that cannot be read together with the others, found by halving."""
    accepted: list[Group] = []

    def admit(some: list[Group]) -> dict[Group, Problem]:
        problem = fault([*accepted, *some])
        if problem is None:
            accepted.extend(some)
            return {}
        if len(some) == 1:
            return {some[0]: problem}
        half = len(some) // 2
        return admit(some[:half]) | admit(some[half:])

    refused = admit(candidates) if candidates else {}
    # A group's dates may have been ambiguous only because it was tried before the others.
    return admit(list(refused)) if refused and accepted else refused
