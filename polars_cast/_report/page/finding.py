"""What a check is given, and what it finds."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from ..._common.errors import Code, PanelError, Problem
from ..._common.options import ColumnList, Scale
from ..._fitting.study import Study
from ..._tables.effect_table import overall_effect
from ..._tables.effects import Tabulator
from ..answer import figure_on_scale
from ..numbers import Figure
from .tables import Table
from .words import Words


class Subject(NamedTuple):
    study: Study
    tabulator: Tabulator
    by: ColumnList | None
    scale: Scale
    words: Words

    def overall(self) -> Figure:
        study = self.study
        table = overall_effect(study.estimate.cells, self.scale, study.options)
        if table.is_empty:
            raise PanelError("No treated cell has an outcome and a weight.", Code.NO_CELL_TO_COUNT)
        return figure_on_scale(study, table.totals, self.scale)


class Finding(NamedTuple):
    status: Literal["Passed", "Failed", "Not run"]
    text: str
    table: Table | None = None
    for_analyst: str = ""
    problems: Sequence[Problem] = ()
