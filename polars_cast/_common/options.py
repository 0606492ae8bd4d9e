"""The arguments that say how to estimate and which table to give, as types and as records."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Literal, Protocol, TypeAlias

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

    def __post_init__(self) -> None:
        if self.cumulative and self.per not in ("period", "event_time", "exit_time"):
            raise PanelError(
                f'cumulative=True needs rows that have an order in time, which per="{self.per}" '
                'does not have. Use per="period" or "event_time", and use `by` for any other '
                "split."
            )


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
