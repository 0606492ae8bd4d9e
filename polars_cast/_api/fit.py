"""`Fit`: one estimated panel, and the questions it can answer."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import polars as pl

from .._common.errors import PanelError
from .._common.options import Column, ColumnList, Per, Scale
from .._common.schema import added_names
from .._core.blocks.arrays import Floats, Ints
from .._core.blocks.block import Block
from .._core.blocks.threads import serial_blas
from .._core.estimate import Estimate
from .._panel.values.columns import Source, evaluate
from .._panel.values.ids import Ids
from .._panel.values.numbers import decimal_mark, to_floats, witnesses
from .._results import checks, diagnostics
from .._results.columns import assemble, piece
from .._results.display import Report
from .._results.study import Study, read
from .._results.tables import Request, effects_table, summary_table
from .call import Call

if TYPE_CHECKING:
    from .._plot import Plots


@serial_blas()
def fit_frame(call: Call) -> "Fit":
    frame, (_, _, columns, options, caller) = call.frame.lazy().collect(), call
    study = Study.of(*read(evaluate(frame, columns.sources), columns, options), options)
    caller.warn(study.notes.values())
    return Fit(frame, study)


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An estimated panel, as `fit` returns it. It never changes."""

    _frame: pl.DataFrame
    _study: Study

    @property
    def rank(self) -> int:
        """The rank used."""
        return self._study.estimate.rank

    @property
    def half_life(self) -> float | None:
        """The half-life used, in periods. The paper's estimator has none."""
        return self._study.estimate.choices().half_life

    @serial_blas()
    def cells(self, *, prefix: str = "") -> pl.DataFrame:
        """What `infer` gives: the input, with effects beside each row."""
        names = added_names(self._frame.schema, prefix)
        return self._frame.hstack(assemble(self._frame.height, [piece(self._study)], names))

    @serial_blas()
    def effects(
        self,
        per: Per = "period",
        *,
        by: ColumnList | None = None,
        scale: Scale = "mean",
        simultaneous: bool = False,
        seed: int = 0,
    ) -> pl.DataFrame:
        """Aggregate effects, with errors that allow for the controls that cells share.

        Parameters
        ----------
        per
            "period", "event_time" (0 at adoption), "cohort", "unit" or "overall".
        by
            Columns or expressions of the input that split each group further.
        scale
            "mean" of the cells' effects, their "weighted_mean", or their weighted "total".
        simultaneous
            Widen the intervals so that they all hold together. `p_value` stays pointwise.
        seed
            For the simulation that finds the simultaneous width.

        Returns
        -------
        One row per group: its keys, `n_cells`, `effect`, `se`, `lower`, `upper` and `p_value`.
        """
        request, study = Request(per, scale, simultaneous, seed), self._study
        columns, estimate, splits = study.panel.columns, study.estimate, None
        own = {"unit": columns.unit, "period": (columns.time,)}.get(per, ())
        sources = [
            source
            for source in Source.several("by", by, self._frame.schema)
            if not any(source.plain and key.plain and source.name == key.name for key in own)
        ]
        if sources := [*columns.unit, *sources] if per == "unit" else sources:
            ids = Ids.of(self._values(sources), sources)
            estimate, splits = self._with_cells(split=ids.codes), ids.table
        return effects_table(estimate, study.panel.periods, study.options, request, splits)

    @serial_blas()
    def contrast(self, weights: Column) -> pl.DataFrame:
        """One row, as in `effects`, for Σ weights · ite over the estimated cells.

        `weights` is a column or expression of the input, of any sign: a product of a unit term and
        a period term gives the paper's bilinear form. `n_cells` counts nonzero weights.
        """
        source, study = Source.of("weights", weights, self._frame.schema), self._study
        column = self._values([source]).to_series()
        values = to_floats(column, decimal_mark(source, witnesses(column)))
        study.panel.check_weights(source, values)
        estimate, request = self._with_cells(weight=values), Request("overall", "total")
        table = effects_table(estimate, study.panel.periods, study.options, request)
        if not table["n_cells"].sum():
            raise PanelError(f"{source} is 0 on every cell that has an estimated effect.")
        return table

    @serial_blas()
    def summary(self) -> pl.DataFrame:
        """The paper's table: per period, significant effects by sign, the ATET and the total."""
        panel, level = self._study.panel, self._study.options.level
        cells = self._study.estimate.cells.kept()
        return summary_table(cells, panel.periods, level, weighted=panel.columns.weighted)

    def slopes(self) -> pl.DataFrame:
        """Per covariate that varies within units: its common slope, with an interval."""
        study = self._study
        return diagnostics.slopes(study.estimate, study.reading, study.options.level)

    @serial_blas()
    def spectrum(self) -> pl.DataFrame:
        """Per rank: a singular value, the root mean squared forecast error, and which was used."""
        return diagnostics.spectrum(self._study)

    @serial_blas()
    def diagnostics(self) -> pl.DataFrame:
        """Per cohort: its size, its controls, how well it is fitted, and what was left out."""
        return diagnostics.diagnostics(self._study)

    @serial_blas()
    def placebo(self, periods: int = 3) -> pl.DataFrame:
        """Effects in the `periods` before adoption, estimated as if treatment had begun then.

        They should be zero. `joint_p_value`, the same on every row, tests them all together. Fit
        with inference="robust" for this: the paper's intervals leave out the cells' own noise, and
        so reject too often.
        """
        return checks.placebo(self._study, periods)

    @serial_blas()
    def calibration(
        self, draws: int = 200, seed: int = 0, *, progress: bool | None = None
    ) -> pl.DataFrame:
        """Per `inference` mode, how often effects are significant where there are none.

        Each draw invents adoption dates within this panel's largest untreated rectangle, by
        cluster if there are any.
        """
        return checks.calibration(self._study, draws, seed, progress)

    @property
    def plot(self) -> "Plots":
        """Altair charts: `units`, `effects`, `adoption`, `heatmap` and `spectrum`."""
        from .._plot import Plots

        return Plots(self._study, self.effects, self.placebo)

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        try:
            overall: pl.DataFrame | PanelError = self.effects("overall")
        except PanelError as refusal:
            overall = refusal
        return Report.of(self._study, overall, self.summary())

    def _values(self, sources: list[Source]) -> pl.DataFrame:
        """The sources on the panel's rows, which leave out blank ones."""
        data, index = evaluate(self._frame, sources), self._study.panel.rows.index
        return data if index is None else data[index]

    def _with_cells(self, **values: Floats | Ints) -> Estimate:
        """The estimate, with a value for each row laid into those fields of its blocks."""
        panel, estimate = self._study.panel, self._study.estimate

        def attach(block: Block) -> Block:
            return replace(block, **{name: panel.spread(x, block) for name, x in values.items()})

        return replace(estimate, blocks=estimate.blocks.transform(attach))
