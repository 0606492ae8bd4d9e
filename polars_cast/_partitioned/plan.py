"""What the driver has settled for all buckets, and how that makes panels of a bucket's rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from .._common.options import Options
from .._core.blocks.arrays import Ints
from .._core.blocks.block import BlockTransform
from .._fitting.batch import Batch
from .._fitting.reading import SetAside
from .._panel.groups import Group, groups
from .._panel.input_format import Encoded, InputFormat, Rows
from .._panel.panel import Panel
from .._panel.values.columns import Columns, pick
from .bucketing import Bucket
from .workspace import Workspace

_KEYS_PER_BUCKET = 2**32


@dataclass(frozen=True, kw_only=True)
class Plan:
    space: Workspace
    input_format: InputFormat
    options: Options
    group_keys: pl.DataFrame | None  # under `over`, sorted
    # The groups that are fitted across buckets, and their periods as positions in the calendar. Any
    # other group lies in one bucket, and is fitted in memory as that is written.
    periods: dict[Group, Ints]
    aside: SetAside | None
    n_buckets: int
    n_rows: int
    cleanings: dict[Group, BlockTransform]  # that the screens call for

    def panels(
        self, bucket: Bucket, frame: pl.DataFrame, batch: Batch
    ) -> Iterator[tuple[Group, Panel]]:
        """In the bucket's `frame`, those of the groups that have not failed."""
        columns = self.input_format.columns
        data = pick(frame, columns.sources)
        if self.aside is None:
            rows: Rows | None = self.input_format.rows(Encoded.from_frame(data, columns))
        else:
            rows = self.aside.rows(data, self.input_format)
        if rows is None or not len(rows.period):
            return
        first_key = bucket.number * _KEYS_PER_BUCKET
        for group, members in groups(data, rows, columns.over, self.group_keys):
            if group in batch.failures:
                continue
            present = self.periods.get(group)
            remark = ""
            if present is not None and self.n_buckets > 1:
                remark = f" (Counts are for one of {self.n_buckets} buckets.)"
            with batch.attempt(group, remark):
                panel = Panel.from_rows(
                    members, self.input_format, self.options, present, first_key
                )
                yield group, panel.cleaned(self.cleanings.get(group), self.options)


def stored_names(columns: Columns) -> list[str]:
    """The columns of a bucket that a fit uses."""
    return list(dict.fromkeys(source.stored for source in columns.sources))
