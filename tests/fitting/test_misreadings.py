"""Arguments and columns that could be read as something that the user did not mean."""

import subprocess
import sys
from importlib.metadata import version

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import polars_cast
from polars_cast import PanelError, PanelWarning

from ..panels import fit, infer, long, quietly

unit, outcome = pl.col("unit"), pl.col("outcome")


def test_an_absent_row_has_no_logarithm(panel):
    with pytest.raises(PanelError, match="0 has no logarithm"):
        fit(panel, logged=True, missing="zero")


@pytest.fixture(scope="module")
def counties():
    return polars_cast.simulate(120, 12, seed=1).with_columns(
        state_fips=unit // 6 * 3, cell=unit % 5, n_stores=unit % 5, floor_area=unit * 7
    )


@pytest.mark.parametrize("name", ["state_fips", "cell"])
def test_a_whole_number_that_may_be_a_category_is_named_and_both_cures_work(counties, name):
    with pytest.warns(PanelWarning, match="may be a code for a category"):
        as_given = infer(counties, estimator="augmented", covariates=name)
    code = pl.col(name)
    as_amount = infer(counties, estimator="augmented", covariates=code.cast(pl.Float64))
    assert as_amount.equals(as_given)
    with quietly():
        category = code.cast(pl.String).cast(pl.Categorical)
        assert not infer(counties, estimator="augmented", covariates=category).equals(as_given)


@pytest.mark.parametrize("covariate", ["n_stores", "floor_area", unit % 2], ids=str)
def test_an_amount_or_a_flag_is_not(counties, covariate, recwarn):
    infer(counties, estimator="augmented", covariates=covariate)
    assert not recwarn.list


@pytest.mark.parametrize("sign", [1, -1])
def test_a_count_has_a_lift_though_some_counterfactuals_cross_zero(sign):
    random = np.random.default_rng(0)
    counts = random.poisson(np.outer(random.gamma(1, 0.1, 600), np.linspace(1.5, 0.5, 20)))
    frame = long(sign * counts, np.where(np.arange(600) < 300, 10, 20))
    fitted = fit(frame, estimator="augmented", rank=0, half_life=0, trends="parallel")
    counterfactual = fitted.cells()["counterfactual"]
    assert abs(counterfactual.sum()) < 0.9 * counterfactual.abs().sum()
    total = fitted.effects("overall", scale="total")["effect"].item()
    lift = fitted.effects("overall", scale="lift")["effect"].item()
    assert lift == pytest.approx(total / abs(counterfactual.sum()))


@pytest.mark.parametrize("estimator", ["cast", "augmented", "seasonal"])
def test_ids_change_no_standard_error_in_tiny_panels(estimator):
    n_compared = 0
    for seed in range(40):
        random = np.random.default_rng(seed)
        frame = long(random.poisson(1, (12, 4)), np.append(random.integers(2, 4, 10), [4, 4]))
        renamed = frame.with_columns(unit=100 - unit).reverse()
        with quietly():
            errors = [
                infer(each, estimator=estimator, inference="robust")["ite_se"].to_numpy()
                for each in (frame, renamed)
            ]
        assert_allclose(errors[0], errors[1][::-1], rtol=1e-5, atol=1e-6)
        n_compared += np.isfinite(errors[0]).sum()
    assert n_compared > 200


def test_design_can_be_told_that_a_name_is_no_logarithm():
    amounts = np.random.default_rng(0).lognormal(3, 0.05, (8, 24))
    history = long(amounts, np.zeros(8, int)).with_columns(
        logan_sales=outcome, log_volume=outcome, log_tonnes=100 * outcome
    )
    brief = {"unit": "unit", "time": "period", "periods": 4, "n_units": 2, "top": 1}
    with pytest.raises(PanelError, match=r"\.alias\("):
        polars_cast.design(history, **brief, outcome="log_volume")
    for name in "logan_sales", "log_tonnes", pl.col("log_volume").alias("amount"):
        assert polars_cast.design(history, **brief, outcome=name).height == 1


@pytest.mark.slow
def test_the_version_and_the_report_need_no_installed_package(tmp_path):
    assert polars_cast.__version__ == version("polars-cast")
    program = f"""
import importlib.metadata as metadata
find = metadata.distribution
metadata.distribution = lambda name: find("absent" if "cast" in name else name)
import polars_cast
names = dict(unit="unit", time="period", outcome="outcome", treated_from="treated_from")
fit = polars_cast.fit(polars_cast.simulate(20, 10), **names, estimator="augmented")
fit.report({str(tmp_path / "page.html")!r})
"""
    subprocess.run([sys.executable, "-c", program], check=True)
    assert polars_cast.__version__ in (tmp_path / "page.html").read_text()
