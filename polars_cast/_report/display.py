"""A fit as text and as HTML. Both say the same, and both treat the user's words as text."""

from dataclasses import dataclass
from html import escape

from .._fitting.registry import lookup
from .._fitting.study import Study
from .._tables.periods import period_table
from .answer import Fact, answer
from .facts import facts
from .numbers import number

_MOST_ROWS = 12
# No colours, so that it follows the notebook's light or dark theme.
_CELL = "padding:2px 10px;border:none;vertical-align:top;"
_RULE = "border-bottom:1px solid rgba(128,128,128,.6);"
_LEFT = "text-align:left;"
_RIGHT = "text-align:right;"


@dataclass(frozen=True, kw_only=True)
class Display:
    title: str
    answer: str
    warnings: list[Fact]
    facts: list[Fact]
    caption: str
    header: list[str]
    rows: list[list[str]]

    @staticmethod
    def from_study(study: Study) -> "Display":
        overall = answer(study)
        warnings = [problem.message for problem in study.all_problems] or ["none"]
        headings = _headings(study)
        return Display(
            title=f"{lookup(study.options.estimator).title} fit of {study.columns.outcome.name}",
            answer=overall.text(),
            warnings=[Fact("Warnings", text) for text in warnings],
            facts=[*overall.facts, *facts(study)],
            caption=_caption(study),
            header=[study.periods.name, *headings.values()],
            rows=_rows(study, list(headings)),
        )

    def text(self) -> str:
        table = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        table_lines = ["  ".join(map(str.rjust, row, widths)) for row in table]
        paragraphs = [
            [self.title, self.answer, *map(_line, self.warnings)],
            [*map(_line, self.facts)],
            [self.caption, *table_lines],
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs)

    def html(self) -> str:
        fact_rows = [
            _cell("th", fact.name, _LEFT + "white-space:nowrap") + _cell("td", fact.text, _LEFT)
            for fact in (*self.warnings, *self.facts)
        ]
        header = "".join(_cell("th", name, _RIGHT + _RULE) for name in self.header)
        body = ["".join(_cell("td", text, _RIGHT) for text in row) for row in self.rows]
        # The classes stop notebooks from reading text between dollar signs as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore" style="max-width:56em;overflow-x:auto;'
            f'font-variant-numeric:tabular-nums"><strong>{escape(self.title)}</strong>'
            f'<div style="margin:6px 0;font-size:1.1em">{escape(self.answer)}</div>'
            f"{_table(fact_rows)}"
            f'<div style="margin-top:12px">{escape(self.caption)}</div>'
            f"{_table([header, *body])}</div>"
        )


def _line(fact: Fact) -> str:
    return f"{fact.name}: {fact.text}"


def _caption(study: Study) -> str:
    if _is_robust(study):
        return f"By period: the effect and its {study.options.level * 100:g}% interval"
    return (
        "By period: the count of units whose interval is above, below or across 0, and the effect"
    )


def _is_robust(study: Study) -> bool:
    return study.options.inference == "robust"


def _headings(study: Study) -> dict[str, str]:
    """The columns to show, each with its heading."""
    effects = {"atet": "mean effect"}
    if study.columns.weighted:
        effects = {"atet": "unweighted mean", "population_effect": "population effect"}
    if _is_robust(study):
        headings, uncertainty = {}, ["lower", "upper"]
    else:  # as in the paper's own table
        headings = {"positive": "above 0", "negative": "below 0", "null": "across 0"}
        uncertainty = ["se"]
    for name, heading in effects.items():
        headings[name] = heading
        headings |= {f"{name}_{part}": part for part in uncertainty}
    return headings


def _rows(study: Study, names: list[str]) -> list[list[str]]:
    # Under a name of ours, since the user's may be that of another column.
    periods = study.periods.alias("period")
    cells = study.estimate.cells.kept()
    table = period_table(
        cells, periods, study.options.level, names, weighted=study.columns.weighted
    )
    rows = [
        [str(row["period"]), *(number(row[name]) for name in names)]
        for row in table.iter_rows(named=True)
    ]
    if len(rows) <= _MOST_ROWS:
        return rows
    at_each_end = _MOST_ROWS // 2
    return [*rows[:at_each_end], ["…"] * len(rows[0]), *rows[-at_each_end:]]


def _cell(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{_CELL}{style}">{escape(text)}</{tag}>'


def _table(rows: list[str]) -> str:
    style = "border-collapse:collapse;margin:6px 0;color:inherit;font-size:inherit"
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table style="{style}">{body}</table>'
