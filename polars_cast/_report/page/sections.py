"""The sections that show the effect: over time, by arm, and by unit or cohort."""

from collections.abc import Sequence
from typing import NamedTuple

from ..._common.errors import PanelError, Problem
from ..._common.options import Per, Request
from ..answer import why_no_total
from ..facts import count_treated
from ..plot import Plots, overview, style
from ..wording import capitalised
from .arms import Difference
from .charts import Picture, picture
from .decision import Judge
from .finding import Subject
from .tables import Row, Table, effects_table

_MOST_ROWS = 30  # about a printed page


class Section(NamedTuple):
    heading: str
    text: str
    picture: Picture | None = None
    table: Table | None = None
    error: str = ""  # why the rest is missing, for the analyst
    problems: Sequence[Problem] = ()


def over_time(subject: Subject, plots: Plots) -> Section:
    study, _, by, _, words = subject
    text = (
        f"Nobody can see what the treated {words.units} would have done without {words.treatment}, "
        f"so it is estimated from their own past and from the other {words.units}. The effect is "
        "the gap between that estimate and what happened. Shaded bands show the range of the "
        f"estimate, and a dashed line shows when {words.treatment} starts or stops. Before that, "
        "the gap should be small, though the estimate there was fitted to those very "
        f"{words.periods}."
    )
    if reason := why_no_total(study):
        text += f" Read only the shape of the running total, because {reason}."
    section = Section(heading="What happened, and what would have happened anyway", text=text)
    mean = f"Average {style.text(words.outcome)} for each treated {words.unit}"
    renamed = {
        overview.mean_title(study): mean,
        style.TIME_TITLES["event_time"]: f"{capitalised(words.periods)} since the start",
    }
    try:
        drawn = picture(plots.paths(by=by), "paths", renamed)
    except PanelError as error:
        return section._replace(error=str(error))
    notes = []
    if overview.CHANGING_UNITS_NOTE in drawn.notes:
        notes.append(
            f"Grey numbers count the {words.units} in the average. The two lines are adjusted "
            "where that count changes, and the gap is not."
        )
    title = f"{capitalised(words.outcome)}, with and without {words.treatment}"
    return section._replace(picture=drawn._replace(title=title, notes=notes))


def between_arms(judge: Judge, differences: list[Difference], level: float) -> Section:
    rows = [
        Row(label=f"{ahead} minus {behind}", cells=list(judge.gap(figure)))
        for ahead, behind, figure in differences
    ]
    return Section(
        heading="How the arms differ",
        text=(
            "Each row compares the effects of two arms. A difference is clear if its range does "
            "not include 0. The ranges allow for there being several rows."
        ),
        table=Table(header=["Arms", "Difference", f"{100 * level:g}% range"], rows=rows),
    )


def breakdown(subject: Subject, plots: Plots) -> Section:
    study, tabulator, _, scale, words = subject
    n_treated = count_treated(study)
    per: Per
    if n_treated <= _MOST_ROWS:
        per = "unit"
        first = capitalised(words.unit)
        section = Section(
            heading=f"The effect in each treated {words.unit}",
            text=(
                f"One {words.unit}'s figure is less certain than the overall figure, so "
                f"{words.units} can differ by chance alone."
            ),
        )
    else:
        per = "cohort"
        first = "Treated from"
        section = Section(
            heading=f"The effect by when {words.treatment} began",
            text=(
                f"The {n_treated:,} treated {words.units} are too many to list, so those that "
                "began together are taken as one group. Groups differ by chance, and in how long "
                "they have been treated."
            ),
        )
    try:
        effects, problems = tabulator.table(Request(per=per, scale=scale), by=None).findings()
        section = section._replace(problems=problems)
        if effects.height <= _MOST_ROWS:
            table = effects_table(effects, first, scale, study.options.level)
            section = section._replace(table=table)
        if effects.height > 1:
            renamed = {style.TIME_TITLES["cohort"]: first, "Lift": "Change"}
            drawn = picture(plots.effects(per, scale=scale), per, renamed)
            title = f"The change in {words.outcome}, with its range"
            section = section._replace(picture=drawn._replace(title=title, notes=[]))
    except PanelError as error:
        return section._replace(error=str(error))
    return section
