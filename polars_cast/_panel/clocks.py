"""Each row's event time, cohort and time since exit, as columns of the frame."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from .._core.blocks.arrays import Floats
from .panel import Panel


def clock_columns(
    names: Sequence[str], n_rows: int, panels: Iterable[Panel], labels: pl.Series
) -> list[pl.Series]:
    """Null where there is no such thing. `labels` are the calendar's."""
    values = np.full((len(names), n_rows), np.nan)
    for panel in panels if names else ():
        rows = slice(None) if panel.rows.index is None else panel.rows.index
        values[:, rows] = [_clock(name, panel) for name in names]
    columns = (pl.Series(x, nan_to_null=True).cast(pl.Int64) for x in values)
    return [
        (labels.gather(column) if name == "cohort" else column).alias(name)
        for name, column in zip(names, columns, strict=True)
    ]


def _clock(name: str, panel: Panel) -> Floats:
    if name == "exit_time":
        since = panel.since_exit()
        return np.where(since >= 0, since, np.nan)
    adoption = panel.roster.adoption[panel.rows.units.codes]
    if name == "cohort":
        return np.asarray(np.append(panel.present, np.nan)[adoption])
    return np.where(adoption < len(panel.periods), panel.rows.period - adoption, np.nan)
