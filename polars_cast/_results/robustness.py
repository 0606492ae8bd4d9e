"""The overall effect again, under other choices and without the units that matter most."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from .._common.errors import Caller, PanelError, show
from .._common.options import Options, Request, Scale
from .._common.schema import STATISTICS
from .._core.blocks.block import Block
from .._core.estimate import Estimate
from .._core.inference.contrasts import Contrasts, Grouping
from .._core.inference.influence import of_controls, of_treated
from .estimation import estimate_or_explain
from .study import Study
from .tables import Table

_CANDIDATES = 3  # controls to refit without: their influence is known only roughly beforehand
_SCHEMA = {
    "check": pl.String(),
    "estimator": pl.String(),
    "inference": pl.String(),
    "rank": pl.Int64(),
}

Row = dict[str, object]


def robustness(study: Study, scale: Scale) -> pl.DataFrame:
    request, options, cells = Request("overall", scale), study.options, study.estimate.cells
    overall = Contrasts.of(cells, Grouping("overall", scale != "mean"))
    if not overall.sums.weight.any():
        raise PanelError("No treated cell has an outcome and a weight, so there is no effect.")
    notes: dict[str, str] = {}

    def row(check: str, options: Options, without: int | None = None) -> Row:
        found: Row = {"check": check, "estimator": options.estimator, "inference": options.mode}
        try:
            estimate = _refit(study, options, without)
        except PanelError as error:
            return found | {"error": str(error)}
        table = Table.of(estimate.cells, request, options.level)
        notes.update(table.notes)
        return found | dict(zip(STATISTICS, table.values.ravel(), strict=False), rank=estimate.rank)

    def without(role: str, unit: int) -> Row:
        return row(f"without {role} {show(study.panel.roster.ids.row(unit))}", options, unit)

    def change(other: Row) -> float:
        moved = np.array([other.get("effect", np.inf), rows[0]["effect"]], dtype=np.float64)
        return float(np.nan_to_num(np.ptp(moved)))

    rows = [row("as fitted", options), *(row(*choice) for choice in _choices(study))]
    rows += [without("treated unit", int(i)) for i in of_treated(cells, overall).largest(1)]
    controls = [
        without("control", int(k)) for k in of_controls(cells, overall).largest(_CANDIDATES)
    ]
    rows += sorted(controls, key=change)[-1:]
    Caller.here().warn(notes.values())
    schema = _SCHEMA | dict.fromkeys(STATISTICS, pl.Float64()) | {"error": pl.String()}
    return pl.DataFrame(rows, schema).fill_nan(None).cast({"n_cells": pl.Int64})


def _choices(study: Study) -> Iterator[tuple[str, Options]]:
    options, rank = study.options, study.estimate.rank
    other = replace(options, rank="auto", half_life="auto", trends="auto", inference="robust")
    yield (
        "the other estimator",
        replace(other, estimator="cast" if options.augmented else "augmented"),
    )
    # Under "augmented", a rank is only a ceiling, and a higher one than was wanted changes nothing.
    ranks = {0, rank // 2, rank - 1} if options.augmented else {rank - 1, rank + 1, rank + 2}
    for choice in sorted(ranks - {rank}):
        if choice >= study.estimate.lowest_rank:
            yield f"rank={choice}", replace(options, rank=choice)
    if options.augmented and options.rank == rank:
        yield 'rank="auto"', replace(options, rank="auto")
    for trends in ("parallel", "proportional") if options.augmented else ():
        if trends != options.trends:
            yield f'trends="{trends}"', replace(options, trends=trends)


def _refit(study: Study, options: Options, without: int | None) -> Estimate:
    if options is study.options and without is None:
        return study.estimate
    panel, gaps = study.panel, study.estimate.contents.gaps
    treated = np.flatnonzero((panel.roster.start > 0) & (panel.roster.start < len(panel.periods)))
    if treated.tolist() == [without]:
        raise PanelError("It is the only treated unit.")
    blocks = panel.blocks.transform(partial(_leave_out, without))
    return estimate_or_explain(blocks, study.reading, options, treated=True, gaps=gaps)


def _leave_out(unit: int | None, block: Block) -> Block:
    return block.restarted(np.where(block.unit == unit, 0, block.start))
