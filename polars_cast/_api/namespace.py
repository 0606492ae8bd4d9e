"""`.cast_panel` on Polars frames. It only forwards to the typed functions."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import polars as pl

from . import charts, design, entry, partitioned, tables


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    # `wraps` gives notebooks the function's own signature and help.
    @wraps(function)
    def method(self: "CastPanel", *args: Any, **kwargs: Any) -> Any:
        return function(self._frame, *args, **kwargs)

    return method


@pl.api.register_dataframe_namespace("cast_panel")
@pl.api.register_lazyframe_namespace("cast_panel")
class CastPanel:
    """The methods of `frame.cast_panel`, which estimate treatment effects from a panel.

    Each method calls the `polars_cast` function of the same name, with this frame as the first
    argument.
    """

    def __init__(self, frame: pl.DataFrame | pl.LazyFrame) -> None:
        self._frame = frame

    infer = _method(entry.infer)
    fit = _method(entry.fit)
    effects = _method(tables.effects)
    problems = _method(tables.problems)
    backtest = _method(tables.backtest)
    design = _method(design.design)
    power = _method(tables.power)
    plot_power = _method(charts.plot_power)
    infer_partitioned = _method(partitioned.infer_partitioned)
    fit_partitioned = _method(partitioned.fit_partitioned)
