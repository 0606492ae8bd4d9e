"""A fit as one column of a regression table. `maketables` does all the formatting."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._analyses.diagnostics import slopes
from .._analyses.donors import units_with_effects
from .._core.blocks.arrays import ratio
from .._core.blocks.block import Block
from .._core.inference.critical import critical_value
from .._fitting.registry import is_difference_in_differences, lookup
from .._fitting.study import Study
from .._tables.effect_table import EffectTable, overall_effect

if TYPE_CHECKING:
    import pandas as pd

# "N" and "se_type" are the library's own keys. Ours are their own labels, because it takes labels
# from the first model alone, which may be another package's.
STATISTIC_KEYS = (
    "Estimator",
    "N",
    "Units",
    "Treated units",
    "Periods",
    "Weights",
    "Clusters",
    "se_type",
)
_TABLE_LEVEL = 0.95  # the library names its bounds `ci95l` and `ci95u`, whatever the fit's level
_NONE = "none"
_USUAL_OPTIONS = {"anticipation": 0, "missing": "fill", "outliers": "keep"}


class RegressionColumn(NamedTuple):
    coefficients: "pd.DataFrame"
    statistics: dict[str, int | str]  # by STATISTIC_KEYS

    @staticmethod
    def from_study(study: Study) -> "RegressionColumn":
        overall = overall_effect(study.estimate.cells, "weighted_mean", study.options)
        return RegressionColumn(
            coefficients=_coefficients(study, overall), statistics=_statistics(study, overall)
        )


def _coefficients(study: Study, overall: EffectTable) -> "pd.DataFrame":
    """The overall effect, weighted as in the display, and then the covariates' slopes."""
    import pandas as pd  # which `maketables` brings

    effect = overall.statistics
    table = slopes(study).drop_nulls("slope")
    fitted_slopes = study.estimate.adjustment.slopes
    slope_df = np.full(table.height, np.inf if fitted_slopes is None else fitted_slopes.df)

    names = ["Overall effect"] * len(effect.effect) + table["covariate"].to_list()
    estimate = np.append(effect.effect, table["slope"])
    se = np.append(effect.se, table["se"])
    margin = critical_value(_TABLE_LEVEL, np.append(overall.totals.sums.df, slope_df)) * se
    columns = {
        "b": estimate,
        "se": se,
        "t": ratio(estimate, se, otherwise=np.nan),
        "p": np.append(effect.p_value, table["p_value"]),
        "ci95l": estimate - margin,
        "ci95u": estimate + margin,
    }
    return pd.DataFrame(columns, index=pd.Index(names, name="Coefficient"))


def _statistics(study: Study, overall: EffectTable) -> dict[str, int | str]:
    """Counts are of what entered the estimate, and not of what the file holds."""
    estimate = study.estimate
    columns = study.columns
    inference = study.options.inference
    n_untreated_cells = estimate.blocks.map_reduce(_count_observed)
    return {
        "Estimator": _specification(study),
        "N": n_untreated_cells + int(overall.statistics.n_cells.sum()),
        "Units": int(estimate.qr.cohort_sizes[1:].sum()),
        "Treated units": len(estimate.cells.map_reduce(units_with_effects)),
        "Periods": len(study.present),
        "Weights": _NONE if columns.weights is None else columns.weights.name,
        "Clusters": ", ".join(source.name for source in columns.cluster) or _NONE,
        "se_type": inference if inference == "robust" else f"{inference} (not a valid test)",
    }


def _specification(study: Study) -> str:
    """The estimator, with every choice of the user's that no other row of the table shows."""
    options = study.options
    entry = lookup(options.estimator)
    title = entry.title
    settings = [name for name in entry.settings if getattr(options, name) != "auto"]
    if is_difference_in_differences(options):
        title = "Difference-in-differences"
        settings = [name for name in settings if name not in ("rank", "trends")]
    given = [f"{name.replace('_', '-')} {getattr(options, name)}" for name in settings]
    given += [
        f"{name} {getattr(options, name)}"
        for name, usual in _USUAL_OPTIONS.items()
        if getattr(options, name) != usual
    ]
    traits = sorted({term.covariate for term in study.estimate.adjustment.terms.traits})
    given += [f"trait {study.columns.covariates[trait].name}" for trait in traits]
    return f"{title} ({', '.join(given)})" if given else title


def _count_observed(block: Block) -> int:
    return int(block.observed().sum())
