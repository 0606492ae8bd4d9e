"""Run the estimator that the options name, and say why if it can estimate nothing."""

from numpy.linalg import LinAlgError

from .._common.errors import Code, PanelError, show
from .._common.options import Options
from .._core.blocks.arrays import MOST_NUMBERS
from .._core.blocks.block import Block, Blocks, Contents
from .._core.covariates.terms import Term, TooManyCategoriesError
from .._core.estimate import Estimate, UnfittableError
from .._panel.input_format import InputFormat
from .._panel.values.columns import Columns
from .registry import lookup, suggest

_CODES = {
    "history": Code.TOO_LITTLE_HISTORY,
    "controls": Code.TOO_FEW_CONTROLS,
    "singular": Code.UNSEEN_FACTOR,
    "size": Code.TOO_LARGE_A_PANEL,
    "clusters": Code.TOO_FEW_CLUSTERS,
}
# Of a cohort and a period. Six years of daily launches come near it, and would take many gigabytes.
_MOST_PAIRS = 5_000_000
ADVICE_TO_USE_BY = (
    " Each group of `over` needs treated units and controls of its own. To compare groups that "
    "share their controls, such as the arms of a test, leave their column out of `over`, and pass "
    "it as `by` to `effects`."
)


def run_estimator(
    blocks: Blocks, contents: Contents, input_format: InputFormat, options: Options
) -> Estimate:
    """The estimate, or a `PanelError` in the user's own names."""
    entry = lookup(options.estimator)
    _check_size(blocks, contents, input_format.columns)
    try:
        estimate = entry.fit(blocks, contents, options)
    except MemoryError:
        raise _too_large("there is not enough memory for it", input_format.columns) from None
    except TooManyCategoriesError as error:
        covariate = input_format.covariates[error.covariate]
        raise covariate.too_many(error.categories, error.units) from None
    except UnfittableError as error:
        code = Code.NO_CONTROLS_ALIKE if isinstance(error.cause, Term) else _CODES[error.cause]
        reason = _reason(error, input_format, options)
        raise PanelError(f"Nothing can be estimated: {reason}", code) from None
    except LinAlgError as error:
        raise PanelError(
            f"The arithmetic of the fit broke down ({error}). Check "
            f"{input_format.columns.outcome} and any covariates for extreme values.",
            Code.NUMERICAL_FAILURE,
        ) from None
    traits = estimate.adjustment.terms.traits
    if traits and not entry.takes_traits:
        raise PanelError(
            f"{input_format.columns.covariates[traits[0].covariate]} is constant within each unit, "
            f"and {entry.name_in_prose} cannot use such a covariate (a trait). Pass "
            f"{suggest(lambda other: other.takes_traits)}, or leave the column out of "
            "`covariates`.",
            Code.TRAIT_NOT_ALLOWED,
        )
    return estimate


def _check_size(blocks: Blocks, contents: Contents, columns: Columns) -> None:
    """Every estimator has a regression for each cohort and period."""
    n_periods = len(contents.spacing.positions)
    if n_periods**2 <= _MOST_PAIRS:  # which spares a pass
        return
    n_cohorts = len(set(blocks.map_reduce(_launches)))
    if n_cohorts * n_periods > _MOST_PAIRS:
        reason = (
            f"{n_cohorts:,} cohorts × {n_periods:,} periods is over the limit of {_MOST_PAIRS:,}"
        )
        raise _too_large(reason, columns)


def _launches(block: Block) -> list[int]:
    return [n_pre for n_pre in set(block.n_pre.tolist()) if 0 < n_pre < len(block.outcome)]


def _too_large(reason: str, columns: Columns) -> PanelError:
    return PanelError(
        f"The fit is too large: {reason}. Use coarser periods, or round {columns.treatment} to "
        "fewer dates. If the panel has very many units, use `infer_partitioned`.",
        Code.TOO_LARGE_A_PANEL,
    )


def no_treated_unit(columns: Columns) -> PanelError:
    return PanelError(
        f"No unit is treated: {columns.treatment} marks no treatment within the periods of "
        f"{columns.time}. Check that it is the right column, and that any adoption dates in it are "
        f"on the same scale as the periods.{_advice_under_over(columns)}",
        Code.NO_TREATED_UNIT,
    )


def no_history_in_group(error: PanelError, columns: Columns) -> PanelError:
    """A column that is filled only on treated rows makes groups with no untreated row at all."""
    return PanelError(f"{error}{_advice_under_over(columns)}", error.problem.code)


def _advice_under_over(columns: Columns) -> str:
    is_plan = columns.treatment.role == "test"  # which has no `by`
    return ADVICE_TO_USE_BY if columns.over and not is_plan else ""


def _reason(error: UnfittableError, input_format: InputFormat, options: Options) -> str:
    columns = input_format.columns
    limits = lookup(options.estimator).limits
    cure = limits.cure(error.rank)
    dropped = ' missing="drop" may have dropped them.' if options.missing == "drop" else ""
    match error.cause:
        case Term():
            return unmatched_trait(error.cause, input_format)
        case "clusters":
            return one_cluster(columns)
        case "singular":
            return limits.singular(str(columns.outcome), error.rank)
        case "history":
            if error.rank:
                lenient = suggest(lambda other: other.lowest_rank == 0)
                cure += f" With {lenient}, one pre-period is enough."
            return (
                "no treated unit has "
                f"{limits.enough('observed pre-periods', error.rank)}.{dropped} Check "
                f"{columns.treatment} and {columns.outcome}. If the treatment column is a 0/1 "
                f"flag, pass it as `treated`.{cure}"
            )
        case "controls":
            return (
                f"no treated period has {limits.enough('controls', error.rank)}.{dropped} The "
                f"method needs units that adopt later or never: check {columns.treatment} and its "
                f"code for never treated.{cure}{_advice_under_over(columns)}"
            )
        case "size":
            return (
                "the panel is too large, because cohorts × periods × rank² is over the limit of "
                f"{MOST_NUMBERS:,}. Use coarser periods, or round {columns.treatment} to fewer "
                f"dates.{cure}"
            )


def unmatched_trait(trait: Term, input_format: InputFormat) -> str:
    covariate = input_format.covariates[trait.covariate]
    if covariate.categories is None or trait.category is None:
        return (
            f"the controls are too few, or too much alike in {covariate.source}, to show how that "
            "trait affects the treated units. Leave the column out of `covariates`, or use fewer "
            "traits."
        )
    category = show(covariate.categories[trait.category])
    return (
        f"there are too few controls to show how the category {category} of {covariate.source} "
        "affects the outcome. Merge that category with another, drop the units that are in it, or "
        "leave the column out of `covariates`."
    )


def one_cluster(columns: Columns) -> str:
    return (
        f"the controls all lie in one cluster of {columns.cluster[0]}, so the fit cannot measure "
        "how much clusters differ by chance. Divide the units into smaller clusters, or add "
        "controls from other clusters."
    )
