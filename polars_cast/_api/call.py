"""A public call's arguments, checked against one another and against the frame."""

from collections.abc import Mapping
from dataclasses import dataclass

import polars as pl

from .._common.errors import Caller, PanelError
from .._common.options import ColumnList, Options
from .._fitting.registry import check_options
from .._panel.values.columns import Columns
from .._panel.values.frames import Frame, to_polars


@dataclass(frozen=True, kw_only=True)
class Call:
    frame: pl.DataFrame | pl.LazyFrame
    schema: pl.Schema
    columns: Columns
    options: Options
    caller: Caller

    @staticmethod
    def parse(frame: Frame, roles: Mapping[str, ColumnList | None], options: Options) -> "Call":
        """`roles` has the arguments that name columns."""
        check_options(options)
        table = to_polars(frame)
        schema = table.collect_schema()
        columns = Columns.parse(schema, roles)
        _check_together(columns, options)
        return Call(
            frame=table, schema=schema, columns=columns, options=options, caller=Caller.here()
        )


def _check_together(columns: Columns, options: Options) -> None:
    if columns.cluster and options.inference != "robust":
        raise PanelError(
            'The paper\'s intervals (inference="cast" or "cast_hc3") assume that units are '
            'independent, so they cannot use clusters. With `cluster`, pass inference="robust", or '
            'estimator="augmented".'
        )
    if options.exits == "follow" and columns.treatment.role != "treated":
        raise PanelError(
            'exits="follow" needs `treated`, a true/false column, because `treated_from` cannot '
            "say when treatment ends."
        )
    if options.logged and options.missing == "zero":
        raise PanelError(
            'missing="zero" would give an absent row a logarithm of 0, which is an amount of 1, '
            "and an amount of 0 has no logarithm. If absent rows are zeros, pass the amount itself "
            'as `outcome`, and leave `logged` out. Otherwise, pass missing="fill".'
        )
    if not options.strict and not columns.over:
        raise PanelError(
            "strict=False skips the groups that cannot be estimated, so it needs `over` to define "
            "the groups. For a single panel, leave `strict` out and catch PanelError instead."
        )
