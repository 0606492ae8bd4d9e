"""The names of the columns that `infer` adds."""

import polars as pl

from .errors import Offenders, PanelError, show


def _with_interval(name: str) -> tuple[str, ...]:
    return name, f"{name}_se", f"{name}_lower", f"{name}_upper"


CELL_COLUMNS = (
    "counterfactual",
    "counterfactual_lower",
    "counterfactual_upper",
    *_with_interval("ite"),
)
PERIOD_COLUMNS = (*_with_interval("atet"), *_with_interval("population_effect"))


def added_names(schema: pl.Schema, prefix: object) -> list[str]:
    if not isinstance(prefix, str):
        raise PanelError(f"`prefix` must be text; got {show(prefix)}.")
    names = [prefix + name for name in (*CELL_COLUMNS, *PERIOD_COLUMNS)]
    if taken := [name for name in names if name in schema]:
        found = Offenders.of("column", len(taken), map(show, taken))
        raise PanelError(
            f"The frame already has {found} that the result would add. "
            'Rename them, or pass a `prefix` such as prefix="cast_".'
        )
    return names
