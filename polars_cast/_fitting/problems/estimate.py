"""Problems with an estimate: the effects that it cannot give, and intervals that may mislead."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from ..._common.errors import Code, Offenders, Problem
from ..._common.options import Options
from ..._core.blocks.arrays import Bools
from ..._core.estimate import Estimate
from ..._core.fill import MOST_STEPS
from ..._core.inference.concentration import concentrated_weight
from ..._panel.input_format import InputFormat
from ..._panel.values.columns import Columns
from ..registry import lookup
from ..run import one_cluster, unmatched_trait

_FEW_CLUSTERS = 10  # a judgement: below it, the t critical value is over 15% above the normal one


def _name_periods(periods: pl.Series, chosen: Bools) -> Offenders:
    return Offenders.from_periods(periods.filter(chosen))


def null_effect_problems(
    estimate: Estimate, input_format: InputFormat, periods: pl.Series, options: Options
) -> Iterator[Problem]:
    columns = input_format.columns
    predictor = estimate.predictor
    limits = lookup(options.estimator).limits
    treated = np.arange(len(periods)) >= predictor.cohort_n_pre[:, None]  # (K, T)
    few_controls = treated[0] & (predictor.n_controls <= predictor.n_terms)
    if few_controls.any():
        too_few = limits.too_few("controls", predictor.n_terms).rstrip(",")
        where = _name_periods(periods, few_controls)
        yield Problem(
            Code.TOO_FEW_CONTROLS,
            f"{columns.time} has {where} with {too_few}. The "
            "effects in those periods are null. To estimate them, add units that are still "
            "untreated in those periods.",
            where,
        )

    def null_in(code: Code, pairs: Bools, reason: str, topic: str = "") -> Problem:
        where = _name_periods(periods, np.asarray(pairs.any(axis=0)))
        message = f"{columns.time} has {where} in which some effects are null: {reason}"
        return Problem(code, message, where, topic)

    unexplained = treated & ~few_controls & ~predictor.estimable
    for cause, pairs in predictor.lost.items():
        unexplained &= ~pairs
        if cause == "clusters":
            yield null_in(Code.TOO_FEW_CLUSTERS, pairs, one_cluster(columns))
        else:
            trait = estimate.adjustment.terms.traits[cause]
            reason = unmatched_trait(trait, input_format)
            yield null_in(Code.NO_CONTROLS_ALIKE, pairs, reason, topic=str(trait))
    if unexplained.any():
        yield null_in(
            Code.UNSEEN_FACTOR, unexplained, limits.singular(str(columns.outcome), estimate.rank)
        )


def flag_problems(estimate: Estimate, columns: Columns) -> Iterator[Problem]:
    flags = estimate.flags()
    if flags.better_rank is not None:
        better_rank, error_ratio = flags.better_rank
        yield Problem(
            Code.RANK_HELD_DOWN,
            f'rank="auto" stopped at {estimate.rank} so that the cells with few pre-periods or few '
            f"controls can still be estimated. Rank {better_rank} forecasts the other cells with "
            f"{1 - error_ratio:.0%} less error. Pass rank={better_rank} to use that rank, which "
            "leaves the cells with too few pre-periods or controls without an effect.",
        )
    if flags.unconverged:
        yield Problem(
            Code.NO_CONVERGENCE,
            f"Filling the gaps in {columns.outcome} did not converge in {MOST_STEPS} steps, so the "
            'estimates may be inaccurate. Try a lower `rank`, or pass missing="drop" to leave out '
            "the units that have gaps.",
        )
    if flags.unlike:
        yield Problem(
            Code.UNLIKE_CONTROLS,
            f"{columns.outcome} is at a different level in the treated units than in their "
            'controls. The paper\'s estimator (estimator="cast") has no intercept, so it adjusts '
            "badly for such a difference, and may report an effect where there is none. Pass "
            'estimator="augmented".',
        )
    if flags.weighted_bias:
        yield Problem(
            Code.WEIGHTED_BIAS,
            "The forecasts are systematically too high or too low for the controls that have "
            f'larger values of {columns.weights}, and the paper\'s estimator (estimator="cast") '
            "ignores weights. Its weighted effects and totals may therefore be wrong by more than "
            'their intervals allow. Pass estimator="augmented".',
        )


def weight_problems(estimate: Estimate, columns: Columns, options: Options) -> Iterator[Problem]:
    if options.inference != "robust" or not estimate.contents.weighted:
        return
    heavy = concentrated_weight(estimate.predictor, estimate.blocks)
    if heavy is not None:
        yield Problem(
            Code.HEAVY_UNITS,
            f"A few units hold most of the weight in {columns.weights}: the {heavy.units:,} "
            f"treated units count as {heavy.effective_units:.1f} equally weighted units, and the "
            f"heaviest has {heavy.largest_share:.0%} of the weight. Chance events in those few "
            "units can make a weighted effect significant more often than the confidence level "
            'implies. Base your conclusion on scale="mean", which does not use the weights, or '
            "leave out `weights`.",
        )


def cluster_problems(estimate: Estimate, columns: Columns, periods: pl.Series) -> Iterator[Problem]:
    clusters = estimate.variance.clusters
    if clusters is None:
        return
    source = columns.cluster[0]
    estimated = estimate.predictor.estimable.any(axis=0)
    few = estimated & (clusters.with_controls < _FEW_CLUSTERS)
    if few.any():
        where = _name_periods(periods, few)
        yield Problem(
            Code.DOUBTFUL_CLUSTERS,
            f"{source} has fewer than {_FEW_CLUSTERS} clusters with controls in "
            f"{where}, and as few as {clusters.with_controls[few].min()}. "
            "The intervals in those periods are wide, and their width is itself uncertain. If you "
            "can, divide the units into more, smaller clusters.",
            where,
            topic="few clusters",
        )
    unpaired = estimated & (clusters.paired < 2)
    if unpaired.any():
        where = _name_periods(periods, unpaired)
        yield Problem(
            Code.DOUBTFUL_CLUSTERS,
            f"{source} has fewer than 2 clusters with several controls in "
            f"{where}. In those periods the fit cannot measure how "
            "closely the units of a cluster move together, so the intervals may be too narrow. "
            "Group the controls into clusters in the same way as the treated units.",
            where,
            topic="unpaired",
        )
    if clusters.by_unit:
        yield Problem(
            Code.DOUBTFUL_CLUSTERS,
            f"A trait or factor singles out the controls of one cluster of {source} from all the "
            "other controls. The fit therefore absorbs the shocks that this cluster's units share, "
            "and cannot measure them. The intervals include each control's own error in place of "
            "those shocks. If one of your traits identifies the cluster itself, this is expected "
            "and you need not change anything.",
            topic="singled out",
        )
