"""A history with no treatment: read and screened as for a fit, with its poor test units found."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from ..._common.errors import Code, PanelError, counted
from ..._common.options import Options
from ..._core.augmentation.idle import least_outcomes
from ..._core.blocks.arrays import Bools, Floats, Ints
from ..._core.inference.scales import LARGEST_LOGARITHM
from ..._core.screens.two_way import negative_share
from ..._core.search.activity import find_stoppages
from ..._fitting.registry import season_allowed_for
from ..._fitting.study import Screened, screen
from ..._panel.input_format import InputFormat
from ..._panel.panel import Panel
from ..._panel.values.columns import Columns
from ..._tables.logarithms import names_logarithm, takes_logarithm

_LEAST_PERIODS = 8  # half of them to choose by, and half to judge the choice
_MOST_NEGATIVE = 0.05  # of the outcomes or of their volume, so that refunds do no harm


@dataclass(frozen=True, kw_only=True)
class History:
    screened: Screened
    ids: pl.DataFrame
    outcome: Floats  # (T, N) NaN in gaps, and for units that no fit would use
    phase: Ints  # (T,) of the cycle that the estimator allows for; all 0 if there is none
    unsuitable: dict[str, Bools]  # (N,) by what makes them poor test units; each unit has one

    @staticmethod
    def from_panel(panel: Panel, input_format: InputFormat, options: Options) -> "History":
        as_given = _outcomes(panel, in_use_only=False)
        _check_amounts(as_given, input_format.columns)
        # Even one total would seem to predict any set of units.
        screened, cleaned = screen(panel, input_format, options, without_totals=True)
        suspects = panel.blocks.map_reduce(screened.screening.cells.suspects)
        contents = screened.contents
        season = season_allowed_for(screened.blocks, contents, options)

        stoppages = find_stoppages(as_given)
        n_units = as_given.shape[1]
        # A fault that most units share is the load's, and says nothing of any one of them.
        is_shared = 2 * np.bincount(suspects.period)[suspects.period] > n_units
        is_suspect = np.isin(np.arange(n_units), suspects.unit[~is_shared & ~suspects.unloaded])
        reasons = {
            "closed": stoppages.closed,
            "opened late": stoppages.opened_late,
            "had outages or extreme values": stoppages.interrupted | is_suspect,
            "repeat other units": cleaned.units.redundant,
            'have gaps, which missing="drop" leaves out': cleaned.units.n_pre == 0,
        }
        return History(
            screened=screened,
            ids=panel.units.ids,
            outcome=_outcomes(cleaned, in_use_only=True),
            phase=contents.spacing.positions % max(season, 1),
            unsuitable=_first_reason_only(reasons),
        )

    @property
    def n_periods(self) -> int:
        return len(self.outcome)

    @property
    def in_use(self) -> Bools:
        """(N,) the units that a fit would use."""
        return np.asarray(~np.isnan(self.outcome).all(axis=0))


def _outcomes(panel: Panel, *, in_use_only: bool) -> Floats:
    outcome = np.full(panel.grid.T.shape, np.nan)
    for block in panel.blocks.blocks:
        kept = block.without_redundant() if in_use_only else block
        units = kept.n_pre > 0 if in_use_only else slice(None)
        outcome[:, kept.unit[units]] = kept.outcome[:, units]
    if in_use_only:  # stray rows, which every fit leaves out
        n_outcomes = np.count_nonzero(~np.isnan(outcome), axis=0)
        outcome[:, n_outcomes < least_outcomes(n_outcomes.sum(), len(n_outcomes))] = np.nan
    return outcome


def _check_amounts(outcome: Floats, columns: Columns) -> None:
    if len(outcome) < _LEAST_PERIODS:
        raise PanelError(
            f"The history is too short: {columns.time} has {counted(len(outcome), 'period')}. Give "
            f"at least {_LEAST_PERIODS} periods, and preferably three times as many periods as the "
            "test will last.",
            Code.TOO_LITTLE_HISTORY,
        )
    often_negative = negative_share(outcome) > _MOST_NEGATIVE
    if often_negative or not (outcome > 0).any():
        raise PanelError(
            f"{columns.outcome} is often negative, or never positive. `design` works with lifts "
            "and shares, so it needs an amount such as sales or visits. For another outcome, "
            "choose the units yourself and call `power`.",
            Code.UNUSABLE_VALUES,
        )
    source = columns.outcome
    could_be_logged = np.nanmax(outcome) <= LARGEST_LOGARITHM
    if takes_logarithm(source) or (could_be_logged and names_logarithm(source.name)):
        raise PanelError(
            f"{source} looks like a logarithm. `design` works with lifts and shares, so pass the "
            "original amount as `outcome`. If only its name suggests a logarithm, give it another, "
            f'as in outcome={source.code}.alias("amount").',
            Code.LOGARITHM,
        )


def _first_reason_only(reasons: dict[str, Bools]) -> dict[str, Bools]:
    explained = np.zeros(1, dtype=bool)
    first = {}
    for reason, units in reasons.items():
        first[reason] = units & ~explained
        explained = explained | units
    return first
