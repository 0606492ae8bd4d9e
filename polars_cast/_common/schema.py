"""The names of the columns that results have."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from .errors import Offenders, PanelError, show


def _with_interval(name: str) -> tuple[str, ...]:
    return name, f"{name}_se", f"{name}_lower", f"{name}_upper"


CELL_PARTS = "counterfactual", "ite", "ite_se"
CELL_COLUMNS = (
    "counterfactual",
    "counterfactual_lower",
    "counterfactual_upper",
    *_with_interval("ite"),
)
PERIOD_COLUMNS = (*_with_interval("atet"), *_with_interval("population_effect"))
PERIOD_PARTS = (*PERIOD_COLUMNS, "critical")
ADDED_COLUMNS = (*CELL_COLUMNS, *PERIOD_COLUMNS)
STATISTICS = {"n_cells": pl.Int64()} | dict.fromkeys(
    ("effect", "se", "lower", "upper", "p_value"), pl.Float64()
)
AUDIT_COLUMNS: dict[str, pl.DataType] = {
    **dict.fromkeys(("estimator", "settings"), pl.String()),
    **dict.fromkeys(("n_treated", "n_controls"), pl.Int64()),
    "df": pl.Float64(),
    "problems": pl.List(pl.String),
    "version": pl.String(),
}
POWER_FIGURES = "se", "mde", "mde_lift", "mde_lift_lower", "mde_lift_upper"
# What a lazy `infer` keeps of its fit: one row of lists, by input row, treated cell and period.
LAZY_SCHEMA = {
    **dict.fromkeys(("slot", "stamp"), pl.List(pl.UInt32)),
    "row": pl.List(pl.Int64),
    **dict.fromkeys((*CELL_PARTS, *PERIOD_PARTS), pl.List(pl.Float64)),
}


def problem_columns(period_type: pl.DataType) -> dict[str, pl.DataType]:
    text = pl.String()
    return {"code": text, "severity": text, "unit": text, "period": period_type, "message": text}


def backtest_columns(period_type: pl.DataType) -> dict[str, pl.DataType]:
    dates = {"start": period_type, "end": period_type, "when": pl.String()}
    return {**dates, **STATISTICS, "joint_p_value": pl.Float64()}


def cell_columns(*, counterfactual: Any, ite: Any, ite_se: Any, critical: Any) -> dict[str, Any]:
    """CELL_COLUMNS from CELL_PARTS and the period's critical value, as arrays or as expressions."""
    margin = critical * ite_se
    return {
        "counterfactual": counterfactual,
        "counterfactual_lower": counterfactual - margin,
        "counterfactual_upper": counterfactual + margin,
        "ite": ite,
        "ite_se": ite_se + 0 * ite,  # a cell with no outcome has no effect, and no error of one
        "ite_lower": ite - margin,
        "ite_upper": ite + margin,
    }


def added_names(schema: pl.Schema, prefix: str, added: Sequence[str] = ADDED_COLUMNS) -> list[str]:
    names = [prefix + name for name in added]
    taken = [name for name in names if name in schema]
    if taken:
        columns = Offenders.from_names("column", len(taken), map(show, taken))
        raise PanelError(
            f"The frame already has {columns} that the result would add. "
            'Rename them, or pass a `prefix` such as prefix="cast_".'
        )
    return names


def check_distinct(names: Sequence[str]) -> None:
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise PanelError(
            f"The table would have two columns named {show(repeated[0])}. Give your own column "
            f"another name, as in pl.col({show(repeated[0])}).alias(...)."
        )


def side_by_side(columns: Sequence[pl.Series]) -> pl.DataFrame:
    check_distinct([column.name for column in columns])
    # By name, since from a list Polars would rename a column whose name is empty.
    return pl.DataFrame({column.name: column for column in columns})
