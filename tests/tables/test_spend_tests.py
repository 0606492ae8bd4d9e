"""`returns` for a test that raises spend, cuts it, or acts after it ends."""

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from numpy.testing import assert_allclose

import polars_cast
from polars_cast import PanelError, PanelWarning
from polars_cast._core.inference.fieller import Estimated, ratio_interval

from ..panels import long, quietly

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
ON = (unit < 6) & period.is_between(61, 74)
RETURN = ["return_on_spend_lower", "return_on_spend", "return_on_spend_upper"]


def market(change, *, seed=0, noise=0.1, follows_sales=True):
    """Each unit of spend brings 2 of sales, and the test changes spend by a share."""
    random = np.random.default_rng(seed)
    y = sales(random, 30, 88)
    base = y if follows_sales else np.broadcast_to(y.mean(axis=1, keepdims=True), y.shape)
    usual = 0.2 * base * random.lognormal(0, noise, y.shape)
    frame = long(y, np.zeros(30, int), usual=usual).with_columns(
        on=ON, arm=pl.when(ON).then(unit % 2)
    )
    extra = change * pl.col("usual") * ON
    return frame.with_columns(outcome + 2 * extra, extra=extra, spend=pl.col("usual") + extra)


def fit(frame, estimator="locked", **options):
    names = {"unit": "unit", "time": "period", "outcome": "outcome", "treated": "on"}
    with quietly():
        return polars_cast.fit(frame, **names, exits="follow", estimator=estimator, **options)


def test_money_saved_gives_a_positive_return_and_cost():
    frame = market(-1)
    dark = fit(frame)
    table = dark.returns("extra")
    assert table.equals(dark.returns(table["spend"].item()))
    lower, estimate, upper = table[RETURN].row(0)
    assert 1 < lower < 2 < upper < 3
    costs = table["cost_per_effect_lower", "cost_per_effect", "cost_per_effect_upper"].row(0)
    assert_allclose(costs, [1 / upper, 1 / estimate, 1 / lower])
    with pytest.warns(PanelWarning, match="amount saved as a negative"):
        dark.returns(-table["spend"].item())


@pytest.mark.parametrize("estimator", ["locked", "seasonal", "augmented", "cast"])
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize("change", [0.5, -1])
def test_whole_spend_gives_the_extra_spend(estimator, noise, change):
    frame = market(change, noise=noise)
    fitted = fit(frame, estimator, inference="robust", covariates=(period * unit).sin())
    with quietly():
        table = fitted.returns("spend", by="arm", spend_is="total")
    truth = frame.filter("on").group_by("arm").agg(pl.sum("extra")).sort("arm")["extra"]
    assert_allclose(table["spend"], truth, rtol=0.3)
    assert table.columns[3:6] == ["spend", "spend_lower", "spend_upper"]
    assert_allclose(table["return_on_spend"], table["effect"] / table["spend"])


@pytest.mark.parametrize("column", ["extra", "spend"])
def test_a_budget_that_never_varies_is_known_exactly(column):
    fitted = fit(market(0.5, noise=0, follows_sales=False))
    table = fitted.returns(column, spend_is="total")
    assert_allclose(table[RETURN], fitted.returns("extra")[RETURN])
    assert table["spend_lower"].item() == table["spend_upper"].item()


def test_a_spend_that_may_not_have_changed_has_an_unbounded_return():
    with pytest.warns(PanelWarning, match="unbounded"):
        table = fit(market(0)).returns("spend", spend_is="total")
    assert table["return_on_spend_lower", "return_on_spend_upper"].row(0) == (-np.inf, np.inf)
    assert table["cost_per_effect_lower", "cost_per_effect_upper"].row(0) == (0, np.inf)


@pytest.mark.parametrize("correlation", [-0.8, 0, 0.6])
@pytest.mark.parametrize("bottom", [3.0, -3.0])
def test_fiellers_ends_are_where_the_difference_is_just_significant(correlation, bottom):
    one = np.ones(1)
    found = ratio_interval(Estimated(5 * one, 2 * one), Estimated(bottom * one, one), correlation)
    assert found.lower < found.value < found.upper
    for r in found.lower, found.upper:
        assert_allclose((5 - r * bottom) ** 2, 4 - 2 * r * correlation * 2 + r**2)


def test_errors_that_go_together_cancel_in_the_return():
    """Spend follows sales exactly, so a return of 5 would be free of error, and 2 nearly so."""
    fitted = fit(market(0.5, noise=0))
    known, estimated = (
        np.ptp(table[RETURN].row(0))
        for table in (fitted.returns("extra"), fitted.returns("spend", spend_is="total"))
    )
    assert estimated / known == pytest.approx(1 - 2 / 5, abs=0.08)


@pytest.fixture(scope="module")
def pulled_forward():
    frame = market(1)
    given_back = 2 * pl.col("extra").shift(14, fill_value=0).over("unit")
    return fit(frame.with_columns(outcome - given_back))


def test_a_fall_after_the_exit_is_warned_of(pulled_forward):
    with pytest.warns(PanelWarning, match="clearly lower .* pass `cooldown`") as caught:
        assert pulled_forward.returns("extra")["return_on_spend_lower"].item() > 1
    assert caught[0].message.code == "effect_after_exit"


def test_a_cooldown_counts_those_periods_in_each_units_own_arm(pulled_forward):
    table = pulled_forward.returns(pl.when(ON).then("extra"), by="arm", cooldown=10)
    for arm in 0, 1:
        expected = pulled_forward.contrast((unit % 2 == arm) & (period <= 84)).row(0, named=True)
        assert_allclose(table["effect", "se"].row(arm), [expected["effect"], expected["se"]])
    assert table["end"].to_list() == [84, 84]
    whole = pulled_forward.returns("spend", spend_is="total", cooldown=14)
    assert whole["return_on_spend_lower"].item() < 0 < whole["return_on_spend_upper"].item()
    with pytest.warns(PanelWarning, match="after 14 of the cooldown's 20 periods"):
        pulled_forward.returns("extra", cooldown=20)


def test_what_has_no_meaning_is_refused(pulled_forward):
    with pytest.raises(PanelError, match="needs a column"):
        pulled_forward.returns(100, spend_is="total")
    with pytest.raises(PanelError, match="null on 30 rows"):
        pulled_forward.returns(pl.when(period > 1).then("spend"), spend_is="total")
    with pytest.raises(PanelError, match="test an effect"):
        fit(market(1), "cast").returns("spend", spend_is="total")
    names = {"unit": "unit", "time": "period", "outcome": "outcome", "treated": "on"}
    lasting = polars_cast.fit(market(1).filter(period < 70), **names, estimator="locked")
    with pytest.raises(PanelError, match='exits="follow"'):
        lasting.returns("extra", cooldown=1)
