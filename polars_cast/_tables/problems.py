"""Problems as a table, and the columns that `audit=True` adds to a table of effects."""

import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Problem
from .._common.schema import AUDIT_COLUMNS, problem_columns
from .._common.version import __version__
from .._fitting.batch import Batch
from .._fitting.study import Study
from .._panel.groups import Group
from .._panel.units import Status


class Listed(NamedTuple):
    problem: Problem
    severity: str
    group: int = 0  # its place among the table's groups


def listed_by_group(batch: Batch) -> list[Listed]:
    entries = []
    for place, group in enumerate(batch.groups):
        entries += [Listed(problem, "warning", place) for problem in batch.warnings_of(group)]
        if group in batch.failures:
            entries.append(Listed(batch.failures[group], "error", place))
    return entries


def problem_table(
    entries: Sequence[Listed], period_type: pl.DataType, keys: pl.DataFrame | None = None
) -> pl.DataFrame:
    """A row for each unit of each problem. `keys` has a row for each group."""
    units: list[str | None] = []
    periods = pl.Series(dtype=period_type)
    heights = []
    for entry in entries:
        about = entry.problem.about
        names = [None] if about is None or about.ids is None else _as_text(about.ids.iter_rows())
        if about is None or about.periods is None:
            periods.append(pl.Series([None] * len(names), dtype=period_type))
        else:  # without units, that is the first period alone
            periods.append(about.periods.head(len(names)).cast(period_type))
        units += names
        heights.append(len(names))

    entry_of_row = np.repeat(np.arange(len(entries)), heights)

    def repeated(texts: list[str]) -> pl.Series:
        return pl.Series(texts, dtype=pl.String).gather(entry_of_row)

    columns = {
        "code": repeated([entry.problem.code.value for entry in entries]),
        "severity": repeated([entry.severity for entry in entries]),
        "unit": units,
        "period": periods.rechunk(),
        "message": repeated([entry.problem.message for entry in entries]),
    }
    table = pl.DataFrame(columns, schema=problem_columns(period_type))
    if keys is None or not keys.width:
        return table
    group_of_entry = np.array([entry.group for entry in entries], dtype=np.intp)
    return keys[group_of_entry[entry_of_row]].hstack(table)


def _as_text(ids: Iterable[tuple[object, ...]]) -> list[str | None]:
    return [None if None in parts else ", ".join(map(str, parts)) for parts in ids]


class Audit(NamedTuple):
    """What one fit chose and used."""

    settings: str
    n_treated: int
    n_controls: int

    @staticmethod
    def from_study(study: Study) -> "Audit":
        choices = study.estimate.choices()._asdict()
        settings: dict[str, object] = {
            "rank": study.estimate.rank,
            "inference": study.options.inference,
        }
        for name, value in choices.items():
            if value is not None:
                settings[name] = "inf" if value == np.inf else value  # which JSON has no number for
        used = study.status <= Status.FILLED
        treated = study.panel.units.adoption < len(study.present)
        return Audit(
            settings=json.dumps(settings),
            n_treated=int(np.count_nonzero(used & treated)),
            n_controls=int(np.count_nonzero(used & ~treated)),
        )


def audit_table(batch: Batch, audits: dict[Group, Audit], estimator: str) -> pl.DataFrame:
    """A row for each group. `df` is left null, since it belongs to a row of effects."""
    rows = []
    for group in batch.groups:
        problems = batch.warnings_of(group)
        if group in batch.failures:
            problems.append(batch.failures[group])
        codes = list(dict.fromkeys(problem.code.value for problem in problems))
        row = {"estimator": estimator, "problems": codes, "version": __version__}
        rows.append(row | (audits[group]._asdict() if group in audits else {}))
    return pl.DataFrame(rows, schema=AUDIT_COLUMNS)
