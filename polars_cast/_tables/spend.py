"""Match what was spent to the cells whose effects are counted, and say what does not match."""

from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError, Problem, counted
from .._core.blocks.arrays import Bools, Floats
from .._fitting.study import Study
from .._panel.layout import ABSENT
from .._panel.panel import Panel
from .._panel.values.columns import Source
from .contrast import numbers_by_row


class CellSpend(NamedTuple):
    amounts: Floats  # (N, T) 0 where a cell has no row
    problems: list[Problem]


def whole_spend_by_cell(study: Study, frame: pl.DataFrame, source: Source) -> Floats:
    """(N, T) NaN where a cell has no row, unless such a cell counts as 0."""
    panel = study.panel
    amounts = _amounts_by_row(source, frame, panel)
    _check_amounts(panel, source, amounts, ~np.isnan(panel.rows.outcome))
    by_cell = np.full(panel.grid.shape, 0.0 if panel.zero_if_absent else np.nan)
    by_cell[panel.rows.units.codes, panel.rows.period] = amounts
    return by_cell


def extra_spend_by_cell(
    study: Study, frame: pl.DataFrame, source: Source, has_effect: Bools
) -> CellSpend:
    """`has_effect` (N, T) marks the cells that count in the total effect."""
    panel = study.panel
    amounts = _amounts_by_row(source, frame, panel)
    if study.options.exits == "follow":  # a column may well be null in a cooldown
        amounts = np.where(np.isnan(amounts) & (panel.since_exit() >= 0), 0.0, amounts)
    cell_of_row = (panel.rows.units.codes, panel.rows.period)
    is_counted = has_effect[cell_of_row]
    is_treated = _treated_cells(study)[cell_of_row]
    _check_amounts(panel, source, amounts, is_counted)

    problems = []
    has_spend = ~np.isnan(amounts) & (amounts != 0)
    unestimated = has_spend & is_treated & ~is_counted
    if unestimated.any():
        message = (
            f"{source} has {amounts[unestimated].sum():,.6g} on {panel.name_rows(unestimated)} "
            "where treatment is on but there is no estimated effect, because an outcome, a weight, "
            "pre-periods or controls are lacking. That spend is left out, so that the spend and "
            "the effect cover the same rows."
        )
        problems.append(Problem(Code.SPEND_MISMATCH, message, topic="spend without an effect"))
    untreated = has_spend & ~is_treated
    if untreated.any():
        message = (
            f"{source} has {amounts[untreated].sum():,.6g} on {panel.name_rows(untreated)} where "
            "treatment is off. That spend is left out. If it is ordinary spend that would have "
            "happened anyway, pass only the extra spend that the treatment caused. If it paid for "
            "the treatment, move it to treated rows. If the column is all that each unit spends, "
            'pass spend_is="total", which estimates the extra spend.'
        )
        problems.append(Problem(Code.SPEND_MISMATCH, message, topic="spend without treatment"))
    n_absent = int((has_effect & (panel.grid == ABSENT)).sum())
    if n_absent:
        message = (
            f'Under missing="zero" the effect counts {counted(n_absent, "treated cell")} with no '
            "row, and so with no spend. If anything was spent there, the return is too high. Add "
            "those rows, or pass `spend` as a total."
        )
        problems.append(Problem(Code.SPEND_MISMATCH, message, topic="effect without spend"))

    by_cell = np.zeros(panel.grid.shape)
    by_cell[cell_of_row] = amounts
    return CellSpend(amounts=by_cell, problems=problems)


def total_spend_problems(study: Study, has_effect: Bools) -> list[Problem]:
    """A total pays for every treated cell, whether or not its effect is counted."""
    is_treated = _treated_cells(study)
    n_unestimated = int((is_treated & ~has_effect).sum())
    if not n_unestimated:
        return []
    message = (
        f"`spend` is a total, but the effect leaves out {n_unestimated:,} of "
        f"{counted(int(is_treated.sum()), 'treated cell')}, which lack an outcome, a weight, "
        "pre-periods or controls. The result therefore compares all of the spend with only part of "
        "the effect. Pass `spend` as a column, so that those cells are left out of both the spend "
        "and the effect."
    )
    return [Problem(Code.SPEND_MISMATCH, message, topic="spend without an effect")]


def _amounts_by_row(source: Source, frame: pl.DataFrame, panel: Panel) -> Floats:
    amounts = numbers_by_row(source, frame, panel)
    if frame.select(source.expr).height != frame.height:
        raise PanelError(
            f"{source} is one value, which would be counted again on every treated row. Pass a "
            "total as a plain number, or pass a column that has each row's own amount."
        )
    return amounts


def _treated_cells(study: Study) -> Bools:
    """(N, T) where treatment is on or anticipated, even in a unit that the fit left out."""
    panel = study.panel
    n_periods = len(panel.periods)
    adoption = panel.units.adoption[:, None]
    periods = np.arange(n_periods)
    is_treated: Bools = (adoption < n_periods) & (periods >= adoption - study.options.anticipation)
    for block in study.unscreened.blocks:
        if block.since_exit is not None:
            is_treated[block.unit] &= ~block.off(periods).T
    return is_treated


def _check_amounts(panel: Panel, source: Source, amounts: Floats, is_counted: Bools) -> None:
    def refuse(is_faulty: Bools, problem: str, cure: str) -> None:
        rows = is_faulty & is_counted
        if rows.any():
            raise PanelError(f"{source} is {problem} on {panel.name_rows(rows)}. {cure}")

    zero = "0" if source.holds_text else 0
    zeroed = f"{source.without_blanks('[0-9]')}.fill_null({zero!r})"
    if source.dtype.is_float():
        zeroed += ".fill_nan(0)"
    refuse(np.isnan(amounts), "null", f"If nothing was spent there, pass spend={zeroed}.")
    refuse(np.isinf(amounts), "infinite", "Correct those amounts.")
