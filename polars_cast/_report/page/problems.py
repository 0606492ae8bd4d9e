"""Each problem in words for the page's reader. Its own message is for the analyst."""

from collections.abc import Iterable

from ..._common.errors import MOST_EXAMPLES, Code, Problem
from .tables import label
from .words import Words

_LEFT_OUT = "Some {units} have too little data from before {treatment}, and are left out."
_CALENDAR = "The dates or launch dates can be read in more than one way."
_CYCLE = "The data's regular cycle may not be the one that the estimate allows for."
_OTHER_DATA = "Other data that the estimate draws on look wrong, or could not be used."
_UNSURE_FIT = "The method had trouble with these data, so the result is less sure than it looks."
_UNLIKE = "The treated {units} are unlike the others, which can look like an effect."
_FEW_OTHERS = "There are too few untreated {units} to compare with, at least in some {periods}."

_SENTENCES = {
    Code.OUTAGE: "Some values of {outcome} look like outages or recording errors.",
    Code.PARTIAL_LOAD: "The latest data look incomplete, which can fake an effect or hide one.",
    Code.REDUNDANT_CONTROLS: "Some untreated {units} never vary, or only repeat other {units}.",
    Code.IDLE_CONTROLS: "Some untreated {units} have too little data to compare with.",
    Code.TOTAL_AMONG_UNITS: "One of the {units} looks like a total or a copy of others.",
    Code.ABSENT_ZEROS: "Some {periods} are missing from the data, and may really have been 0.",
    Code.FILLED_GAPS: "Some values of {outcome} were missing, and have been estimated.",
    Code.TREATED_GAPS: "Some values are missing during {treatment}, so totals leave those out.",
    Code.DROPPED_UNITS: "Some {units} have missing values, and are left out.",
    Code.SHORT_HISTORY: "The data from before {treatment} are short, so the result is less sure.",
    Code.PARTLY_TREATED_PERIOD: "A launch falls inside a {period}, which blurs the first effect.",
    Code.HEAVY_UNITS: "A few {units} carry most of the result, so it is less sure than it looks.",
    Code.MISSING_WEIGHTS: "The size of some untreated {units} is not known.",
    Code.NO_LIFT: "Some effects cannot be given as a percentage.",
    Code.LOGARITHM: "It is not clear whether {outcome} is an amount or a logarithm.",
    Code.UNTESTED_UNITS: "Some treated {units} have too little data to be checked.",
    Code.SPEND_MISMATCH: "The spend and the effect do not cover the same {units} and {periods}.",
    Code.DOUBTFUL_RETURNS: "The way the effect was worked out may not suit a return on spend.",
    Code.UNCLEAR_SPEND: "Spend did not clearly change, so the return could be anything.",
    Code.SPEND_AND_A_FALL: (
        "The spend is counted as money paid out. If it was money saved, the return has the wrong "
        "sign."
    ),
    Code.EFFECT_AFTER_EXIT: (
        "There is still a clear effect on {outcome} after {treatment} ended, and the result leaves "
        "it out. Counting it could change the answer."
    ),
    Code.SHORT_COOLDOWN: "The data end before the effect of {treatment} has had time to play out.",
    **dict.fromkeys((Code.SPARSE_UNITS, Code.ALWAYS_TREATED, Code.FEW_PRE_PERIODS), _LEFT_OUT),
    **dict.fromkeys((Code.ZERO_LAUNCH, Code.WRAPPED_PERIODS, Code.HIDDEN_LAUNCH), _CALENDAR),
    **dict.fromkeys((Code.LAUNCH_AFTER_END, Code.UNEVEN_EVENT_TIME), _CALENDAR),
    **dict.fromkeys((Code.CLOSED_TIMES, Code.OTHER_SEASON), _CYCLE),
    **dict.fromkeys((Code.SUSPECT_COVARIATE, Code.CODES_OR_AMOUNTS), _OTHER_DATA),
    **dict.fromkeys((Code.ALMOST_A_TRAIT, Code.UNUSED_COVARIATE, Code.DOUBTFUL_SLOPE), _OTHER_DATA),
    **dict.fromkeys((Code.RANK_HELD_DOWN, Code.NO_CONVERGENCE, Code.UNSEEN_FACTOR), _UNSURE_FIT),
    **dict.fromkeys((Code.UNLIKE_CONTROLS, Code.WEIGHTED_BIAS, Code.NO_CONTROLS_ALIKE), _UNLIKE),
    **dict.fromkeys((Code.TOO_FEW_CONTROLS, Code.TOO_FEW_CLUSTERS), _FEW_OTHERS),
    Code.DOUBTFUL_CLUSTERS: _FEW_OTHERS,
}
_ANY_OTHER = "There is a technical problem, which the last section describes."


def in_plain_words(problems: Iterable[Problem], words: Words) -> list[str]:
    """Each once."""
    terms = {**vars(words), "periods": words.periods}
    sentences = [
        _SENTENCES.get(problem.code, _ANY_OTHER).format(**terms) + _where(problem, words)
        for problem in problems
    ]
    return list(dict.fromkeys(sentences))


def _where(problem: Problem, words: Words) -> str:
    ids = None if problem.about is None else problem.about.ids
    if ids is None or ids.is_empty():
        return ""
    names = "; ".join(map(label, ids.head(MOST_EXAMPLES).rows()))
    more = ", among them" if ids.height > MOST_EXAMPLES else ""
    return f" This concerns {words.count_units(ids.height)}{more}: {names}."
