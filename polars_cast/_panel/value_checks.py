"""Refuse outcomes, weights and covariates that cannot be used, and name their rows."""

import numpy as np

from .._common.errors import Code, PanelError
from .._core.blocks.arrays import Bools, Floats, Ints
from .layout import Layout
from .values.columns import Source

# Within these, no product of squares overflows or underflows.
_LARGEST = 1e60
_SMALLEST = 1e-60


def check_values(layout: Layout, n_pre: Ints) -> None:
    """Check every column of numbers. `n_pre` is (N,)."""
    columns = layout.columns
    rows = layout.rows
    _check_magnitude(layout, columns.outcome, rows.outcome)
    if columns.weights is not None and rows.weight is not None:
        negative = rows.weight < 0
        _refuse(layout, columns.weights, negative, "is negative", "Weights must be 0 or more.")
        check_weights(layout, n_pre, columns.weights, rows.weight)
    for source, values in zip(columns.covariates, rows.covariates, strict=True):
        _check_covariate(layout, n_pre, source, values)


def check_weights(layout: Layout, n_pre: Ints, source: Source, weights: Floats) -> None:
    """Every row that counts in an effect needs a weight, which may have either sign."""
    _check_magnitude(layout, source, weights)
    is_null = np.isnan(weights)
    if not is_null.any():
        return
    zero = "0" if source.holds_text else 0
    zeroed = f"{source.without_blanks('[0-9]')}.fill_null({zero!r})"
    cure = (
        "Give each treated row a weight. To give these rows a weight of 0, which leaves them out "
        f"of weighted effects, pass weights={zeroed}."
    )
    rows = layout.rows
    row_n_pre = n_pre[rows.units.codes]
    is_counted = (rows.period >= row_n_pre) & (row_n_pre > 0) & ~np.isnan(rows.outcome)
    _refuse(layout, source, is_null & is_counted, "is null", cure)


def _check_covariate(layout: Layout, n_pre: Ints, source: Source, values: Floats) -> None:
    _check_magnitude(layout, source, values)
    is_null = np.isnan(values)
    if not is_null.any():
        return
    columns = layout.columns
    rows = layout.rows
    is_null &= ~np.isnan(rows.outcome)
    is_null &= n_pre[rows.units.codes] > 0
    given = source.without_blanks(r"\S")
    unit_names = [key.name for key in (*columns.over, *columns.unit)]
    cure = (
        f"To leave such cells out, make {columns.outcome} null there. If the covariate is constant "
        "within each unit and some rows merely omit it, pass "
        f"{given}.drop_nulls().first().over({unit_names})."
    )
    _refuse(layout, source, is_null, "is null", cure)


def _check_magnitude(layout: Layout, source: Source, values: Floats) -> None:
    largest = max(np.fmax.reduce(values), -np.fmin.reduce(values))
    if largest > _LARGEST:
        cure = (
            "Correct those values, or make them null. Infinite values often come from taking the "
            "log of 0 or from dividing by 0."
        )
        _refuse(layout, source, np.isinf(values), "is infinite", cure)
        too_large = np.abs(values) > _LARGEST
        _refuse(layout, source, too_large, f"is beyond ±{_LARGEST}", "Rescale it.")
    if 0 < largest < _SMALLEST:
        raise PanelError(
            f"{source} has no value beyond ±{_SMALLEST}, so its values are too small to compute "
            "with. Rescale it.",
            Code.UNUSABLE_VALUES,
        )


def _refuse(layout: Layout, source: Source, faulty: Bools, problem: str, cure: str) -> None:
    """Raise if any row is `faulty`."""
    if faulty.any():
        where = layout.name_rows(faulty)
        raise PanelError(f"{source} {problem} on {where}. {cure}", Code.UNUSABLE_VALUES, where)
