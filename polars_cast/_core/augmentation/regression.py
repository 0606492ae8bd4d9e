"""For every cohort and period, the controls' ridge regression of Y[t] − b on F, Z and b.

See docs/method.md, "The augmented estimator".
"""

from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints
from ..blocks.block import Block, Blocks
from ..blocks.pairs import Pairs
from ..predictor import Cause, Predictor
from .factors import BASELINE, EXPOSURE, BlockDesign, Features, later_adopters
from .moments import ControlSums, Moments, without_unaffordable_terms
from .ridge import (
    BaselineMoments,
    baseline_bread,
    choose_baseline_slope_shrinkage,
    solve_without_baseline,
)
from .traits import NO_TRAIT, lacking_traits


@dataclass(frozen=True)
class Regression(Predictor):
    features: Features
    ridge: float  # τ
    baseline_slope_shrinkage: float  # g, the share of its slope that the baseline keeps
    df_resid: Floats  # (T,) the fewest of any cohort's regression in the period

    @staticmethod
    def fit(
        features: Features,
        blocks: Blocks,
        *,
        cohort_sizes: Ints,
        ridge: float,
        baseline_slope_shrinkage: float | None,
    ) -> "Regression":
        """`blocks` may hold the rows of a `CohortQR`. A shrinkage of None is chosen here."""
        pairs = Pairs.treated(features.cohort_n_pre)
        sums = ControlSums.gather(features, blocks, pairs)
        bread = sums.grams.like()
        net_baseline = np.empty(sums.cross.shape)
        parts = []
        for entries, some in pairs.in_slabs(bread.width):
            solved = solve_without_baseline(sums.moments(features, entries), features, ridge)
            bread[some] = solved.bread
            net_baseline[entries] = solved.net_baseline
            parts.append(solved.baseline_moments)
        baseline = BaselineMoments._make(map(np.concatenate, zip(*parts, strict=True)))

        n_terms = n_terms_to_exceed(baseline_slope_shrinkage)
        lacking_trait = lacking_traits(features, blocks, sums, pairs, n_terms=n_terms)
        usable = (sums.n_controls > n_terms) & (lacking_trait == NO_TRAIT)
        if baseline_slope_shrinkage is None:
            baseline_slope_shrinkage = choose_baseline_slope_shrinkage(
                baseline,
                n_treated_cells=np.where(usable, cohort_sizes[pairs.cohort], 0),
                n_pre=features.cohort_n_pre[pairs.cohort],
            )

        slope = np.empty(sums.cross.shape)
        df_resid = np.empty(len(slope))
        for entries, some in pairs.in_slabs(bread.width):
            moments = sums.moments(features, entries)
            bread[some] = whole = bread[some] + baseline_bread(
                net_baseline[entries], baseline.bb[entries], baseline_slope_shrinkage
            )
            slope[entries] = np.einsum("epq,eq->ep", whole, moments.cross)
            df_resid[entries] = moments.n_controls - np.einsum("epq,epq->e", whole, moments.grams)
        _restore_level(slope, features.common_path[pairs.period])

        n_controls = blocks.map_reduce(_count_controls).round().astype(np.int64)
        grid = (len(features.cohort_n_pre), len(n_controls))
        estimable = pairs.scatter(usable, grid)
        fewest_df = np.where(estimable, pairs.scatter(df_resid, grid), np.inf).min(0)

        lost: dict[Cause, Bools] = {}
        for trait in set(lacking_trait) - {NO_TRAIT}:
            lost[int(trait)] = pairs.scatter(lacking_trait == trait, grid)
        return Regression(
            cohort_n_pre=features.cohort_n_pre,
            n_terms=n_terms,
            n_controls=n_controls,
            estimable=estimable,
            slope=pairs.scatter(slope, grid),
            bread=bread,
            lost=lost,
            features=features,
            ridge=ridge,
            baseline_slope_shrinkage=baseline_slope_shrinkage,
            df_resid=fewest_df.clip(min=1),
        )

    @property
    def df(self) -> Floats:
        return self.df_resid

    def project(self, block: Block) -> BlockDesign:
        return self.features.project(block)

    def slope_with_history(self, rows: Block) -> Floats:
        """(K, T, p) `slope`, and before adoption the same regression run backward in time."""
        slope = self.slope.copy()
        for j, n_pre in enumerate(self.cohort_n_pre[:-1]):
            design = self.project(rows.take(later_adopters(rows, n_pre)))
            x = design.scores[j]
            n_later = rows.count(rows.n_pre[None] > n_pre).round()
            cross = design.targets(j, slice(n_pre), slice(None)) @ x.T
            slope[j, :n_pre] = cross @ self._bread(x @ x.T, n_controls=n_later)
            _restore_level(slope[j, :n_pre], self.features.common_path[:n_pre])
        return slope

    def _bread(self, gram: Floats, *, n_controls: Floats) -> Floats:
        """(p, p) for one Gram matrix, under this fit's penalties. It depends on no target."""
        moments = Moments(
            grams=gram[None],
            cross=np.zeros((1, len(gram))),
            squares=np.zeros(1),
            n_controls=n_controls,
        )
        moments = without_unaffordable_terms(moments, self.features)
        solved = solve_without_baseline(moments, self.features, self.ridge)
        bb = solved.baseline_moments.bb
        added = baseline_bread(solved.net_baseline, bb, self.baseline_slope_shrinkage)
        return np.asarray((solved.bread + added)[0])


def n_terms_to_exceed(baseline_slope_shrinkage: float | None) -> int:
    """A regression needs more controls than its exposure, and its baseline if that has no ridge."""
    return 2 if baseline_slope_shrinkage == 1 else 1


def _restore_level(slope: Floats, common_path: Floats) -> None:
    """Make slopes (E, p) that predict Y − common path − b predict Y itself, in place."""
    slope[:, EXPOSURE] += common_path
    slope[:, BASELINE] += 1


def _count_controls(block: Block) -> Floats:
    """(T,)"""
    return block.count(block.observed())
