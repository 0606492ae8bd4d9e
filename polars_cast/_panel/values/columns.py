"""Which columns play which part, settled from the schema alone."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import polars as pl

from ..._common.errors import PanelError, show
from ..._common.options import Column, ColumnList

_MOST_NAMES_SHOWN = 10


@dataclass(frozen=True, eq=False)
class Source:
    """A column or expression of the user's."""

    role: str  # the argument that gave it
    name: str  # what the user calls it
    key: str  # what we call it, which no other source shares
    expr: pl.Expr
    plain: bool  # whether it is a column as it stands
    dtype: pl.DataType

    @staticmethod
    def parse(role: str, column: Column, schema: pl.Schema, number: int = 0) -> "Source":
        key = f"__cast_{role}_{number}"
        if not isinstance(column, str | pl.Expr):
            raise PanelError(f"`{role}` must be a column name or an expression; got {column!r}.")
        if isinstance(column, str):
            _check_known(role, column, schema)
            name = column
            dtype = schema[column]
            expr = by_name(column, schema)
        else:
            name, dtype = _output(role, column, schema)
            expr = column
        if dtype == pl.Object:
            raise PanelError(f"`{role}` column {name!r} holds Python objects. Convert it to text.")
        return Source(
            role=role,
            name=name,
            key=key,
            expr=expr.alias(key),
            plain=isinstance(column, str),
            dtype=dtype,
        )

    @staticmethod
    def several(role: str, columns: ColumnList | None, schema: pl.Schema) -> tuple["Source", ...]:
        return tuple(
            Source.parse(role, column, schema, number)
            for number, column in enumerate(listed(columns))
        )

    def __str__(self) -> str:
        return f"`{self.role}` {'column' if self.plain else 'expression'} {self.name!r}"

    @property
    def column(self) -> str | None:
        """The frame's column, if it is no more than that."""
        if self.plain:
            return self.name
        bare = self.expr.meta.undo_aliases()
        return bare.meta.output_name() if bare.meta.is_column() else None

    @property
    def stored(self) -> str:
        """Its name in a frame to which the expressions have been added."""
        return self.name if self.plain else self.key

    @property
    def code(self) -> str:
        """How a suggested cure refers to it."""
        return f"pl.col({self.name!r})" if self.plain else "(your expression)"

    @property
    def text(self) -> str:
        """Like `code`, for a cure that works on text."""
        return self.code if self.dtype == pl.String else f"{self.code}.cast(pl.String)"

    @property
    def holds_text(self) -> bool:
        return isinstance(self.dtype, pl.String | pl.Categorical | pl.Enum)

    def without_blanks(self, filled: str) -> str:
        """Like `code`, with null for NaN, and for text that does not match the regex `filled`."""
        if self.holds_text:
            return f"pl.when({self.text}.str.contains(r'{filled}')).then({self.text})"
        return f"{self.code}.fill_nan(None)" if self.dtype.is_float() else self.code


@dataclass(frozen=True)
class Columns:
    """The sources of one call, by role."""

    unit: tuple[Source, ...]
    time: Source
    outcome: Source
    treatment: Source  # its role is "treated_from", "treated" or, for a plan, "test"
    weights: Source | None
    covariates: tuple[Source, ...]
    cluster: tuple[Source, ...]
    over: tuple[Source, ...]

    @staticmethod
    def parse(schema: pl.Schema, given: Mapping[str, Any]) -> "Columns":
        """`given` maps each role to its column or columns. A role that a call lacks is absent."""
        treatment_role = _treatment_role(given)
        unit = Source.several("unit", given["unit"], schema)
        if not unit:
            raise PanelError("`unit` must name at least one column.")
        time = Source.parse("time", given["time"], schema)
        _check_one_outcome(given["outcome"])
        outcome = Source.parse("outcome", given["outcome"], schema)
        treatment = Source.parse(treatment_role, given[treatment_role], schema)
        weights = None
        if given.get("weights") is not None:
            weights = Source.parse("weights", given["weights"], schema)
        columns = Columns(
            unit=unit,
            time=time,
            outcome=outcome,
            treatment=treatment,
            weights=weights,
            covariates=Source.several("covariates", given.get("covariates"), schema),
            cluster=Source.several("cluster", given.get("cluster"), schema),
            over=Source.several("over", given.get("over"), schema),
        )
        _check_covariates(columns)
        return columns

    @property
    def sources(self) -> list[Source]:
        sources = [self.time, self.outcome, self.treatment]
        if self.weights is not None:
            sources.append(self.weights)
        return [*sources, *self.unit, *self.covariates, *self.cluster, *self.over]

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    @property
    def unit_label(self) -> str:
        return show(tuple(source.name for source in self.unit))


def listed(columns: ColumnList | None) -> Sequence[Column]:
    """An argument that takes no column, one or several, as a sequence."""
    if columns is None:
        return ()
    if isinstance(columns, str) or not isinstance(columns, Sequence):
        return [columns]
    return columns


def _treatment_role(given: Mapping[str, Any]) -> str:
    roles = [role for role in ("treated_from", "treated") if given.get(role) is not None]
    if "test" in given:
        roles.append("test")
    if len(roles) != 1:
        raise PanelError(
            "Give exactly one of `treated_from` (each unit's first treated period) "
            "and `treated` (a true/false or 0/1 column)."
        )
    return roles[0]


def _check_one_outcome(outcome: object) -> None:
    if isinstance(outcome, list | tuple):
        names = list(outcome) if all(isinstance(name, str) for name in outcome) else "[...]"
        raise PanelError(
            "`outcome` takes one column, and got a list. For several outcomes, stack them with "
            f"frame.unpivot({names}, index=[...]), with the other columns as the index. Then pass "
            'outcome="value" and over="variable" to `infer` or `effects`, which then fits each '
            "outcome separately."
        )


def _check_covariates(columns: Columns) -> None:
    in_model = [columns.time, columns.outcome, columns.treatment]
    if len(columns.unit) == 1:  # one part of a longer id, such as the state, can be a covariate
        in_model.extend(columns.unit)
    for covariate in columns.covariates:
        for other in in_model:
            if _are_the_same(covariate, other):
                raise PanelError(
                    f"{covariate} is also `{other.role}`, which the model already uses. Leave it "
                    "out of `covariates`."
                )


def _are_the_same(first: Source, second: Source) -> bool:
    first_expr = first.expr.meta.undo_aliases()
    second_expr = second.expr.meta.undo_aliases()
    if first_expr.meta.eq(second_expr):
        return True
    return first.column is not None and first.column == second.column


def by_name(name: str, schema: pl.Schema) -> pl.Expr:
    """By position, because pl.col reads "*" and "^…$" as patterns."""
    return pl.nth(schema.names().index(name))


def evaluate(frame: pl.DataFrame, sources: Sequence[Source]) -> pl.DataFrame:
    """The sources' values under their keys, one for each row of the frame."""
    return pl.DataFrame([_evaluate_one(frame, source) for source in sources])


def _evaluate_one(frame: pl.DataFrame, source: Source) -> pl.Series:
    if not source.plain:
        try:
            frame = frame.with_columns(source.expr)
        except pl.exceptions.ShapeError:
            raise PanelError(f"{source} must give one value for each row of the frame.") from None
    return frame.get_column(source.stored).alias(source.key)


def pick(frame: pl.DataFrame, sources: Sequence[Source]) -> pl.DataFrame:
    """Like `evaluate`, from a frame to which the expressions have been added."""
    return pl.DataFrame([frame.get_column(source.stored).alias(source.key) for source in sources])


def _output(role: str, expr: pl.Expr, schema: pl.Schema) -> tuple[str, pl.DataType]:
    """The name and type of the one column that `expr` gives."""
    try:
        outputs = pl.LazyFrame(schema=schema).select(expr).collect_schema()
    except pl.exceptions.PolarsError as error:
        for name in expr.meta.root_names():
            _check_known(role, name, schema)
        raise PanelError(f"The expression for `{role}` is not valid here: {error}") from error
    if len(outputs) != 1:
        raise PanelError(f"The expression for `{role}` must give one column, not {len(outputs)}.")
    return next(iter(outputs.items()))


def _check_known(role: str, name: str, schema: pl.Schema) -> None:
    if name not in schema:
        hint = _hint_for_unknown(name, schema.names())
        raise PanelError(f"`{role}` column {name!r} is not in the frame. {hint}")


def _hint_for_unknown(name: str, names: list[str]) -> str:
    """The likeliest reason that a frame with these `names` lacks this one."""
    if len(names) == 1:
        return (
            f"The frame's only column is {show(names[0])}: if it was read from a file, "
            "check the reader's `separator`, `encoding` and `skip_rows`."
        )
    garbled = [known for known in names if "\0" in known or "\r" in known]
    if garbled:
        example = show(garbled[0])
        return f"There is a column {example}: check the reader's `encoding` and `eol_char`."
    by_folded = {known.strip().casefold(): known for known in names}
    nearest = get_close_matches(name.strip().casefold(), by_folded, n=3, cutoff=0.5)
    if nearest:
        suggestions = " or ".join(show(by_folded[match]) for match in nearest)
        return f"Did you mean {suggestions}?"
    shown = ", ".join(map(show, names[:_MOST_NAMES_SHOWN]))
    if len(names) > _MOST_NAMES_SHOWN:
        shown += ", …"
    return (
        f"The columns are {shown or 'none'}. If those are not the file's header, "
        "check the reader's `skip_rows` and `encoding`."
    )


def as_words(name: str) -> str:
    """A column's name, to be searched for hints: "logSales_2020" reads "log sales 2020"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name).strip().lower()
