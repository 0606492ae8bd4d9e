"""The page for someone who decides on a budget."""

import math
import re
from datetime import date

import altair as alt
import polars as pl
import pytest

from polars_cast._report.numbers import Figure
from polars_cast._report.page.arms import Arm, Spending
from polars_cast._report.page.decision import Judge
from polars_cast._report.page.earlier_dates import check_backtests
from polars_cast._report.page.words import _one_of, supported

from ...tables.test_spend_tests import ON, market
from .pages import fitted, for_the_reader, leads, period, subject, unit

NAMES = {"treatment": "the TV campaign", "currency": "$"}
orders = pl.col("orders")


def daily(frame):
    frame = frame.rename({"outcome": "orders"}).with_columns(
        state_code=unit, day=pl.date(2024, 1, 1) + pl.duration(days=period)
    )
    names = {"unit": "state_code", "time": "day", "outcome": "orders", "treated": "on"}
    return fitted(frame, **names, exits="follow", estimator="locked", rank="auto")


@pytest.fixture(scope="module")
def campaign():
    return daily(market(1).with_columns(pl.col("outcome") * (1 + 0.3 * (ON & (unit % 2 == 1)))))


@pytest.fixture(scope="module")
def page(campaign, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "page.html"
    with alt.theme.enable("dark"):
        campaign.report(path, spend="extra", value=1, by="arm", cooldown=2, **NAMES)
    return path.read_text(encoding="utf-8")


def test_it_leads_with_the_decision_in_the_readers_words(page):
    (lead,) = leads(page)
    assert lead.startswith("The TV campaign paid for itself. The return was $")
    assert "In 6 states over 16 days" in lead
    assert re.search(r"\$0\.\d+ for each extra order", lead)
    assert "includes 2 days after the TV campaign ended" in for_the_reader(page)
    assert not re.search(r"(?i)`|estimator|factor|\bunit|\bperiod|cohort", for_the_reader(page))


def test_each_arm_has_its_result_and_they_are_compared(page, campaign):
    text = for_the_reader(page)
    assert "Arm 0 paid for itself" in text
    assert "Arm 1 did more for its money than arm 0" in text
    (points,) = re.findall(r"than arm 0, by (\S+) percentage points", text)
    arm = (unit % 2).alias("arm")
    lifts = (
        campaign.returns("extra", by=arm, cooldown=2)["effect"]
        / (
            campaign.cells()
            .filter(unit < 6, period.is_between(61, 76))
            .group_by(arm)
            .agg(pl.sum("counterfactual"))
            .sort("arm")
        )["counterfactual"]
    )
    assert float(points) == pytest.approx(100 * (lifts[1] - lifts[0]), abs=0.5)


def test_it_ignores_the_notebooks_theme(page):
    assert set(re.findall(r'<rect[^>]*fill="([^"]+)"', page)) == {"white"}


def test_daily_data_is_backtested_and_the_page_says_what_was_not(page):
    assert "Backtest Passed" in for_the_reader(page)
    assert "The same dates a year before could not be checked" in for_the_reader(page)


def test_a_failed_backtest_says_how_to_leave_an_earlier_test_out():
    earlier = (unit < 6) & period.is_between(40, 55)
    result = daily(market(1).with_columns(pl.col("outcome") * (1 + 0.3 * earlier)))
    finding = check_backtests(subject(result))
    assert finding.status == "Failed"
    assert "If these states were in an earlier test" in finding.text
    assert "pl.col('day').is_between(first, last))).then(pl.col('orders'))" in finding.for_analyst
    assert str(date(2024, 2, 17)) in [row.remark[:10] for row in finding.table.rows]


@pytest.mark.parametrize(
    ("spend", "gain", "judged", "expected"),
    [
        (100, (2, 1.1, 3), {}, "The TV campaign paid for itself."),
        (100, (2, 0.9, 3), {}, "It is still open whether the TV campaign paid for itself."),
        (100, (0.5, 0.2, 0.9), {}, "The TV campaign did not pay for itself."),
        (100, (0.5, 0.2, 0.9), {"value": None}, "The TV campaign raised orders."),
        (100, (2, 1.1, 3), {"is_tested": False}, "It is still open whether"),
        (100, (2, 1.1, 3), {"is_doubted": True}, "A check failed, so do not rely on this yet."),
        (-100, (2, 1.1, 3), {}, "The spend that was cut in the TV campaign had been paying"),
        (100, (2, -math.inf, math.inf), {}, "It is still open whether"),
        (100, (-2, -3, -1), {}, "The TV campaign did not pay for itself."),
    ],
)
def test_the_verdict(campaign, spend, gain, judged, expected):
    costs = [1 / x if x > 0 else math.inf for x in (gain[0], gain[2], gain[1])]
    spending = Spending(Figure(spend, spend, spend), Figure(*costs), Figure(*gain))
    arm = Arm("", Figure(0.1, 0.05, 0.15, True), None, n_units=8, n_periods=28, spending=spending)
    usual = {"value": 1.0, "is_tested": True, "is_doubted": False}
    decision = Judge(words=subject(campaign, **NAMES).words, **usual | judged).decide(arm)
    assert decision.verdict.startswith(expected)
    assert not re.search(r"inf|nan|which is -", " ".join(decision.reasons))


@pytest.mark.parametrize(
    ("figure", "mark", "text"),
    [
        (Figure(48.137, 39.2, 63.4), 0, "48 (39 to 63)"),
        (Figure(4_671_204, 1_040_221, 8_302_187), 0, "5,000,000 (1,000,000 to 8,000,000)"),
        (Figure(1000.43, 999.2, 1001.6), 0, "1,000.4 (999.2 to 1,001.6)"),
        (Figure(0.0862, 0.0601, 0.1141, is_share=True), 0, "8.6% (6.0% to 11.4%)"),
        (Figure(1.52, 1.004, 2.03), 1, "1.5 (1.004 to 2.0)"),
        (Figure(20, 11, math.inf), 0, "20 (at least 11, with no upper limit)"),
    ],
)
def test_only_the_digits_that_the_interval_supports(figure, mark, text):
    assert str(supported(figure, mark=mark)) == text


def test_one_of_the_outcome():
    names = ["orders", "n deliveries", "searches", "purchases", "sales", "revenue", "gross"]
    assert [_one_of(name) for name in names] == [
        *("order", "delivery", "search", "purchase"),
        *("unit of sales", "unit of revenue", "unit of gross"),
    ]
