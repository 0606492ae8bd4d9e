"""Blocks of units kept in storage: for each bucket, a folder with its matrices and its units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from io import BytesIO
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from .._core.blocks.block import (
    Block,
    Blocks,
    BlockTransform,
    InMemory,
    Summary,
    apply_transforms,
    block_slices,
)
from .._panel.units import UnitTable
from .._tables.labels import with_split
from .location import Location, scan_files, write_table
from .runner import Runner


class _Files(NamedTuple):
    folder: Location
    labels: Location | None


@dataclass(frozen=True)
class OnDisk:
    folders: list[Location]  # one for each bucket
    runner: Runner
    transforms: tuple[BlockTransform, ...] = ()  # applied anew in each pass
    labels: dict[Location, Location] = field(default_factory=dict)  # each folder's splits (N, T)

    def map_reduce(self, kernel: Callable[[Block], Summary]) -> Summary:
        files = [_Files(folder=folder, labels=self.labels.get(folder)) for folder in self.folders]
        task = partial(_load_and_reduce, self.transforms, kernel)
        return self.runner.map_reduce(task, files, "Estimating")

    def transform(self, change: BlockTransform) -> "OnDisk":
        return replace(self, transforms=(*self.transforms, change))


def save_blocks(blocks: InMemory, folder: Location) -> None:
    names = [name for name, array in vars(blocks.blocks[0]).items() if array is not None]
    arrays = {
        name: np.concatenate([getattr(block, name) for block in blocks.blocks], axis=-1)
        for name in names
    }
    save_arrays(arrays, folder / "matrices")


def load_blocks(folder: Location) -> InMemory:
    whole = Block(**load_arrays(folder / "matrices"))
    n_periods, n_units = whole.outcome.shape
    return InMemory([whole.take(units) for units in block_slices(n_units, n_periods)])


def save_arrays(arrays: dict[str, Any], path: Location) -> None:
    contents = BytesIO()
    np.savez(contents, allow_pickle=False, **arrays)
    path.write_bytes(contents.getvalue())


def load_arrays(path: Location) -> dict[str, Any]:
    with np.load(BytesIO(path.read_bytes())) as arrays:
        return dict(arrays)


def save_units(units: UnitTable, folder: Location) -> None:
    table = pl.DataFrame(vars(units) | {"ids": units.ids.to_struct()})
    write_table(table, folder / "units")


def load_units(folder: Location) -> UnitTable:
    table = scan_files([folder / "units"]).collect()
    arrays = {column.name: column.to_numpy() for column in table.drop("ids")}
    return UnitTable(ids=table["ids"].struct.unnest(), **arrays)


def _load_and_reduce(
    transforms: tuple[BlockTransform, ...], kernel: Callable[[Block], Summary], files: _Files
) -> Summary:
    blocks: Blocks = load_blocks(files.folder)
    if files.labels is not None:
        blocks = with_split(load_arrays(files.labels)["labels"], blocks)
    return apply_transforms(blocks, transforms).map_reduce(kernel)
