"""The arguments that say how to estimate and which table to give, as types and as records."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from typing import Any, Literal, Protocol, TypeAlias

import polars as pl

from .errors import PanelError

Column: TypeAlias = str | pl.Expr
ColumnList: TypeAlias = Column | Sequence[Column]
Rank: TypeAlias = int | Literal["auto"]
Inference: TypeAlias = Literal["cast", "cast_hc3", "robust"]
Estimator: TypeAlias = Literal["cast", "augmented", "seasonal", "locked"]
HalfLife: TypeAlias = float | Literal["auto"]
Trends: TypeAlias = Literal["auto", "parallel", "proportional"]
Season: TypeAlias = int | Sequence[int] | Literal["auto"]
Missing: TypeAlias = Literal["fill", "drop", "raise", "zero"]
Outliers: TypeAlias = Literal["keep", "drop"]
Exits: TypeAlias = Literal["raise", "follow"]
Per: TypeAlias = Literal["period", "event_time", "exit_time", "cohort", "unit", "overall"]
Scale: TypeAlias = Literal["mean", "weighted_mean", "total", "lift"]
SpendIs: TypeAlias = Literal["extra", "total"]
Restriction: TypeAlias = Literal["magnitude", "smoothness"]
Bounds: TypeAlias = float | Iterable[float] | None


class Cluster(Protocol):
    """A Dask client."""

    def get_executor(self, *, pure: bool) -> Executor: ...


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to estimate. A default here serves a public function that lacks the argument."""

    estimator: str  # a key of the registry
    level: float
    inference: Inference
    season: Season
    missing: Missing
    outliers: Outliers
    rank: Rank = "auto"
    half_life: HalfLife = "auto"
    trends: Trends = "auto"
    anticipation: int = 0
    never_treated: object = None
    logged: bool = False
    exits: Exits = "raise"
    strict: bool = True

    @property
    def seasons(self) -> tuple[int, ...]:
        """Those that were given, the shortest first."""
        if self.season == "auto":
            return ()
        given = self.season if isinstance(self.season, Sequence) else [self.season]
        return tuple(sorted({int(season) for season in given} - {0}))

    @property
    def fixed_rank(self) -> int | None:
        return None if self.rank == "auto" else int(self.rank)


@dataclass(frozen=True)
class Request:
    """The arguments that say which table of effects to give."""

    per: Per
    scale: Scale
    cumulative: bool = False
    simultaneous: bool = False
    seed: int = 0
    versus: object = None  # the group of `by` that the others are compared with
    planned: int | None = None  # periods, at each of which the running effect is looked at

    @staticmethod
    def parse(arguments: Mapping[str, Any], options: Options) -> "Request":
        """From a public function's arguments by name, as `locals()` gives them on entry."""
        names = {field.name for field in fields(Request)}
        request = Request(**{name: value for name, value in arguments.items() if name in names})
        if request.planned is not None:
            request._check_planned(options)
        return request

    def __post_init__(self) -> None:
        if self.cumulative and self.per not in ("period", "event_time", "exit_time"):
            raise PanelError(
                f'cumulative=True needs rows that have an order in time, which per="{self.per}" '
                'does not have. Use per="period" or "event_time", and use `by` for any other '
                "split."
            )

    def _check_planned(self, options: Options) -> None:
        if not self.cumulative or self.per == "exit_time":
            raise PanelError(
                "`planned` is for looking at the effect so far while a test runs. Pass "
                'cumulative=True and per="period" with it.'
            )
        if self.simultaneous:
            raise PanelError(
                "With `planned`, the intervals already hold together at every look. Leave "
                "`simultaneous` out."
            )
        if options.inference != "robust":
            raise PanelError(
                "`planned` decides whether there was an effect, which the paper's intervals do not "
                'test. Pass estimator="locked", or inference="robust".'
            )


@dataclass(frozen=True, kw_only=True)
class Outlay:
    """The arguments that say what was spent, and what the outcome is worth."""

    spend: float | Column
    spend_is: SpendIs
    value: float


@dataclass(frozen=True, kw_only=True)
class Brief:
    """The arguments that say which test to design."""

    lengths: tuple[int, ...]  # ascending
    arm_sizes: tuple[int, ...]
    n_arms: int
    include: object
    exclude: object
    share: tuple[float, float] | None
    cost: float | None
    budget: float | None
    top: int
    power: float
    seed: int
    progress: bool | None
