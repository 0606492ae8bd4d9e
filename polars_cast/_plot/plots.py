"""`fit.plot`."""

from collections.abc import Callable
from dataclasses import dataclass

import altair as alt
import polars as pl

from .._common.errors import PanelError
from .._common.options import ColumnList, Per, Scale, check_count
from .._core.blocks.threads import serial_blas
from .._results.diagnostics import spectrum
from .._results.study import Study
from . import grids, intervals, paths, scree, style


@dataclass(frozen=True, repr=False, eq=False)
class Plots:
    """Charts of one fit. Each is an Altair chart, to be shown, restyled or saved."""

    _study: Study
    _effects: Callable[..., pl.DataFrame]
    _placebo: Callable[[int], pl.DataFrame]

    @serial_blas()
    def units(self, ids: object) -> alt.FacetChart:
        """Observed, fitted and counterfactual paths, for one id or a list of them.

        With several `unit` columns, an id is a tuple.
        """
        return paths.chart(self._study, ids)

    def effects(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        cumulative: bool = False,
        simultaneous: bool = False,
        seed: int = 0,
        placebo: int = 0,
    ) -> alt.LayerChart | alt.FacetChart:
        """The table that `Fit.effects` gives, with its intervals.

        With `per="event_time"`, `placebo` adds that many periods before adoption.
        """
        check_count("placebo", placebo, 0)
        if placebo and (per != "event_time" or by is not None or scale != "mean"):
            raise PanelError('`placebo` needs per="event_time", with no `by` and scale="mean".')
        table = self._effects(
            per, by=by, scale=scale, cumulative=cumulative, simultaneous=simultaneous, seed=seed
        )
        if table["effect"].is_null().all():
            raise PanelError("No treated cell has an outcome and a weight, so there is no effect.")
        outcome = style.text(self._study.panel.columns.outcome.name)
        main = f"{scale.replace('_', ' ').capitalize()} effect on {outcome}"
        joint = ", simultaneous for the effects" if simultaneous else ""
        note = f"With the {style.interval_name(self._study.options)}{joint}."
        if per in ("unit", "overall"):
            return intervals.ranked(table, main, note)
        return intervals.over_time(table, self._placebo(placebo) if placebo else None, main, note)

    def adoption(self) -> alt.LayerChart:
        """The staircase of units by periods, with gaps and the units left out."""
        return grids.adoption(self._study)

    @serial_blas()
    def heatmap(self) -> alt.LayerChart:
        """Effects by unit and period, with a dot on the significant ones."""
        return grids.heatmap(self._study)

    @serial_blas()
    def spectrum(self) -> alt.HConcatChart:
        """Singular values and forecast errors by rank, with the rank used."""
        return scree.chart(spectrum(self._study), self._study.panel.columns.outcome.name)

    def __repr__(self) -> str:
        return "Charts: .units(ids), .effects(per), .adoption(), .heatmap(), .spectrum()"
