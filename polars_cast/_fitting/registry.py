"""The estimators, and all that the layers above may know of each.

Nothing else asks which estimator it has. This module loads without NumPy, because a lazy query
checks its options long before it fits anything. So each `fit` imports its estimator when called.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Protocol

from .._common.errors import PanelError, counted, or_lower_rank, show
from .._common.options import Inference, Options

if TYPE_CHECKING:
    from .._core.blocks.block import Blocks, Contents
    from .._core.estimate import Estimate

# The options that only some estimators take. Left alone, each is "auto".
SETTINGS = "rank", "half_life", "trends", "season"
_FEW_CONTROLS = 5


class Limits(Protocol):
    """What an estimator needs, in the words of a message. A count must be above `limit`."""

    def too_few(self, things: str, limit: int) -> str:
        """Completes "The unit has …"."""

    def enough(self, things: str, limit: int) -> str:
        """Completes "No unit has …"."""

    def singular(self, outcome: str, rank: int) -> str:
        """A sentence on why a period with enough controls has no effects."""

    def cure(self, limit: int) -> str:
        """A further sentence, with a space before it, on how to need less; or nothing."""


@dataclass(frozen=True, kw_only=True)
class Entry:
    title: str  # of a display
    name_in_prose: str
    fit: "Callable[[Blocks, Contents, Options], Estimate]"
    settings: tuple[str, ...]  # those of SETTINGS that it takes
    inference_modes: tuple[Inference, ...]  # the first is the default
    takes_traits: bool
    lowest_rank: int
    rank_is_ceiling: bool  # whether a given rank is only the most that it may use
    # Whether placebos and calibration keep the rank of the fit, or choose it anew.
    checks_keep_rank: bool
    limits: Limits
    # From the options and the rank in use, the labelled variants that `robustness` tries.
    variants: Callable[[Options, int], Iterator[tuple[str, Options]]]
    # If it allows for a cycle: the one given, or else any that the panel clearly has, or else 0.
    find_season: "Callable[[Blocks, Contents, Options], int] | None" = None
    # Whether it promises that later periods change no earlier result. It then takes several
    # seasons, and no clusters.
    is_locked: bool = False


class _RankLimits:
    """For an estimator that needs more pre-periods, and more controls, than its rank."""

    def too_few(self, things: str, limit: int) -> str:
        return f"no more {things} than the rank, {limit},"

    def enough(self, things: str, limit: int) -> str:
        return f"more {things} than the rank, {limit}"

    def singular(self, outcome: str, rank: int) -> str:
        return (
            f"the controls, or the pre-periods, do not show all {counted(rank, 'factor')} of "
            f"{outcome}. Check that the outcome varies in those cells, and that enough controls "
            f"are observed both before and after adoption.{or_lower_rank(rank)}"
        )

    def cure(self, limit: int) -> str:
        return or_lower_rank(limit)


class CountLimits:
    """For an estimator whose needs do not depend on the rank."""

    def too_few(self, things: str, limit: int) -> str:
        return f"fewer than {limit + 1} {things}" if limit else f"no {things}"

    def enough(self, things: str, limit: int) -> str:
        return f"{limit + 1} {things} or more" if limit else f"any {things}"

    def singular(self, outcome: str, rank: int) -> str:
        return f"too few controls have {outcome} both in the treated period and before adoption."

    def cure(self, limit: int) -> str:
        return ""


def _fit_cast(blocks: "Blocks", contents: "Contents", options: Options) -> "Estimate":
    from .._core.estimators.cast.method import Cast

    return Cast.fit(blocks, contents, options.fixed_rank, options.inference)


def _fit_augmented(blocks: "Blocks", contents: "Contents", options: Options) -> "Estimate":
    from .._core.estimators.augmented.method import fit_augmented

    return fit_augmented(
        blocks,
        contents,
        rank=options.fixed_rank,
        half_life=None if options.half_life == "auto" else float(options.half_life),
        baseline_slope_shrinkage={"parallel": 0.0, "proportional": 1.0}.get(options.trends),
    )


def _fit_seasonal(blocks: "Blocks", contents: "Contents", options: Options) -> "Estimate":
    from .._core.estimators.seasonal.method import fit_seasonal

    season = _given_season(contents, options)
    return fit_seasonal(
        blocks, contents, rank=options.fixed_rank, season=season, logged=options.logged
    )


def _fit_locked(blocks: "Blocks", contents: "Contents", options: Options) -> "Estimate":
    from .._core.estimators.locked.method import fit_locked

    seasons = None
    if options.season != "auto":
        # In positions on the calendar: a week of 5 periods has 7 if there are no weekends.
        with_closed_times = {n_open: length for length, n_open in contents.spacing.closed.items()}
        seasons = tuple(with_closed_times.get(each, each) for each in options.seasons)
    return fit_locked(blocks, contents, seasons=seasons, logged=options.logged)


def _find_season(blocks: "Blocks", contents: "Contents", options: Options) -> int:
    from .._core.estimators.seasonal.method import clear_season

    given = _given_season(contents, options)
    return clear_season(blocks, contents, logged=options.logged) if given is None else given


def _given_season(contents: "Contents", options: Options) -> int | None:
    """In the panel's own periods: a week of 7 days has 5 if there are no weekends."""
    if options.season == "auto":
        return None
    shortest = min(options.seasons, default=0)
    return contents.spacing.closed.get(shortest, shortest)


def _cast_variants(options: Options, rank: int) -> Iterator[tuple[str, Options]]:
    yield "the other estimator", with_estimator(options, "augmented")
    yield 'estimator="seasonal"', with_estimator(options, "seasonal")
    for other in (rank - 1, rank + 1, rank + 2):
        if other >= 1:
            yield f"rank={other}", replace(options, rank=other)


def _augmented_variants(options: Options, rank: int) -> Iterator[tuple[str, Options]]:
    yield "the other estimator", with_estimator(options, "cast")
    yield 'estimator="seasonal"', with_estimator(options, "seasonal")
    yield from _other_ceilings(options, rank)
    for trends in ("parallel", "proportional"):
        if trends != options.trends:
            yield f'trends="{trends}"', replace(options, trends=trends)


def _seasonal_variants(options: Options, rank: int) -> Iterator[tuple[str, Options]]:
    for estimator in ("cast", "augmented"):
        yield f'estimator="{estimator}"', with_estimator(options, estimator)
    yield from _other_ceilings(options, rank)
    yield from _other_seasons(options)


def _locked_variants(options: Options, rank: int) -> Iterator[tuple[str, Options]]:
    for estimator in ("augmented", "seasonal"):
        yield f'estimator="{estimator}"', with_estimator(options, estimator)
    yield from _other_seasons(options)


def _other_seasons(options: Options) -> Iterator[tuple[str, Options]]:
    if options.season != 0:
        yield "season=0", replace(options, season=0)
    if options.season != "auto":
        yield 'season="auto"', replace(options, season="auto")


def _other_ceilings(options: Options, rank: int) -> Iterator[tuple[str, Options]]:
    """The rank is only a ceiling, so a higher one than was wanted changes nothing."""
    for lower in sorted({0, rank // 2, rank - 1} - {rank, -1}):
        yield f"rank={lower}", replace(options, rank=lower)
    if options.rank == rank:
        yield 'rank="auto"', replace(options, rank="auto")


ESTIMATORS: dict[str, Entry] = {
    "cast": Entry(
        title="CAST",
        name_in_prose="the paper's estimator",
        fit=_fit_cast,
        settings=("rank",),
        inference_modes=("cast", "cast_hc3", "robust"),
        takes_traits=False,
        lowest_rank=1,
        rank_is_ceiling=False,
        checks_keep_rank=True,
        limits=_RankLimits(),
        variants=_cast_variants,
    ),
    "augmented": Entry(
        title="Augmented CAST",
        name_in_prose="the augmented estimator",
        fit=_fit_augmented,
        settings=("rank", "half_life", "trends"),
        inference_modes=("robust",),
        takes_traits=True,
        lowest_rank=0,
        rank_is_ceiling=True,
        checks_keep_rank=False,
        limits=CountLimits(),
        variants=_augmented_variants,
    ),
    "seasonal": Entry(
        title="Seasonal CAST",
        name_in_prose="the seasonal estimator",
        fit=_fit_seasonal,
        settings=("rank", "season"),
        inference_modes=("robust",),
        takes_traits=True,
        lowest_rank=0,
        rank_is_ceiling=True,
        checks_keep_rank=False,
        limits=CountLimits(),
        variants=_seasonal_variants,
        find_season=_find_season,
    ),
    "locked": Entry(
        title="Locked CAST",
        name_in_prose="the locked estimator",
        fit=_fit_locked,
        settings=("season",),
        inference_modes=("robust",),
        takes_traits=True,
        lowest_rank=0,
        rank_is_ceiling=True,
        checks_keep_rank=False,
        limits=CountLimits(),
        variants=_locked_variants,
        find_season=_find_season,
        is_locked=True,
    ),
}


def lookup(estimator: str) -> Entry:
    if estimator not in ESTIMATORS:
        listed = ", ".join(f'"{name}"' for name in ESTIMATORS)
        raise PanelError(f"`estimator` must be one of {listed}; got {show(estimator)}.")
    return ESTIMATORS[estimator]


def default_inference(estimator: str) -> Inference:
    return lookup(estimator).inference_modes[0]


def with_estimator(options: Options, estimator: str) -> Options:
    """Under another estimator, with its own choice of settings, and with intervals that test."""
    unset: dict[str, Any] = dict.fromkeys(SETTINGS, "auto")
    return replace(options, estimator=estimator, inference="robust", **unset)


def is_difference_in_differences(options: Options) -> bool:
    """Whether the settings leave the augmented estimator nothing but a baseline and a mean."""
    return options.rank == 0 and options.trends == "parallel"


def suggest(suits: Callable[[Entry], bool]) -> str:
    """The argument that picks the first estimator which suits, for a message's cure."""
    name = next(name for name, entry in ESTIMATORS.items() if suits(entry))
    return f'estimator="{name}"'


def season_allowed_for(blocks: "Blocks", contents: "Contents", options: Options) -> int:
    """The length of the panel's cycle, if the chosen estimator would allow for it; or 0."""
    find_season = lookup(options.estimator).find_season
    return 0 if find_season is None else find_season(blocks, contents, options)


def advice(blocks: "Blocks", estimate: "Estimate", options: Options) -> Iterator[str]:
    """Name any estimator that suits the panel better than the chosen one."""
    entry = lookup(options.estimator)
    predictor = estimate.predictor
    fewest_controls = predictor.n_controls[predictor.estimable.any(axis=0)].min()
    if fewest_controls <= _FEW_CONTROLS and not entry.is_locked:
        yield (
            f"Some periods have only {counted(fewest_controls, 'control')} to measure the errors "
            f"by. {suggest(lambda other: other.is_locked)} learns them from the history too, and "
            "usually gives much narrower intervals on such data."
        )
    if entry.find_season is not None:
        return
    season = season_allowed_for(blocks, estimate.contents, with_estimator(options, "seasonal"))
    if season:
        yield (
            f'The outcome repeats every {season} periods. estimator="seasonal" allows for each '
            "unit's own cycle, and is usually more accurate on such data. So does "
            'estimator="locked", which also never restates a period.'
        )


def check_options(options: Options) -> None:
    """Refuse what the chosen estimator has no meaning for."""
    entry = lookup(options.estimator)
    if options.rank != "auto" and options.rank < entry.lowest_rank:
        raise PanelError(
            f'`rank` must be an integer of at least {entry.lowest_rank} or "auto" for '
            f"{entry.name_in_prose}; got {options.rank}. For no factors, pass "
            f"{suggest(lambda other: other.lowest_rank == 0)}."
        )
    if options.inference not in entry.inference_modes:
        raise PanelError(
            f"inference={show(options.inference)} gives the paper's intervals, which exist only "
            f'for the paper\'s estimator (estimator="cast"). With estimator="{options.estimator}", '
            f'leave `inference` out, and it defaults to "{entry.inference_modes[0]}".'
        )
    for setting in SETTINGS:
        if getattr(options, setting) != "auto" and setting not in entry.settings:
            raise _no_such_setting(entry, setting)
    if isinstance(options.season, list | tuple) and not entry.is_locked:
        raise PanelError(
            f"{entry.name_in_prose.capitalize()} takes one `season`, and not a list. For several, "
            f"pass {suggest(lambda other: other.is_locked)}."
        )
    if entry.is_locked and options.missing == "drop":
        raise PanelError(
            'missing="drop" would leave a unit out of earlier periods as soon as it has a gap, and '
            f"{entry.name_in_prose} never restates a period. Leave `missing` out: a control then "
            "sits out only the periods that it lacks."
        )


def _no_such_setting(entry: Entry, setting: str) -> PanelError:
    taker = suggest(lambda other: setting in other.settings)
    return PanelError(
        f"{entry.name_in_prose.capitalize()} has no `{setting}`. Pass {taker}, or leave "
        f"`{setting}` out."
    )
