"""spend_is="total": estimate the extra spend, as the treatment's effect on spend."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.errors import Code, PanelError
from .._common.options import Request
from .._core.blocks.arrays import Floats, Ints, sum_by
from .._core.blocks.block import Block
from .._core.inference.fieller import Estimated
from .._core.inference.paired import error_correlation
from .._fitting.refit import refit
from .._fitting.registry import lookup
from .._fitting.study import Study
from .._panel.values.columns import Source
from .effect_table import tabulate


class ExtraSpend(NamedTuple):
    amount: Estimated  # for each group
    correlation: float = 0.0  # of its error with that of the effect

    @staticmethod
    def known(amounts: Floats) -> "ExtraSpend":
        return ExtraSpend(amount=Estimated(value=amounts, margin=np.zeros(len(amounts))))


def estimate_extra_spend(study: Study, source: Source, spend: Floats, group: Ints) -> ExtraSpend:
    """`spend` (N, T) is each cell's whole, and `group` numbers those that count; it is −1 else."""
    is_counted = group >= 0
    n_groups = int(group.max()) + 1

    def as_outcome(block: Block) -> Block:
        # The covariates, the weights and what the screens found all belong to the outcome.
        outcome = np.where(np.isnan(block.outcome), np.nan, spend[block.unit].T)
        return replace(block, outcome=outcome, covariates=None, weight=None, redundant=None)

    usual = _fixed_budgets(study, spend)
    if usual is not None:
        extra = spend - usual[:, None]
        return ExtraSpend.known(sum_by(group[is_counted], extra[is_counted], n_groups))

    options = study.options
    if not lookup(options.estimator).rank_is_ceiling:
        options = replace(options, rank="auto")
    columns = replace(study.columns, outcome=source, weights=None, covariates=())
    input_format = replace(study.input_format, columns=columns, covariates=[])
    estimate = refit(replace(study, input_format=input_format), as_outcome, options)

    def in_groups(block: Block) -> Block:
        own_groups = group[block.unit].T
        weight = (own_groups >= 0).astype(np.float64)
        return replace(block, weight=weight, split=own_groups.clip(min=0))

    cells = replace(estimate.cells, blocks=estimate.blocks.transform(in_groups))
    table = tabulate(cells, Request(per="overall", scale="total"), options, n_splits=n_groups)
    totals = table.totals
    if totals.sums.n_cells.sum() != is_counted.sum():
        raise PanelError(
            f"The usual level of {source} cannot be estimated in every cell that has an effect. "
            'Work out the extra spend yourself, and pass it with spend_is="extra".',
            Code.SPEND_MISMATCH,
        )
    return ExtraSpend(
        amount=Estimated(value=totals.sums.total, margin=totals.margin),
        correlation=error_correlation(
            study.estimate.cells, estimate.cells, counted=is_counted.sum(axis=0) > 0
        ),
    )


def _fixed_budgets(study: Study, spend: Floats) -> Floats | None:
    """(N,) each unit's spend without treatment, if that never varies, as when it is all 0."""
    is_untreated = np.arange(spend.shape[1]) < study.panel.units.n_pre[:, None]
    untreated = np.where(is_untreated, spend, np.nan)
    least = np.fmin.reduce(untreated, axis=1)
    return None if (np.fmax.reduce(untreated, axis=1) > least).any() else least
