"""The treated units that a placebo cannot test, and so says nothing about."""

from typing import NamedTuple

import numpy as np

from .._common.errors import Code, Offenders, Problem, counted, show
from .._core.blocks.arrays import Bools, Floats, Ints
from .._core.estimate import Estimate
from .._core.inference.cells import Cells
from .._core.inference.contrasts import Grouping
from .._fitting.study import Fitted
from .._panel.values.ids import name_units
from .._tables.effects import Tabulator

_OVERALL = Grouping("overall", weighted=True)


class _Units(NamedTuple):
    """(n,) each, for the units that have an estimated effect."""

    number: Ints  # on disk, each bucket numbers its units from 0
    n_pre: Ints
    weight: Floats  # over its treated cells
    split: Ints


def loss_problems(tabulator: Tabulator, placebo: Estimate) -> list[Problem]:
    fitted = tabulator.fitted
    fitted_blocks = fitted.estimate.cells.map_reduce(_units_with_effects)
    pairs = zip(fitted_blocks, placebo.cells.map_reduce(_units_with_effects), strict=True)
    lost = np.concatenate([~np.isin(real.number, tested.number) for real, tested in pairs])
    if not lost.any():
        return []
    treated = _joined(fitted_blocks)
    in_tested_cohort = np.isin(treated.n_pre, treated.n_pre[~lost])

    names = whole_cohorts(fitted, treated.n_pre[~in_tested_cohort])
    if (lost & in_tested_cohort).any():
        # Only now, since on disk the ids take a pass over the rows.
        by_unit = tabulator.groups(by=None, per="unit")
        labels = _joined(by_unit.cells(fitted.estimate).map_reduce(_units_with_effects)).split
        names.append(str(name_units(by_unit.table, np.sort(labels[lost & in_tested_cohort]))))
    message = (
        f"The placebo leaves out {lost.sum():,} of {counted(len(lost), 'treated unit')} "
        f"({_shares(lost, treated.weight)}): {', and '.join(names)}. Once adoption is moved "
        "earlier, those units have too few pre-periods, outcomes or controls, so the placebo test "
        "says nothing about them. Fewer `periods` may keep them."
    )
    return [Problem(Code.UNTESTED_UNITS, message)]


def whole_cohorts(fitted: Fitted, n_pre: Ints) -> list[str]:
    """A phrase for the cohorts that have these counts of pre-periods, if there are any."""
    if not len(n_pre):
        return []
    adoptions = fitted.periods[np.unique(n_pre) + fitted.options.anticipation]
    cohorts = Offenders.from_names("cohort", len(adoptions), map(show, adoptions))
    return [f"the whole of {cohorts}"]


def _shares(lost: Bools, weight: Floats) -> str:
    """The share of units can hide a heavy one, so that of the overall effect is given too."""
    of_units = f"{100 * lost.mean():.3g}%"
    if not weight.any():
        return of_units
    of_weight = f"{100 * weight[lost].sum() / weight.sum():.3g}%"
    if of_weight == of_units:
        return of_units
    return f"{of_units}, with {of_weight} of the weight in the overall effect"


def _units_with_effects(block_cells: list[Cells]) -> list[_Units]:
    """One entry for a block, so that two fits of the same blocks can be paired."""
    nobody = np.arange(0)
    parts = [_Units(number=nobody, n_pre=nobody, weight=np.zeros(0), split=nobody)]
    for cells in block_cells:
        block = cells.block
        has_effect = _OVERALL.counted(block, cells.periods, cells.estimable)
        units = np.flatnonzero(has_effect.any(0))
        first_period = cells.periods[has_effect.argmax(0)[units]]
        weight = _OVERALL.coefficients(block, cells.periods, cells.estimable).sum(0)
        part = _Units(
            number=block.unit[units],
            n_pre=block.n_pre[units],
            weight=weight[units],
            split=np.zeros_like(units) if block.split is None else block.split[first_period, units],
        )
        parts.append(part)
    return [_joined(parts)]


def _joined(parts: list[_Units]) -> _Units:
    return _Units._make(np.concatenate(field) for field in zip(*parts, strict=True))
