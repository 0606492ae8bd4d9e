"""Decide whether a launch of 0 is a period, or the usual code for never treated."""

from ..._common.errors import Code, PanelError
from ..values.columns import Columns
from .moments import NEVER, ZERO
from .spellings import Moment


def resolve_zero(
    columns: Columns, periods: list[Moment], launches: list[Moment | None], *, never_is_named: bool
) -> list[Moment | None]:
    """The launches, with NEVER for 0 unless the periods are numbers that start at 0 or below."""
    if ZERO not in launches:
        return launches
    first = periods[0]
    if first == ZERO and not never_is_named:
        raise PanelError(
            f"{columns.treatment} has 0, which is also the first period, so it could mean never "
            "treated or always treated. If 0 means never treated, pass never_treated=0. If 0 means "
            "treated from the first period, name another value as the code for never treated, such "
            "as never_treated=-1.",
            Code.AMBIGUOUS_VALUES,
        )
    means_never = first.kind != "number" or first.value > 0
    meaning = NEVER if means_never else ZERO
    return [meaning if launch == ZERO else launch for launch in launches]


def zero_among_periods(
    columns: Columns, periods: list[Moment], launches: list[Moment | None]
) -> str | None:
    """The warning, if 0 is read as a launch but may have meant never treated."""
    # A column that says "never" in another way does not say it with 0.
    if ZERO not in launches or None in launches or NEVER in launches:
        return None
    if periods[0].kind != "number" or not periods[0].value < 0 <= periods[-1].value:
        return None
    unused = int(periods[0].value) - 1
    while Moment(kind="number", value=unused) in launches:
        unused -= 1
    return (
        f"{columns.treatment} has 0, which lies among the periods of {columns.time}, so 0 is read "
        "as an adoption date. If 0 means never treated, pass never_treated=0. If 0 is an adoption "
        "date, stop this warning by naming another value as the code for never treated, such as "
        f"never_treated={unused}."
    )
