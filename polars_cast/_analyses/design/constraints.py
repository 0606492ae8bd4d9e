"""Turn what the user asked for into the search's rules, and say which of them cannot be met."""

import math
from collections.abc import Iterator

import numpy as np

from ..._common.errors import Code, PanelError, Problem, counted
from ..._common.options import Brief
from ..._core.blocks.arrays import Floats, Ints
from ..._core.search.rules import Rules
from ..._core.search.sets import Design
from ..._panel.values.ids import find_units, name_units
from .history import History

_LEAST_CONTROLS = 3  # that a standard error can be measured from


def make_rules(history: History, brief: Brief, level: Floats) -> Rules:
    """Without the budget, which needs the backtests. `level` (N,) is each unit's recent outcome."""
    required = _find(history, "include", brief.include)
    excluded = _find(history, "exclude", brief.exclude)
    _check_required(history, required, excluded, level)

    is_optional = history.in_use & (level > 0)
    for units in history.unsuitable.values():
        is_optional &= ~units
    is_optional[required] = False
    is_optional[excluded] = False
    optional = np.flatnonzero(is_optional)

    least_share, most_share = brief.share or (0.0, 1.0)
    return Rules(
        n_arms=brief.n_arms,
        arm_sizes=_possible_sizes(history, brief, len(required), len(optional), len(excluded)),
        required=required,
        optional=optional,
        least_share=least_share,
        most_share=most_share,
    )


def rule_problems(history: History, brief: Brief, rules: Rules) -> Iterator[Problem]:
    excluded = _find(history, "exclude", brief.exclude)
    left_out = []
    kept = []
    for reason, is_unsuitable in history.unsuitable.items():
        units = np.setdiff1d(np.flatnonzero(is_unsuitable), excluded)
        is_required = np.isin(units, rules.required)
        if not is_required.all():
            left_out.append(f"{name_units(history.ids, units[~is_required])} that {reason}")
        if is_required.any():
            kept.append(f"{name_units(history.ids, units[is_required])} that {reason}")
    if left_out:
        yield Problem(
            Code.POOR_TEST_UNITS,
            f"Some units would be poor test units, and are in no design: {'; '.join(left_out)}. To "
            "test such a unit anyway, put it in `include`.",
        )
    if kept:
        yield Problem(
            Code.POOR_TEST_UNITS,
            f"`include` has {'; '.join(kept)}. Such a unit is hard to forecast, so the test may be "
            "less precise than the table says.",
            topic="poor included units",
        )
    impossible = [size for size in brief.arm_sizes if size not in rules.arm_sizes]
    if impossible:
        yield Problem(
            Code.NO_DESIGN,
            f"No design has n_units={_listed(impossible)}. A design of that size would have fewer "
            "units than `include` names, or more units than are available to test.",
            topic="impossible sizes",
        )


def share_binds(rules: Rules, level: Floats, nearest: Design) -> PanelError:
    """The error for when no design holds the share that was asked for."""
    share = nearest.volumes.sum() / level.sum()
    given = f"share=({rules.least_share:g}, {rules.most_share:g})"
    if share < rules.least_share:
        wider = f"share=({_rounded(share, up=False):g}, {rules.most_share:g})"
        other_cure = "allow more `n_units`, or shorten `exclude`"
    else:
        wider = f"share=({rules.least_share:g}, {min(_rounded(share, up=True), 1):g})"
        other_cure = "allow fewer `n_units`, or shorten `include`"
    return PanelError(
        f"No design meets {given}. With n_units={_listed(rules.arm_sizes)}, the design that comes "
        f"nearest holds {share:.3%} of the recent outcome. Pass {wider}, or {other_cure}.",
        Code.NO_DESIGN,
    )


def budget_binds(budget: float, least_spend: float, length: int) -> str:
    return (
        f"No design of {counted(length, 'period')} meets budget={budget:.12g}. The cheapest design "
        f"that meets the other constraints needs budget={_rounded(least_spend, up=True):.12g}."
    )


def _find(history: History, argument: str, ids: object) -> Ints:
    try:
        return np.sort(np.array(find_units(history.ids, ids), dtype=np.intp))
    except PanelError as error:
        raise PanelError(f"In `{argument}`: {error}") from None


def _check_required(history: History, required: Ints, excluded: Ints, level: Floats) -> None:
    in_both = np.intersect1d(required, excluded)
    if len(in_both):
        raise PanelError(
            f"`include` and `exclude` both have {name_units(history.ids, in_both)}. Remove each "
            "such unit from one of the two lists."
        )
    unusable = required[level[required] <= 0]
    if len(unusable):
        raise PanelError(
            f"`include` has {name_units(history.ids, unusable)} that cannot be tested: such a unit "
            "has no recent outcome above 0, repeats other units, or is dropped for its gaps. "
            "Remove it from `include`.",
            Code.NO_DESIGN,
        )


def _possible_sizes(
    history: History, brief: Brief, n_required: int, n_optional: int, n_excluded: int
) -> tuple[int, ...]:
    n_in_use = int(history.in_use.sum())
    n_eligible = n_required + n_optional
    least = math.ceil(n_required / brief.n_arms)
    most = min(n_eligible, n_in_use - _LEAST_CONTROLS) // brief.n_arms
    sizes = tuple(size for size in brief.arm_sizes if least <= size <= most)
    if sizes:
        return sizes

    asked = f"n_units={_listed(brief.arm_sizes)} and arms={brief.n_arms}"
    if max(brief.arm_sizes) < least <= most:
        raise PanelError(
            f"`include` names {counted(n_required, 'unit')}, which is too many for {asked}. Pass "
            f"n_units={least}, or shorten `include`."
        )
    n_units = history.ids.height
    cure = f"Pass n_units={most}" if most >= max(least, 1) else "Give more units, or fewer `arms`"
    if n_eligible >= n_in_use - _LEAST_CONTROLS:
        raise PanelError(
            f"The history has {counted(n_in_use, 'unit')} to use, and {_LEAST_CONTROLS} must stay "
            f"as controls. That is too few for {asked}. {cure}.",
            Code.NO_DESIGN,
        )
    raise PanelError(
        f"Only {n_eligible:,} of the {n_units:,} units may be tested, which is too few for "
        f"{asked}. `exclude` names {n_excluded:,}, and {n_units - n_eligible - n_excluded:,} more "
        f"have closed, opened late, had outages or repeat other units. {cure}. You can also "
        "shorten `exclude`, name units in `include`, or give only the history since the outages.",
        Code.NO_DESIGN,
    )


def _listed(numbers: list[int] | tuple[int, ...]) -> str:
    return str(numbers[0] if len(numbers) == 1 else list(numbers))


def _rounded(value: float, *, up: bool) -> float:
    """To three significant figures, in the direction that keeps a cure true."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    whole_steps = math.ceil(value / step) if up else math.floor(value / step)
    return float(f"{whole_steps * step:.3g}")
