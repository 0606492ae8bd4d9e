"""Run the estimator that the options name, and say why if it can estimate nothing."""

from .._common.errors import PanelError, counted, or_lower_rank
from .._common.options import Options
from .._core.blocks.arrays import MOST_NUMBERS
from .._core.blocks.block import Blocks
from .._core.estimate import Estimate, UnfittableError
from .._core.estimators.augmented.method import Augmented, Settings
from .._core.estimators.cast.method import Cast
from .._panel.values.columns import Columns

_LEVEL_SHARES = {"auto": None, "parallel": 0.0, "proportional": 1.0}


def run_estimator(blocks: Blocks, options: Options, *, gaps: bool) -> Estimate:
    if not options.augmented:
        return Cast.of(blocks, options.fixed_rank, options.mode, gaps=gaps)
    half_life = None if options.half_life == "auto" else float(options.half_life)
    settings = Settings(options.fixed_rank, half_life, _LEVEL_SHARES[options.trends])
    return Augmented.of(blocks, settings, gaps=gaps)


def estimate_or_explain(
    blocks: Blocks, columns: Columns, options: Options, *, treated: bool, gaps: bool
) -> Estimate:
    treatment = columns.treatment
    if not treated:
        raise PanelError(
            f"No unit is treated: {treatment} marks no treatment within the periods of "
            f"{columns.time}. Check that it is the right column, and on the same scale as time."
        )
    try:
        return run_estimator(blocks, options, gaps=gaps)
    except UnfittableError as error:
        cause, rank = error.cause, error.rank
    lower = "" if options.augmented else or_lower_rank(rank)
    dropped = ' missing="drop" may have dropped them.' if options.missing == "drop" else ""
    history = f"more observed pre-periods than the rank, {rank}"
    controls = f"more controls than the rank, {rank}"
    if options.augmented:
        history, controls = "an observed pre-period", f"{rank + 1} controls or more"
    elif cause == "history":
        lower += ' With estimator="augmented", one pre-period is enough.'
    reason = {
        "history": f"no treated unit has {history}.{dropped} "
        f"Check {treatment} and {columns.outcome}; a 0/1 flag goes in `treated`.{lower}",
        "controls": f"no treated period has {controls}.{dropped} The "
        f"method needs units that adopt later or never: check {treatment} and its code for never "
        f"treated.{lower}",
        "singular": unseen(columns, rank, options),
        "size": f"cohorts × periods × rank² is over the limit of {MOST_NUMBERS:,}. Use "
        f"coarser periods, or round {treatment} to fewer dates.{lower}",
    }[cause]
    raise PanelError(f"Nothing can be estimated: {reason}")


def too_few(things: str, limit: int, options: Options) -> str:
    if not options.augmented:
        return f"no more {things} than the rank, {limit},"
    return f"fewer than {limit + 1} {things}" if limit else f"no {things}"


def unseen(columns: Columns, rank: int, options: Options) -> str:
    if options.augmented:
        return f"too few controls have {columns.outcome} both there and before adoption."
    return (
        f"the controls, or the pre-periods, do not show all {counted(rank, 'factor')} of "
        f"{columns.outcome}. Check that it varies there, and that enough controls are observed "
        f"both before and after adoption.{or_lower_rank(rank)}"
    )
