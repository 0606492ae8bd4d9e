"""The overall effect in plain sentences, with which the display begins.

The sentences name no argument or method. Whatever does is a `Fact`, for the analyst.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from .._common.errors import PanelError, counted
from .._common.options import Scale
from .._core.inference import scales
from .._core.inference.totals import Totals
from .._fitting.study import Study
from .._tables.effect_table import lift_problems, on_scale, overall_effect
from .._tables.logarithms import logarithm_problems, looks_logged
from .numbers import Figure
from .rates import looks_like_rate

_NO_TEST = (
    "These intervals are not a test of an effect. They leave out ordinary ups and downs, so they "
    "can show an effect where there is none."
)


class Fact(NamedTuple):
    name: str
    text: str


@dataclass(frozen=True, kw_only=True)
class Answer:
    headline: str
    caveat: str = ""  # to be read with the headline, if it could mislead alone
    details: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)  # on the lift and the total
    has_effect: bool = False
    facts: list[Fact] = field(default_factory=list)  # the calls that give its numbers
    scale: Scale  # of the headline's first figure

    def text(self) -> str:
        return " ".join(filter(None, [self.headline, self.caveat, *self.details, *self.remarks]))


class _Part(NamedTuple):
    """What the answer says of the lift, or of the total."""

    clause: str = ""  # for the headline; empty if there is no such figure
    detail: str = ""
    fact: Fact | None = None


def answer(study: Study) -> Answer:
    options = study.options
    mean_scale: Scale = "weighted_mean" if study.columns.weighted else "mean"
    try:
        table = overall_effect(study.estimate.cells, mean_scale, options)
        unweighted = table
        if study.columns.weighted:
            unweighted = overall_effect(study.estimate.cells, "mean", options)
    except PanelError as refusal:
        return Answer(
            headline="The overall effect could not be worked out.",
            details=[str(refusal)],
            scale=mean_scale,
        )
    if table.is_empty:
        headline = "There is no effect to give: no treated cell has an outcome and a weight."
        return Answer(headline=headline, scale=mean_scale)

    mean = figure_on_scale(study, table.totals, mean_scale)
    lift = _lift(study, table.totals)
    total = _total(study, table.totals)
    parts = [lift, total]

    figures = [lift.clause or f"an average change of {mean}", total.clause]
    headline = f"{_verdict(study, mean)} {' and '.join(filter(None, figures))}."
    details = [
        f"Brackets hold {100 * options.level:g}% intervals.",
        _mean_sentence(study, mean),
    ]
    if study.n_treated_without_outcome:
        left_out = counted(study.n_treated_without_outcome, "treated cell")
        details.append(
            f"This leaves out {left_out} with no outcome, where a cell is one unit in one period."
        )
    facts = _scale_facts(study, figure_on_scale(study, unweighted.totals, "mean"))
    return Answer(
        headline=headline,
        caveat="" if options.inference == "robust" else _NO_TEST,
        details=details,
        remarks=[part.detail for part in parts if part.detail],
        has_effect=True,
        facts=[*facts, *(part.fact for part in parts if part.fact)],
        scale="lift" if lift.clause else mean_scale,
    )


def figure_on_scale(study: Study, totals: Totals, scale: Scale) -> Figure:
    """`totals` has one row."""
    scaled = on_scale(totals, scale, logged=study.options.logged)
    return Figure(
        estimate=scaled.effect.item(),
        lower=scaled.lower.item(),
        upper=scaled.upper.item(),
        is_share=scale == "lift",
    )


def why_no_total(study: Study) -> str:
    """A clause; or nothing, if the outcome may add up. Weights can make a count of a rate."""
    outcome = study.columns.outcome
    if study.options.logged:
        return f"{outcome.name} is a logarithm, and those do not add up"
    if looks_logged(outcome):
        return f"{outcome.name} looks like a logarithm, and those do not add up"
    if not study.columns.weighted and looks_like_rate(study):
        return f"{outcome.name} looks like a rate or an average, and those do not add up"
    return ""


def _verdict(study: Study, mean: Figure) -> str:
    """The headline up to its figures. Only an interval that tests can say what treatment did."""
    outcome = study.columns.outcome.name
    if mean.lower <= 0 <= mean.upper:
        return f"There may be no effect on {outcome}, as the interval includes 0: the estimate is"
    if study.options.inference != "robust" or not mean.excludes_zero:
        return f"The untested estimate of the effect on {outcome} is"
    direction = "raised" if mean.estimate > 0 else "lowered"
    return f"The treatment appears to have {direction} {outcome}, with"


def _mean_sentence(study: Study, mean: Figure) -> str:
    clauses = [f"The average effect on one treated unit in one period is {mean}"]
    if study.options.anticipation:
        periods = counted(study.options.anticipation, "period")
        clauses.append(f"counting {periods} of anticipation before treatment began")
    if study.columns.weights is not None:
        clauses.append(f"weighted by {study.columns.weights.name}")
    return ", ".join(clauses) + "."


def _lift(study: Study, totals: Totals) -> _Part:
    """The overall lift, if there is one and it is clear what it is a share of."""
    outcome = study.columns.outcome
    clause = f"a lift of {figure_on_scale(study, totals, 'lift')}"
    withheld = "No percentage is given, because"
    if study.options.logged:
        problems = lift_problems(totals, logged=True) + logarithm_problems(
            outcome, study.options, "lift"
        )
        if problems:
            return _Part(
                detail=f"{withheld} {outcome.name} does not look like a natural logarithm.",
                fact=Fact("Lift", " ".join(problem.message for problem in problems)),
            )
        return _Part(
            clause=clause, detail="The lift refers to the original outcome, not to its logarithm."
        )
    if looks_logged(outcome):
        return _Part(
            detail=f"{withheld} a share of what may be a logarithm would mislead.",
            fact=Fact("Lift", "if the outcome is a natural logarithm, pass logged=True to see it"),
        )
    if not scales.has_lift(totals.sums, totals.margin).item():
        return _Part(
            detail=f"{withheld} without treatment {outcome.name} could be 0, or on both sides of 0."
        )
    if outcome.column is None:
        cure = (
            "to see it, pass logged=True if the outcome is a natural logarithm, and otherwise call "
            'effects("overall", scale="lift")'
        )
        return _Part(
            detail=f"{withheld} the outcome comes from a formula, which may be a logarithm.",
            fact=Fact("Lift", cure),
        )
    if totals.sums.counterfactual.item() < 0:
        detail = f"The lift is a share of the size of {outcome.name}, which is negative."
        return _Part(clause=clause, detail=detail)
    return _Part(clause=clause)


def _total(study: Study, totals: Totals) -> _Part:
    if reason := why_no_total(study):
        return _Part(detail=f"No total is given, because {reason}.")
    outcome = study.columns.outcome.name
    weights = study.columns.weights
    total = figure_on_scale(study, totals, "total")
    if weights is None:
        detail = f"The total is a sum, so it means nothing if {outcome} is a rate or an average."
        return _Part(clause=f"a total change of {total}", detail=detail)
    detail = (
        "The weighted total adds up all treated units and periods. "
        f"It is a real amount only if {outcome} is an amount divided by "
        f"{weights.name}. Divide the total by 100 if {outcome} is a percentage, "
        "by 1,000 if it is a rate per 1,000, and so on."
    )
    clause = f"a weighted total change of {total} in {outcome} × {weights.name}"
    return _Part(clause=clause, detail=detail)


def _scale_facts(study: Study, unweighted: Figure) -> list[Fact]:
    if not study.columns.weighted:
        return [Fact("Scale", 'the mean, as effects("overall") gives it')]
    return [
        Fact("Scale", 'the weighted mean, as effects("overall", scale="weighted_mean") gives it'),
        Fact("Unweighted effect", f'{unweighted}, as effects("overall") gives it'),
    ]
