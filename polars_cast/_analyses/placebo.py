"""Effects in the periods before adoption, estimated as if treatment had begun then."""

import numpy as np
import polars as pl

from .._common.errors import Code, Findings, PanelError, counted
from .._common.options import ColumnList, Request, Scale
from .._common.schema import side_by_side
from .._fitting.refit import Moved, check_pretended_weights, options_for_checks, try_refit
from .._fitting.registry import lookup
from .._tables.effects import Tabulator
from .placebo_losses import loss_problems


def placebo(tabulator: Tabulator, periods: int, by: ColumnList | None, scale: Scale) -> Findings:
    fitted = tabulator.fitted
    moved = Moved(earlier=periods, hides_treated=True)
    estimate = try_refit(fitted, moved, options_for_checks(fitted))
    if estimate is None:
        cure = lookup(fitted.options.estimator).limits.cure(fitted.estimate.rank)
        raise PanelError(
            f"The placebo test moves adoption {counted(periods, 'period')} earlier, which leaves "
            f"too few pre-periods or controls. Try fewer `periods`.{cure}",
            Code.TOO_LITTLE_HISTORY,
        )
    if scale != "mean":
        check_pretended_weights(fitted, estimate)
    request = Request(per="event_time", scale=scale)
    keys, table = tabulator.table(request, by, joint=True, estimate=estimate)
    totals = table.totals
    if totals.covariance is None or not len(table.position):
        raise PanelError(
            "No treated unit has an outcome just before adoption. Try more `periods`.",
            Code.NO_CELL_TO_COUNT,
        )

    joint = totals.joint_p_value
    event_time, *other_keys = keys
    frame = side_by_side(
        [
            event_time - periods,
            *other_keys,
            *table.statistics.columns(),
            pl.Series("joint_p_value", np.full(len(event_time), joint), nan_to_null=True),
        ]
    )
    return Findings(frame, [*table.problems, *loss_problems(tabulator, estimate)])
