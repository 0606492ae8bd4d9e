"""What the charts of `power` and of `design` share: the rows to draw, their panels and title."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import altair as alt
import polars as pl

from ..._common.errors import PanelError
from ..wording import capitalised
from . import style

LOWER = "mde_lift_lower"
UPPER = "mde_lift_upper"
HAS_ENDS = f"isValid(datum.{LOWER}) && isValid(datum.{UPPER})"  # a filter on the rows
_TIP_TITLES = {
    "design": "Design",
    "arm": "Arm",
    "periods": "Length of the test",
    "share": "Share of the outcome",
    "se": "Standard error",
    "mde": "Smallest mean effect",
    "mde_total": "Smallest total effect",
    "mde_lift": "Smallest lift",
    LOWER: "Its range from",
    UPPER: "Its range to",
    "spend": "Spend",
}
_PERCENTAGES = "share", "mde_lift", LOWER, UPPER


class PlannedTests(NamedTuple):
    """A table of planned tests, ready to draw."""

    data: pl.DataFrame  # our own columns of it, and `panel`
    field: str  # to draw: the lift, unless some row lacks one
    name: str  # of that field, in prose
    panels: list[str] | None  # None if the table has no keys
    notes: list[str]

    @staticmethod
    def from_table(
        table: pl.DataFrame,
        *,
        columns: Sequence[str],
        row_keys: Sequence[str],
        effect: str,
        effect_name: str,
    ) -> "PlannedTests":
        """`row_keys` tell one panel's rows apart. `effect` is drawn if a lift is null."""
        results = table.filter(pl.any_horizontal(pl.col(effect, "mde_lift").is_not_null()))
        if results.is_empty():
            raise PanelError(f"No row has an `{effect}`, so there is nothing to draw.")
        # A table that an earlier release stored has no range.
        own = [name for name in (*columns, LOWER, UPPER) if name in table.columns]
        keys = _keys(results, own, row_keys)
        data = results[own].with_columns(panel=style.panel_labels(keys))
        figures = pl.col(pl.Float32, pl.Float64)
        data = data.with_columns(pl.when(figures.is_finite()).then(figures))  # JSON has no infinity
        panels = style.in_order(data["panel"])
        shown = panels[: style.MOST_PANELS]
        data = data.filter(pl.col("panel").is_in(shown))

        notes = []
        if results.height < table.height:
            notes.append("Rows with no result are left out.")
        if len(shown) < len(panels):
            notes.append(f"The first {len(shown)} of {len(panels):,} groups are shown.")
        as_lift = not data["mde_lift"].has_nulls()
        return PlannedTests(
            data=data,
            field="mde_lift" if as_lift else effect,
            name="lift" if as_lift else effect_name,
            panels=shown if keys.width else None,
            notes=notes,
        )

    @property
    def as_lift(self) -> bool:
        return self.field == "mde_lift"

    @property
    def has_range(self) -> bool:
        if not self.as_lift or not {LOWER, UPPER} <= set(self.data.columns):
            return False
        return not self.data.drop_nulls([LOWER, UPPER]).is_empty()

    @property
    def tips(self) -> list[alt.Tooltip]:
        numbers = [name for name, dtype in self.data.schema.items() if dtype.is_numeric()]
        return [
            style.tooltip(f"{name}:Q", title, percent=name in _PERCENTAGES)
            for name, title in _TIP_TITLES.items()
            if name in numbers
        ]

    @property
    def axis_title(self) -> str:
        return capitalised(self.name)

    def y(self, field: str) -> alt.Y:
        return alt.Y(f"{field}:Q", title=self.axis_title, axis=style.number_axis(self.as_lift))

    def heading(self, *notes: str) -> alt.TitleParams:
        range_note = ""
        if self.has_range:
            range_note = f"Bars: the range in which that {self.name} may lie"
            is_unbounded = self.data[LOWER].has_nulls() or self.data[UPPER].has_nulls()
            range_note += ", where it has two ends." if is_unbounded else "."
        main = f"Smallest {self.name} that the test would find"
        return style.heading(main, *notes, range_note, *self.notes)

    def finished(self, layers: alt.LayerChart, *notes: str) -> alt.LayerChart | alt.FacetChart:
        """With its size and title, and a panel for each group."""
        title = self.heading(*notes)
        if self.panels is None:
            return layers.properties(width=style.WIDTH, height=style.HEIGHT, title=title)
        y_scale: Literal["shared", "independent"] = "shared" if self.as_lift else "independent"
        return style.faceted(layers, self.panels, title, y=y_scale)


def length_axis(field: str) -> alt.X:
    return alt.X(
        f"{field}:Q",
        title="Length of the test, in periods",
        axis=alt.Axis(format="d", tickMinStep=1, grid=False),
        scale=alt.Scale(zero=False, nice=False, padding=24),
    )


def _keys(table: pl.DataFrame, own: Sequence[str], row_keys: Sequence[str]) -> pl.DataFrame:
    """Those of `over`; or if several tables were stacked, every column that was added too."""
    first_own = min(table.columns.index(name) for name in own)
    over = table.columns[:first_own]
    over_and_added = [name for name in table.columns if name not in (*own, "error")]
    for names in (over, over_and_added):
        if table[[*names, *row_keys]].is_unique().all():
            positions = [table.columns.index(name) for name in names]
            return table[:, positions]
    raise PanelError(
        "Several rows have the same value of `periods`. Add a column that tells the designs apart."
    )
