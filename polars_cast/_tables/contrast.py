"""A contrast of the user's own: Σ weights · ite."""

from dataclasses import replace

import polars as pl

from .._common.errors import Code, PanelError
from .._common.options import Column, Request
from .._core.blocks.arrays import Floats
from .._core.blocks.block import Block
from .._fitting.study import Study
from .._panel.panel import Panel
from .._panel.value_checks import check_weights
from .._panel.values.columns import Source, evaluate
from .._panel.values.numbers import decimal_mark, format_samples, to_floats
from .effect_table import tabulate


def contrast_table(study: Study, frame: pl.DataFrame, weights: Column) -> pl.DataFrame:
    source = Source.parse("weights", weights, frame.schema)
    values = numbers_by_row(source, frame, study.panel)
    check_weights(study.panel, study.panel.units.n_pre, source, values)
    by_cell = study.panel.by_cell(values, str(source))

    def with_weights(block: Block) -> Block:
        return replace(block, weight=by_cell[block.unit].T)

    estimate = study.estimate
    cells = replace(estimate.cells, blocks=estimate.blocks.transform(with_weights))
    table = tabulate(cells, Request(per="overall", scale="total"), study.options, axis="any")
    if not table.statistics.n_cells.sum():
        raise PanelError(
            f"{source} is 0 on every cell that has an estimated effect.", Code.NO_CELL_TO_COUNT
        )
    return pl.DataFrame(table.statistics.columns())


def numbers_by_row(source: Source, frame: pl.DataFrame, panel: Panel) -> Floats:
    """A column of the frame, read as outcomes are, for each of the panel's rows."""
    column = evaluate(frame, [source]).to_series()
    if panel.rows.index is not None:
        column = column[panel.rows.index]
    return to_floats(column, decimal_mark(source, format_samples(column)))
