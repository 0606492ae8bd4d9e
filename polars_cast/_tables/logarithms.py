"""Notice an outcome that may be a logarithm, since a share of one is not a lift.

These are hints. They hold a lift back or add a warning, and never choose its formula.
"""

import re

from .._common.errors import Code, Problem
from .._common.options import Options, Scale
from .._panel.values.columns import Source, as_words

# These patterns read a name as lower-case words with a space between them.
_ORDINARY_WORDS = re.compile(
    r"\b(log(ged)? ?(in|on|out|off)s?(count|rate)?|log(s|os?|an|ging|gers?|ic\w*|istic\w*)"
    r"|log ?(book|file)s?|lng|\w+ logged)\b"
)
_LOGARITHM_WORDS = re.compile(
    r"\b(log|ln)\w*"
    r"|^l \w"
    # A bare l begins too many words, such as "leads", so only the customary ones count.
    r"|^l(emp|wage|earn|income|gdp|pop|price|sales)"
)
_OTHER_BASE_WORDS = re.compile(r"\blog(2|10)(?!\d)")
# How Polars prints an expression is not promised. If it changes, only a hint is lost.
_LOGARITHM_CALL = re.compile(r"\.log(1p)?\(")
_OTHER_BASE_CALL = re.compile(r"\.log\(\D*(2|10)(\.0)?[\])]")
_EXPONENTIAL_CALL = re.compile(r"\.exp\(")


def looks_logged(outcome: Source) -> bool:
    if _EXPONENTIAL_CALL.search(str(outcome.expr)):
        return False
    names = outcome.name, outcome.column or outcome.name
    return takes_logarithm(outcome) or any(map(names_logarithm, names))


def takes_logarithm(outcome: Source) -> bool:
    formula = str(outcome.expr)
    return bool(_LOGARITHM_CALL.search(formula)) and not _EXPONENTIAL_CALL.search(formula)


def names_logarithm(name: str) -> bool:
    return bool(_LOGARITHM_WORDS.search(_ORDINARY_WORDS.sub("", as_words(name))))


def logarithm_problems(outcome: Source, options: Options, scale: Scale) -> list[Problem]:
    """For a table on this scale, where `logged` and the outcome seem to disagree."""
    if scale != "lift":
        return []
    if options.logged and _looks_in_another_base(outcome):
        message = (
            f"{outcome} looks like a logarithm to base 2 or 10, but logged=True treats it as a "
            "natural logarithm, which makes the lift wrong. Multiply the outcome by the natural "
            "logarithm of its base, or take .log() of the original values."
        )
        return [Problem(Code.LOGARITHM, message, topic="lift in another base")]
    if not options.logged and looks_logged(outcome):
        message = (
            f"{outcome} looks like a logarithm, and this lift is a share of that logarithm, not of "
            "what was measured. If it is a natural logarithm, pass logged=True: the lift is then "
            "exp(mean effect) − 1. If it is not a logarithm, rename it."
        )
        return [Problem(Code.LOGARITHM, message)]
    return []


def _looks_in_another_base(outcome: Source) -> bool:
    """Only of an outcome that has not been rescaled since."""
    formula = str(outcome.expr)
    if "*" in formula or "/" in formula.rpartition(".log(")[2]:
        return False
    if _OTHER_BASE_CALL.search(formula):
        return True
    names = outcome.name, outcome.column or outcome.name
    return any(_OTHER_BASE_WORDS.search(as_words(name)) for name in names)
