"""A public call's arguments, checked against one another and against the frame."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from .._common.errors import PanelError
from .._common.executors import SPAWN, as_executor, forks
from .._common.options import Cluster, Options
from .._common.schema import check_distinct
from .._fitting.registry import check_options, default_inference, lookup
from .._panel.values.columns import Columns, by_name, evaluate
from .._panel.values.frames import to_polars
from .caller import Caller
from .laziness import on_whole_frame

if TYPE_CHECKING:
    from .._fitting.batch import Batch

# The arguments that name columns.
_ROLES = (
    *("unit", "time", "outcome", "treated_from", "treated", "test"),
    *("weights", "covariates", "cluster", "over"),
)


@dataclass(frozen=True, kw_only=True)
class Call:
    frame: pl.DataFrame | pl.LazyFrame
    schema: pl.Schema
    columns: Columns
    options: Options
    caller: Caller
    executor: Executor | None = None  # that fits the groups of `over`

    @staticmethod
    def parse(arguments: Mapping[str, Any], *, lists_failures: bool = False) -> "Call":
        """From a public function's arguments by name, as `locals()` gives them on entry."""
        names = {field.name for field in fields(Options)}
        settings = {name: value for name, value in arguments.items() if name in names}
        settings["inference"] = arguments["inference"] or default_inference(arguments["estimator"])
        options = Options(**settings)
        check_options(options)
        table = to_polars(arguments["frame"])
        schema = table.collect_schema()
        columns = Columns.parse(
            schema, {role: arguments[role] for role in _ROLES if role in arguments}
        )
        _check_together(columns, options)
        if not options.strict and not columns.over and not lists_failures:
            raise PanelError(
                "strict=False skips the groups that cannot be estimated, so it needs `over` to "
                "define the groups. For a single panel, leave `strict` out and catch PanelError "
                "instead."
            )
        return Call(
            frame=table, schema=schema, columns=columns, options=options, caller=Caller.here()
        )

    def on(self, executor: Executor | Cluster | None) -> "Call":
        """With its groups fitted by this executor."""
        executor = as_executor(executor)
        if executor is not None and not self.columns.over:
            raise PanelError(
                "`executor` fits the groups of `over` side by side, so it needs `over`. A single "
                "panel uses every core as it is. To spread one over a cluster, use "
                "`infer_partitioned`."
            )
        if forks(executor):
            raise PanelError(
                f"Polars can hang in a process that was forked, as this pool's are. {SPAWN}"
            )
        return replace(self, executor=executor)

    @contextmanager
    def batch(self, *, quiet: bool = False) -> Iterator["Batch"]:
        """A record of the call's problems, which are then given as warnings unless `quiet`."""
        from .._fitting.batch import Batch

        batch = Batch(self.options.strict, executor=self.executor)
        if quiet:
            yield batch
            return
        try:
            yield batch
        except PanelError:
            self.caller.warn(batch.shared)  # which may name the cause of the error
            raise
        self.caller.warn([*batch.shared, *batch.summary()])

    def table(
        self,
        compute: Callable[[pl.DataFrame, "Batch"], pl.DataFrame],
        fields: Sequence[tuple[str, pl.DataType]],
        *,
        columns_read: Sequence[str] = (),
        quiet: bool = False,
    ) -> pl.DataFrame | pl.LazyFrame:
        """A table of the `over` keys and these `fields`, which is lazy if the frame is.

        `compute` is given the sources under their keys, and the `columns_read`.
        """
        fields = [*((source.name, source.dtype) for source in self.columns.over), *fields]
        check_distinct([name for name, _ in fields])

        def from_sources(data: pl.DataFrame) -> pl.DataFrame:
            with self.batch(quiet=quiet) as batch:
                return compute(data, batch)

        frame = self.frame
        sources = self.columns.sources
        if isinstance(frame, pl.DataFrame):
            data = evaluate(frame, sources).hstack([frame[name] for name in columns_read])
            return from_sources(data)
        others = [by_name(name, self.schema) for name in columns_read]
        data_query = frame.select(*(source.expr for source in sources), *others)
        return on_whole_frame(data_query, from_sources, dict(fields))


def _check_together(columns: Columns, options: Options) -> None:
    if columns.cluster and options.inference != "robust":
        raise PanelError(
            'The paper\'s intervals (inference="cast" or "cast_hc3") assume that units are '
            'independent, so they cannot use clusters. With `cluster`, pass inference="robust", or '
            'estimator="augmented".'
        )
    entry = lookup(options.estimator)
    if columns.cluster and entry.is_locked:
        raise PanelError(
            f"{entry.name_in_prose.capitalize()} learns from the history which units move "
            "together, so it has no use for `cluster`. Leave `cluster` out."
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
