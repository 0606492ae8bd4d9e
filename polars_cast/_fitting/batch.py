"""The problems of one call: those of its frame, those of each panel, and which panels failed."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TypeVar

from .._common.errors import Code, Offenders, PanelError, Problem, counted, distinct
from .._common.options import Options
from .._panel.groups import Group
from .._panel.input_format import InputFormat
from .._panel.panel import Panel
from .run import ADVICE_TO_USE_BY
from .study import Study

Item = TypeVar("Item")
Result = TypeVar("Result")

_CELLS_AT_ONCE = 2**15


@dataclass
class Batch:
    strict: bool  # whether one group's failure ends the call
    executor: Executor | None = None  # that fits the groups; None for this process
    shared: list[Problem] = field(default_factory=list)  # that concern every group
    problems: dict[Group, list[Problem]] = field(default_factory=dict)  # of those that succeeded
    failures: dict[Group, Problem] = field(default_factory=dict)

    def absorb(self, parts: Iterable["Batch"]) -> None:
        for part in parts:
            self.problems |= part.problems
            self.failures |= part.failures

    @property
    def groups(self) -> list[Group]:
        return sorted(self.failures.keys() | self.problems.keys())

    @contextmanager
    def attempt(self, group: Group, remark: str = "") -> Iterator[None]:
        try:
            yield
        except PanelError as error:
            problem = replace(error.problem, message=f"{error}{remark}")
            if self.strict:
                raise _in_group(group, problem).as_error() from None
            self.failures[group] = problem
            self.problems.pop(group, None)

    def each(
        self, step: Callable[[Item], Result], items: Iterable[tuple[Group, Item]]
    ) -> Iterator[tuple[Group, Result]]:
        """The groups for which `step` succeeds, with what it gives."""
        for group, item in items:
            with self.attempt(group):
                yield group, step(item)

    def studies(
        self, panels: Iterable[tuple[Group, Panel]], input_format: InputFormat, options: Options
    ) -> Iterator[tuple[Group, Study]]:
        panels = _in_handfuls(panels, lambda panel: panel.grid.size)
        studies = self.each(lambda panel: Study.fit(panel, input_format, options), panels)
        for group, study in _in_handfuls(studies, lambda study: study.panel.grid.size):
            self.problems[group] = list(study.problems)
            yield group, study

    def warnings_of(self, group: Group) -> list[Problem]:
        return distinct([*self.shared, *self.problems.get(group, [])])

    def summary(self) -> list[Problem]:
        """One for each kind of problem, however many groups had it, and one for all failures."""
        by_kind: dict[tuple[Code, str], dict[Group, Problem]] = {}
        for group in sorted(self.problems):
            for problem in self.problems[group]:
                by_kind.setdefault(problem.kind, {})[group] = problem
        summary = [_merged(by_group) for by_group in by_kind.values()]
        if self.failures:
            summary.append(self._failures_summary())
        return summary

    def _failures_summary(self) -> Problem:
        names_by_code: dict[Code, list[str]] = {}
        for group in sorted(self.failures):
            names_by_code.setdefault(self.failures[group].code, []).append(group.name)
        causes = [
            f"{code.phrase} in {Offenders.from_names('group', len(names), names)}"
            for code, names in names_by_code.items()
        ]
        message = (
            f"{counted(len(self.failures), 'group')} of {len(self.groups):,} could not be "
            f"estimated, and the results there are null: {'; '.join(causes)}. The `error` column "
            "of `effects(..., strict=False)` gives each one's reason and cure."
        )
        if any(ADVICE_TO_USE_BY in problem.message for problem in self.failures.values()):
            message += ADVICE_TO_USE_BY
        return Problem(Code.GROUPS_FAILED, message)


def _merged(by_group: dict[Group, Problem]) -> Problem:
    """The first group's problem, with the names of the others."""
    first, *others = by_group
    problem = _in_group(first, by_group[first])
    if not others:
        return problem
    rest = Offenders.from_names("other group", len(others), (group.name for group in others))
    return replace(problem, message=f"{problem.message} The same kind of problem arose in {rest}.")


def _in_handfuls(
    items: Iterable[tuple[Group, Item]], n_cells: Callable[[Item], int]
) -> Iterator[tuple[Group, Item]]:
    """Small panels take each step together, which keeps its code in the processor's cache."""
    handful = []
    cells_held = 0
    try:
        for group, item in items:
            handful.append((group, item))
            cells_held += n_cells(item)
            if cells_held >= _CELLS_AT_ONCE:
                yield from handful
                handful = []
                cells_held = 0
    except PanelError:
        yield from handful  # an earlier group may fail at a later step, and its error comes first
        raise
    yield from handful


def _in_group(group: Group, problem: Problem) -> Problem:
    if not group.name:
        return problem
    return replace(problem, message=f"In group {group.name}: {problem.message}")
