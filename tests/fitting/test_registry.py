"""An estimator is its own code and one entry. This one is plain difference-in-differences."""

from dataclasses import dataclass
from functools import partial
from typing import get_args

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cast
from polars_cast._common.options import Estimator
from polars_cast._core.blocks.arrays import ratio
from polars_cast._core.blocks.cohort_qr import CohortQR
from polars_cast._core.blocks.pairs import PairMatrices
from polars_cast._core.covariates.adjustment import adjust
from polars_cast._core.estimate import Donors, Estimate
from polars_cast._core.inference.clusters import robust_variance
from polars_cast._core.predictor import Predictor, Projection
from polars_cast._fitting import registry

from ..panels import NAMES, assert_same_estimates, fit, infer


def project(cohort_n_pre, block):
    """A unit's scores are 1, and its last outcome before the cohort adopts."""
    last = np.where(block.untreated(), block.outcome, 0.0)[cohort_n_pre - 1]
    return Projection(observed=block.observed(), scores=np.stack([np.ones_like(last), last], 1))


def changes(cohort_n_pre, block):
    """(K, T) the controls' total change since each cohort's last pre-period."""
    last = project(cohort_n_pre, block).scores[:, 1]
    return np.where(block.untreated(), block.outcome - last[:, None], 0.0).sum(axis=2)


class Differences(Predictor):
    def project(self, block):
        return project(self.cohort_n_pre, block)


@dataclass
class EqualVariances:
    predictor: Differences
    has_log_weight = False

    @property
    def spread(self):
        return self.predictor.bread

    @property
    def full_df(self):
        return np.ones(len(self.predictor.cohort_n_pre))

    def measure(self, block):
        ones = np.ones((len(self.full_df), len(block.n_pre)))
        return self.predictor.project(block), ones, ones

    def shrunk(self, block, raw, df, prior):
        return raw


class Toy(Estimate):
    n_pre_to_exceed = 0

    def modes(self):
        return {"robust": self}

    def fitted(self, block):
        return np.where(block.untreated(), block.outcome, np.nan)

    def donors(self, block):
        projection = self.predictor.project(block)
        return Donors(projection, projection.scores[:, 1], np.zeros_like(block.outcome))

    def spectrum(self):
        return np.full(1, np.nan), np.full(1, np.nan)


def fit_toy(blocks, contents, options):
    adjustment, blocks = adjust(blocks, contents, 0, has_unpenalized=False)
    qr = blocks.map_reduce(CohortQR.from_block)
    cohort_n_pre = qr.rectangles(periods=0, units=1)
    periods = np.arange(qr.n_periods)
    mean_change = ratio(blocks.map_reduce(partial(changes, cohort_n_pre)), qr.n_controls)
    bread = PairMatrices.for_treated(cohort_n_pre, qr.n_periods, width=2)
    bread[bread.pairs] = np.diag([1.0, 0.0]) / qr.n_controls[bread.pairs.period, None, None]
    predictor = Differences(
        cohort_n_pre=cohort_n_pre,
        n_terms=1,
        n_controls=qr.n_controls,
        estimable=(periods >= cohort_n_pre[:, None]) & (periods < cohort_n_pre[-1]),
        slope=np.stack([mean_change, np.ones_like(mean_change)], axis=2),
        bread=bread,
    )
    sizes = qr.cohort_sizes[cohort_n_pre]
    return Toy(
        blocks=blocks,
        transforms=adjustment.transforms,
        contents=contents,
        adjustment=adjustment,
        qr=qr,
        rank=0,
        predictor=predictor,
        variance=robust_variance(predictor, EqualVariances(predictor), blocks, sizes, None),
    )


def toy_variants(options, rank):
    yield "augmented", registry.with_estimator(options, "augmented")


@pytest.fixture
def toy(monkeypatch):
    entry = registry.Entry(
        title="Toy",
        name_in_prose="the toy estimator",
        fit=fit_toy,
        settings=(),
        inference_modes=("robust",),
        takes_traits=False,
        lowest_rank=0,
        rank_is_ceiling=True,
        checks_keep_rank=False,
        limits=registry.CountLimits(),
        variants=toy_variants,
    )
    monkeypatch.setitem(registry.ESTIMATORS, "toy", entry)
    return {"estimator": "toy"}


def test_the_type_lists_the_registry():
    assert get_args(Estimator) == tuple(registry.ESTIMATORS)


def test_a_new_estimator_gives_its_own_numbers(panel, toy, run):
    same_rule = infer(panel, estimator="augmented", rank=0, half_life=0, trends="parallel")
    result = run(panel, **toy)
    assert_allclose(result["ite"], same_rule["ite"], rtol=1e-9)
    assert result["ite_se"].min() > 0


def test_it_works_in_groups_and_on_disk(panel, toy, tmp_path):
    expected = infer(panel, **toy)
    two = pl.concat([panel.with_columns(copy=copy) for copy in (0, 1)])
    assert_same_estimates(infer(two, **toy, over="copy").filter(copy=1), expected)
    stored = polars_cast.infer_partitioned(panel.lazy(), tmp_path / "result", **NAMES, **toy)
    assert_same_estimates(stored.collect().sort("unit", "period"), expected)


def test_it_has_every_table_check_and_chart(panel, toy):
    fitted = fit(panel, **toy)
    assert repr(fitted).startswith("Toy fit of outcome")
    assert fitted.effects("overall")["lower"].item() > 0
    assert fitted.placebo().height == 3
    assert fitted.control_weights()["weight"].sum() == pytest.approx(1)
    assert fitted.robustness()["estimator"][:2].to_list() == ["toy", "augmented"]
    assert fitted.calibration(draws=3)["inference"].to_list() == ["robust"]
    assert fitted.spectrum()["chosen"].to_list() == [True]
    assert fitted.diagnostics()["units"].sum() == 40
    assert "outcome" in fitted.plot.paths().to_json()


def test_its_entry_words_the_refusals(panel, toy):
    with pytest.raises(polars_cast.PanelError, match="The toy estimator has no `half_life`"):
        fit(panel, **toy, half_life=2)
    with pytest.raises(
        polars_cast.PanelError, match="the toy estimator cannot use such a covariate"
    ):
        fit(panel, **toy, covariates=(pl.col("unit") % 2).alias("kind"))
