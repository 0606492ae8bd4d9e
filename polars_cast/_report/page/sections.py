"""The two sections that show the effect: over time, and by unit or cohort."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._common.errors import PanelError, Problem
from ..._common.options import Per, Request, Scale
from ..._fitting.study import Study
from ..._tables.effects import Tabulator
from ..answer import why_no_total
from ..facts import count_treated
from ..plot import Plots
from .charts import Picture, picture
from .tables import Table, effects_table

_MOST_ROWS = 30  # about a printed page


class Section(NamedTuple):
    heading: str
    text: str
    picture: Picture | None = None
    table: Table | None = None
    error: str = ""  # why the rest is missing
    problems: Sequence[Problem] = ()


def over_time(study: Study, plots: Plots) -> Section:
    section = Section(
        heading="What happened, and what would have happened anyway",
        text=(
            "Nobody can see what the treated units would have done without treatment, so it is "
            "estimated from their own past and from the units that were not treated. The effect is "
            "the gap between that estimate and what happened. Before treatment the gap should be "
            "small."
        ),
    )
    if reason := why_no_total(study):
        caution = f"Read only the shape of the running total, because {reason}."
        section = section._replace(text=f"{section.text} {caution}")
    try:
        return section._replace(picture=picture(plots.paths(), "paths"))
    except PanelError as error:
        return section._replace(error=str(error))


def breakdown(study: Study, tabulator: Tabulator, plots: Plots, scale: Scale) -> Section:
    n_treated = count_treated(study)
    per: Per
    if n_treated <= _MOST_ROWS:
        per = "unit"
        first = "Unit"
        section = Section(
            heading="The effect on each treated unit",
            text=(
                "One unit's figure is less certain than the overall figure, so units can differ by "
                "chance alone."
            ),
        )
    else:
        per = "cohort"
        first = "Treated from"
        section = Section(
            heading="The effect by when treatment began",
            text=(
                f"The {n_treated:,} treated units are too many to list, so those that began "
                "together are taken as one group, called a cohort. Groups differ by chance, and in "
                "how long they have been treated."
            ),
        )
    try:
        effects, problems = tabulator.table(Request(per=per, scale=scale), by=None).findings()
        section = section._replace(problems=problems)
        if effects.height <= _MOST_ROWS:
            table = effects_table(effects, first, scale, study.options.level)
            section = section._replace(table=table)
        if effects.height > 1:
            section = section._replace(picture=picture(plots.effects(per, scale=scale), per))
    except PanelError as error:
        return section._replace(error=str(error))
    return section
