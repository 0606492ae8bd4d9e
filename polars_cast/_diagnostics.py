"""Tables that describe a fit: its units, its cohorts and its rank."""

import numpy as np
import polars as pl

from ._core.arrays import Floats, Ints
from ._core.quality import cohort_quality, singular_values
from ._core.rank import choose_rank
from ._panel.roster import Status
from ._study import Study

_RANKS_SHOWN = 10


def cohort_labels(study: Study, adoption: Ints) -> pl.Series:
    """The first treated period; null for never."""
    return study.panel.periods.extend_constant(None, 1).gather(adoption).alias("cohort")


def diagnostics(study: Study) -> pl.DataFrame:
    panel, model = study.panel, study.estimate.model
    quality, n_periods = cohort_quality(study.estimate), len(panel.periods)
    adoptions, rows = np.unique(panel.roster.adoption), []
    for adoption in adoptions:
        statuses = np.bincount(
            study.status[panel.roster.adoption == adoption], minlength=len(Status)
        )
        start = (
            n_periods if adoption == n_periods else max(adoption - study.options.anticipation, 0)
        )
        used = int(statuses[Status.USED] + statuses[Status.FILLED])
        reasons = [
            f"{statuses[status]:,} {status.label}"
            for status in Status
            if status > Status.FILLED and statuses[status]
        ]
        j = np.flatnonzero(model.factors.starts == start)  # empty if it has no rectangle
        estimated = int(model.estimable[j].sum())
        if used and (lost := n_periods - start - estimated):
            few = np.count_nonzero(model.controls[start:] <= model.factors.rank)
            reasons += [f"too few controls in {few} of its periods"] if few else []
            reasons += [f"a factor is missing in {lost - few} of its periods"] if lost > few else []
        controls = model.controls[start:] if start < n_periods else None
        rows.append(
            {
                "units": int(statuses.sum()),
                "units_used": used,
                "pre_periods": int(start),
                "periods_estimated": estimated,
                "controls": None if controls is None else controls[0],
                "fewest_controls": None if controls is None else controls.min(),
                **{name: values[j[0]] if len(j) else None for name, values in quality.items()},
                "left_out": "; ".join(reasons) or None,
            }
        )
    types = {"left_out": pl.String} | dict.fromkeys(quality, pl.Float64)
    table = pl.DataFrame(rows, {name: types.get(name, pl.Int64) for name in rows[0]})
    return table.fill_nan(None).insert_column(0, cohort_labels(study, adoptions))


def spectrum(study: Study) -> pl.DataFrame:
    estimate = study.estimate
    values, errors = singular_values(estimate), estimate.forecast_errors
    if errors is None:
        errors = choose_rank(estimate.sketch)[1]
    ranks = np.arange(max(len(errors), estimate.rank, min(len(values), _RANKS_SHOWN))) + 1

    def padded(column: Floats) -> Floats:
        return np.concatenate([column, np.full(len(ranks), np.nan)])[: len(ranks)]

    columns = {
        "rank": ranks,
        "singular_value": padded(values),
        "forecast_error": padded(np.sqrt(errors)),
        "chosen": ranks == estimate.rank,
    }
    return pl.DataFrame(columns, nan_to_null=True)
