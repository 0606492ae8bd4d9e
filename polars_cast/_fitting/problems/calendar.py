"""Problems with how a panel's periods and launches lie in time."""

from collections.abc import Iterator

from ..._common.errors import Code, Offenders, Problem, counted
from ..._common.options import Options
from ..._core.blocks.arrays import Ints
from ..._core.estimate import Estimate
from ..._panel.input_format import InputFormat
from ..._panel.values.columns import Columns

_LEAST_CYCLES = 2  # one shows a unit's pattern, and it takes a second to tell that from noise


def calendar_problems(
    input_format: InputFormat, present: Ints, options: Options
) -> Iterator[Problem]:
    launches = input_format.calendar.dates_soon_after(present, options.anticipation)
    if launches:
        values = Offenders.from_names("value", len(launches), launches)
        yield Problem(
            Code.LAUNCH_AFTER_END,
            f"{input_format.columns.treatment} has {values} just after the last period. Those "
            "units count as never treated, so `anticipation` does not apply to them. If those "
            "units do react before they adopt, give them an earlier `treated_from` instead. If the "
            "value is a code for never treated, pass it as `never_treated`.",
        )


def season_problems(estimate: Estimate, columns: Columns, options: Options) -> Iterator[Problem]:
    """What is wrong with the history's length, or with a season that the user gave."""
    needed = estimate.flags().history_needed
    if needed is not None:
        n_pre = int(estimate.predictor.cohort_n_pre[0])
        yield Problem(
            Code.SHORT_HISTORY,
            f"The history is too short to learn from: {columns.time} has "
            f"{counted(n_pre, 'period')} before the first launch. The intervals are therefore wide "
            "and rough, and a season that is not well within the history is not used. Give at "
            f"least {needed:,} periods of history.",
        )
    season = estimate.choices().season
    if not season or options.season == "auto" or estimate.choices().seasons is not None:
        return
    if season != options.season:
        yield Problem(
            Code.CLOSED_TIMES,
            f"{columns.time} has only {season} periods in every {options.season} on the calendar, "
            f"so season={options.season} was read as that cycle of {season} periods. Pass "
            f"season={season} to confirm that cycle and stop this warning.",
        )

    predictor = estimate.predictor
    launches = predictor.cohort_n_pre[predictor.estimable.any(axis=1)]
    too_short = launches[launches < _LEAST_CYCLES * season]
    if len(too_short):
        n_units = int(estimate.qr.cohort_sizes[too_short].sum())
        yield Problem(
            Code.SHORT_HISTORY,
            f"The history is too short for season={options.season} in "
            f"{counted(n_units, 'treated unit')}, with as few as "
            f"{counted(int(too_short[0]), 'period')} before adoption. With fewer than two cycles "
            "of history, the estimator learns a unit's own pattern poorly or not at all, so the "
            f"intervals are wider. Give {_LEAST_CYCLES * season:,} periods of history, or pass "
            'season="auto".',
        )

    other = estimate.flags().other_season
    if other is not None:
        yield Problem(
            Code.OTHER_SEASON,
            f"{columns.outcome} repeats every {other} periods, which season={options.season} does "
            f'not fit. Pass season={other}, or season="auto".',
        )
