"""`returns`: the total effect against what was spent."""

from datetime import date
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from polars_cast import PanelError, PanelWarning, simulate

from ..panels import fit, quietly

unit, period, cost = pl.col("unit"), pl.col("period"), pl.col("cost")
ON = (period >= pl.col("treated_from")).fill_null(False)
# Arm 0 has 4 units for 6 periods, and arm 1 has 4 units for 4. Each of those 40 cells costs 3.
PANEL = (
    simulate(50, 18, treated_share=0.02, seed=3)
    .with_columns(unit - 1)
    .with_columns(treated_from=pl.when(unit < 8).then(13 + 2 * (unit % 2)))
    .select(
        "unit",
        "period",
        "treated_from",
        outcome=pl.col("true_untreated") + 30 + 5 * ON,
        arm=unit % 2,
        cost=3.0 * ON,
    )
)
ONE_CELL = (unit == 0) & (period == 15)


def fit_quietly(frame=PANEL, **options):
    with quietly():
        return fit(frame, **{"estimator": "augmented"} | options)


@pytest.fixture(scope="module")
def plain():
    return fit_quietly()


@pytest.mark.parametrize("estimator", ["cast", "augmented", "seasonal"])
def test_every_column_follows_from_the_total(estimator):
    result = fit_quietly(estimator=estimator, inference="robust")
    total = result.effects("overall", by="arm", scale="total")
    spend = np.array([72.0, 48.0])
    expected = {
        "arm": [0, 1],
        "start": [13, 15],
        "end": [18, 18],
        "spend": spend,
        "effect": total["effect"],
        "se": total["se"],
        "effect_lower": total["lower"],
        "effect_upper": total["upper"],
        "cost_per_effect": spend / total["effect"],
        "cost_per_effect_lower": spend / total["upper"],
        "cost_per_effect_upper": spend / total["lower"],
        "return_on_spend": 2 * total["effect"] / spend,
        "return_on_spend_lower": 2 * total["lower"] / spend,
        "return_on_spend_upper": 2 * total["upper"] / spend,
    }
    table = result.returns("cost", 2, "arm")
    assert table.columns == list(expected)
    for name, values in expected.items():
        assert_allclose(table[name], values, err_msg=name)


@pytest.mark.parametrize("total", [120, np.float64(120), Decimal(120)])
def test_a_total_gives_what_its_column_does(plain, total):
    assert plain.returns(total).equals(plain.returns(pl.when(ON).then(cost)))


def test_dates_and_groups_in_time_on_shuffled_rows():
    day = pl.date(2024, 1, period)
    frame = PANEL.sample(fraction=1, shuffle=True, seed=0)
    result = fit_quietly(frame, time=day.alias("day"), treated_from=None, treated=ON)
    table = result.returns(cost * period, by=(period > 14).alias("late"))
    assert table["late", "start", "end", "spend"].rows() == [
        (False, date(2024, 1, 13), date(2024, 1, 14), 12 * (13 + 14)),
        (True, date(2024, 1, 15), date(2024, 1, 18), 24 * (15 + 16 + 17 + 18)),
    ]


def test_no_cost_is_negative(plain):
    total = plain.returns(120).row(0, named=True)

    def with_total(effect):
        shift = (effect - total["effect"]) / 40
        outcome = pl.col("outcome") + shift * ON
        return fit_quietly(outcome=outcome).returns(120).row(0, named=True)

    unsure = with_total(total["se"])
    assert 0 < unsure["cost_per_effect_lower"] < unsure["cost_per_effect"] < np.inf
    assert unsure["cost_per_effect_upper"] == np.inf
    slight_loss = with_total(-total["se"])
    assert 0 < slight_loss["cost_per_effect_lower"] < slight_loss["cost_per_effect"] == np.inf
    with pytest.warns(PanelWarning, match="negative `spend`"):
        loss = with_total(-10 * total["se"])
    assert loss["cost_per_effect_lower"] == np.inf
    assert loss["return_on_spend_upper"] < 0


@pytest.mark.parametrize(
    ("change", "spend"),
    [
        (pl.when(~ONE_CELL).then("outcome"), 117),
        (pl.when(unit == 0).then(1).otherwise("treated_from").alias("treated_from"), 102),
    ],
    ids=["no outcome", "always treated"],
)
def test_spend_without_an_estimated_effect(change, spend):
    result = fit_quietly(PANEL.with_columns(change))
    with pytest.warns(PanelWarning, match=f"has {120 - spend} on .* no estimated effect"):
        assert result.returns("cost")["spend"].item() == spend
    with pytest.warns(PanelWarning, match="all of the spend with only part of the effect"):
        assert result.returns(120)["spend"].item() == 120


def test_periods_without_controls_are_left_out_of_both():
    result = fit_quietly(PANEL.with_columns(pl.col("treated_from").fill_null(18)))
    with pytest.warns(PanelWarning, match="has 24 on 8 rows"):
        assert result.returns("cost")["end", "spend"].row(0) == (17, 96)


def test_spend_while_treatment_is_off_is_left_out(plain):
    with pytest.warns(PanelWarning, match="has 860 on 860 rows .* treatment is off"):
        assert plain.returns(cost + 1)["spend"].item() == 160
    ended = fit_quietly(treated_from=None, treated=ON & (period < 18), exits="follow")
    with pytest.warns(PanelWarning) as caught:
        assert ended.returns("cost")["end", "spend"].row(0) == (17, 96)
    assert [each.message.code for each in caught] == ["effect_after_exit", "spend_mismatch"]
    assert "has 24 on 8 rows" in str(caught[1].message)


def test_anticipation_counts_in_the_effect_and_the_spend():
    result = fit_quietly(anticipation=2)
    table = result.returns(cost + (period == pl.col("treated_from") - 1).fill_null(False))
    assert table["start", "spend"].row(0) == (11, 128)
    assert table["effect"].item() == result.effects("overall", scale="total")["effect"].item()


def test_absent_rows_that_count_as_zero_have_no_spend():
    result = fit_quietly(PANEL.filter(~ONE_CELL), missing="zero")
    with pytest.warns(PanelWarning, match="1 treated cell with no row"):
        assert result.returns("cost")["spend"].item() == 117
    assert result.returns(120)["spend"].item() == 120


def test_a_group_that_spent_nothing_has_no_ratios(plain):
    with pytest.warns(PanelWarning, match="null in 1 row where nothing was spent"):
        table = plain.returns(cost * pl.col("arm"), by="arm")
    for column in table.select("^(cost|return)_.*$"):
        assert column.is_null().to_list() == [True, False]


def test_weights_and_the_papers_intervals_warn():
    weighted = fit_quietly(weights=1 + unit)
    with pytest.warns(PanelWarning, match="rate for each unit of weight"):
        effect = weighted.returns("cost")["effect"].item()
    assert effect == weighted.effects("overall", scale="total")["effect"].item()
    with pytest.warns(PanelWarning, match="not a test of an effect"):
        fit_quietly(estimator="cast").returns(120)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spend": 120, "by": "arm"}, "cannot be split"),
        ({"spend": 0}, "above 0"),
        ({"spend": float("nan")}, "above 0"),
        ({"spend": True}, "above 0"),
        ({"spend": 120, "value": -1}, "sign reversed"),
        ({"spend": "costs"}, "costs"),
        ({"spend": cost.sum()}, "counted again on every treated row"),
        ({"spend": pl.when(~ONE_CELL).then(cost)}, r"null on 1 row \(0 in 15\).*fill_null"),
        ({"spend": cost / (period - 15).abs()}, "infinite on 8 rows"),
        ({"spend": "cost", "by": pl.col("arm").alias("start")}, "two columns named 'start'"),
    ],
)
def test_bad_arguments(plain, arguments, message):
    with pytest.raises(PanelError, match=message):
        plain.returns(**arguments)


@pytest.mark.parametrize("options", [{"logged": True}, {"outcome": pl.col("outcome").log()}])
def test_a_total_of_logarithms_is_refused(options):
    with pytest.raises(PanelError, match="total of logarithms"):
        fit_quietly(**options).returns(120)
