"""What a counterfactual is made of: the weight that each control has in it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from .._common.errors import Code, PanelError
from .._common.schema import side_by_side
from .._core.blocks.arrays import MOST_NUMBERS, Floats, Ints, sum_by
from .._core.blocks.block import Block, Blocks
from .._core.estimate import Donors, Estimate
from .._core.inference.cells import Cells, TreatedCells
from .._core.inference.contrasts import Contrasts, Grouping
from .._fitting.study import Study
from .._panel.values.ids import find_units, name_units

_MEAN = Grouping(axis="overall", weighted=False)


class _Loans(NamedTuple):
    """An entry for each control that serves one cohort in one period."""

    control: Ints  # its position in the block
    period: Ints
    weight: Floats


class _Detail(NamedTuple):
    unit: Ints
    cohort_n_pre: Ints
    period: Ints
    weight: Floats
    outcome: Floats
    adjustment: Floats


def control_weights(study: Study, units: object, *, detail: bool) -> pl.DataFrame:
    estimate = study.estimate
    predictor = replace(estimate.predictor, bread=estimate.point_bread)
    blocks = estimate.blocks if units is None else _treating_only(study, units)
    cells = replace(estimate.cells, predictor=predictor, blocks=blocks)
    overall = Contrasts.from_cells(cells, _MEAN)
    if not len(overall):
        raise PanelError(
            "No treated cell has an outcome, so there is no overall counterfactual.",
            Code.NO_CELL_TO_COUNT,
        )
    if detail:
        return _detail_table(study, cells, overall)
    parts, weight_parts = estimate.blocks.map_reduce(partial(_total_weights, estimate, overall))
    unit = np.concatenate(parts)
    weight = np.concatenate(weight_parts)
    order = np.lexsort([unit, -weight])
    return side_by_side([*study.panel.units.ids[unit[order]], pl.Series("weight", weight[order])])


def units_with_effects(block_cells: list[Cells]) -> list[int]:
    units: list[int] = []
    for cells in block_cells:
        counted = _MEAN.counted(cells.block, cells.periods, cells.estimable)
        units += cells.block.unit[counted.any(axis=0)].tolist()
    return units


def _treating_only(study: Study, units: object) -> Blocks:
    """The estimate's blocks, with no outcome in the other units' treated cells."""
    ids = study.panel.units.ids
    chosen = np.array(find_units(ids, units))
    idle = np.setdiff1d(chosen, study.estimate.cells.map_reduce(units_with_effects))
    if len(idle):
        raise PanelError(
            f"`units` has {name_units(ids, idle)} with no estimated effect. Name treated units "
            "that have one.",
            Code.NO_CELL_TO_COUNT,
        )

    def erase_others(block: Block) -> Block:
        kept = block.untreated() | np.isin(block.unit, chosen)
        return replace(block, outcome=np.where(kept, block.outcome, np.nan))

    return study.estimate.blocks.transform(erase_others)


def _loans(block: Block, donors: Donors, overall: Contrasts, cohort: int) -> _Loans:
    loads = overall.loads
    own = loads.cohort == cohort
    periods = loads.period[own]
    row, control = np.nonzero(donors.projection.controls(cohort, periods, slice(None)))
    weights = loads.vector[own] @ donors.projection.scores_for(cohort)  # (P, n)
    if block.divisor is not None:
        weights /= block.divisor
    weight = weights[row, control] / overall.sums.weight.item()
    return _Loans(control=control, period=periods[row], weight=weight)


def _total_weights(
    estimate: Estimate, overall: Contrasts, block: Block
) -> tuple[list[Ints], list[Floats]]:
    """The block's units that serve as controls, and the weight of each."""
    donors = estimate.donors(block)
    total = np.zeros(len(block.unit))
    serves = np.zeros(len(block.unit), dtype=bool)
    for cohort in np.unique(overall.loads.cohort):
        loans = _loans(block, donors, overall, cohort)
        total += sum_by(loans.control, loans.weight, len(total))
        serves[loans.control] = True
    return [block.unit[serves]], [total[serves]]


def _detail_table(study: Study, cells: TreatedCells, overall: Contrasts) -> pl.DataFrame:
    estimate = study.estimate
    ids = study.panel.units.ids
    if len(_Detail._fields) * len(overall.loads.period) * ids.height > MOST_NUMBERS:
        raise PanelError(
            "With detail=True, the table would have too many rows. Pass `units` to ask for a few "
            "treated units at a time.",
            Code.TOO_LONG_A_TABLE,
        )
    parts = estimate.blocks.map_reduce(partial(_details, estimate, overall))
    detail = _Detail._make(np.concatenate(field) for field in zip(*parts, strict=True))
    order = np.lexsort([detail.unit, detail.period, detail.cohort_n_pre])
    detail = _Detail._make(field[order] for field in detail)
    base = cells.map_reduce(partial(_sum_of_own_baselines, estimate)) / overall.sums.weight.item()
    adoption = detail.cohort_n_pre + study.options.anticipation
    return side_by_side(
        [
            study.periods[adoption].alias("cohort"),
            study.periods[detail.period],
            *ids[detail.unit],
            pl.Series("weight", detail.weight),
            pl.Series("outcome", detail.outcome),
            pl.Series("adjustment", detail.adjustment),
            pl.Series("base", np.full(len(order), base)),
        ]
    )


def _details(estimate: Estimate, overall: Contrasts, block: Block) -> list[_Detail]:
    donors = estimate.donors(block)
    offset = np.zeros_like(block.outcome) if block.offset is None else np.nan_to_num(block.offset)
    outcome = block.undivided(block.outcome) + offset
    every_period = np.arange(estimate.predictor.horizon)
    residual = donors.residual[every_period]
    parts = []
    for cohort in np.unique(overall.loads.cohort):
        loans = _loans(block, donors, overall, cohort)
        cell = loans.period, loans.control
        adjustment = block.undivided(donors.baselines(cohort, every_period) + residual)
        part = _Detail(
            unit=block.unit[loans.control],
            cohort_n_pre=np.full(len(loans.control), estimate.predictor.cohort_n_pre[cohort]),
            period=loans.period,
            weight=loans.weight,
            outcome=outcome[cell],
            adjustment=adjustment[cell] + offset[cell],
        )
        parts.append(part)
    return parts


def _sum_of_own_baselines(estimate: Estimate, block_cells: list[Cells]) -> float:
    """Over the treated cells: the part of the counterfactual that no control lends."""
    total = 0.0
    for cells in block_cells:
        donors = estimate.donors(cells.block)
        baseline = np.zeros_like(cells.forecast)
        for cohort, member in zip(cells.cohorts, cells.member, strict=True):
            baseline[:, member] = donors.baselines(cohort, cells.periods)[:, member]
        baseline = cells.block.undivided(baseline)
        from_covariates = cells.counterfactual - cells.forecast
        counted = _MEAN.counted(cells.block, cells.periods, cells.estimable)
        total += np.sum(baseline + from_covariates, where=counted)
    return total
