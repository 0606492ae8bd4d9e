"""`design` keeps its constraints and its promises, and says why when it cannot."""

import re
from itertools import combinations

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelError, PanelWarning
from polars_cast._analyses.design import backtests

from ..panels import long, quietly

pytestmark = pytest.mark.slow

unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
PANEL = {"unit": "unit", "time": "period", "outcome": "outcome"}


def markets(seed=0, n_units=24, n_periods=56):
    """Units differ in size, and eightfold in noise."""
    random = np.random.default_rng(seed)
    noise = random.normal(size=(n_units, n_periods)) * random.uniform(0, 0.2, (n_units, 1))
    y = sales(random, n_units, n_periods) * np.exp(noise)
    return long(y, np.zeros(n_units, int)).drop("treated_from")


HISTORY = markets()


def design(frame=HISTORY, **arguments):
    return polars_cast.design(frame, **PANEL | {"periods": 7, "n_units": 3} | arguments)


@pytest.fixture
def _few_backtests(monkeypatch):
    """For tests of which units are chosen, since the backtests take most of the time."""
    monkeypatch.setattr(backtests, "_MOST_DATES", 2)


def cured(message, argument):
    return eval(re.findall(rf"{argument}=(\([^)]*\)|[\d.e+]*\d)", message)[-1])


def test_the_table_has_real_alternatives_best_first_and_its_figures_agree():
    plans = design(periods=[14, 7], n_units=[2, 3, 4], cost=2.5)
    assert plans.columns == [
        *("design", "arm", "periods", "units", "share"),
        *("mde_lift", "mde_lift_lower", "mde_lift_upper", "mde_total", "spend"),
    ]
    assert plans["periods", "design"].rows() == [(n, i) for n in (7, 14) for i in range(1, 6)]
    week = plans.filter(periods=7)
    assert week["mde_lift"].is_sorted()
    for first, second in combinations(week["units"].to_list(), 2):
        assert len({*first} & {*second}) <= min(len(first), len(second)) / 2

    recent = HISTORY.filter(period > 56 - 3 * 14)
    for plan in plans.iter_rows(named=True):
        volume = recent.filter(unit.is_in(plan["units"]))["outcome"].sum()
        assert plan["share"] == pytest.approx(volume / recent["outcome"].sum())
        assert plan["mde_total"] == pytest.approx(plan["mde_lift"] * volume / 42 * plan["periods"])
        assert plan["spend"] == pytest.approx(2.5 * plan["mde_total"])
        assert 0 < plan["mde_lift_lower"] < plan["mde_lift"] < plan["mde_lift_upper"]


@pytest.mark.parametrize("arms", [1, 2])
@pytest.mark.usefixtures("_few_backtests")
def test_constraints_hold_in_every_design(arms):
    banned = design()["units"][0].to_list()
    wanted = next(i for i in range(24) if i not in banned)
    brief = {"arms": arms, "include": [wanted], "exclude": banned, "share": (0.1, 0.3), "cost": 1}
    budget = 1.001 * design(**brief).group_by("design").agg(pl.sum("spend"))["spend"].median()
    plans = design(**brief, budget=budget)
    assert plans["design"].max() > 1
    for _, plan in plans.group_by("design"):
        units = np.concatenate(plan["units"].to_list()).tolist()
        assert plan["arm"].to_list() == list(range(1, arms + 1))
        assert len(set(units)) == 3 * arms
        assert wanted in units
        assert not set(units) & set(banned)
        assert 0.1 <= plan["share"].sum() <= 0.3
        assert plan["spend"].sum() <= budget


def test_larger_budgets_and_longer_tests_never_look_worse():
    lifts = design(periods=range(2, 15), top=1)["mde_lift"]
    assert lifts.is_sorted(descending=True)
    assert lifts[-1] < 0.8 * lifts[0]
    spend = design(cost=1, top=1)["spend"].item()
    by_budget = [
        design(cost=1, budget=spend * x, top=1)["mde_lift"].item() for x in (0.3, 0.6, 1.1)
    ]
    assert by_budget[0] > by_budget[1] > by_budget[2] == design(top=1)["mde_lift"].item()


@pytest.mark.parametrize(
    ("brief", "argument"),
    [
        ({"share": (0.9, 0.95)}, "share"),
        ({"share": (0.0001, 0.0002)}, "share"),
        ({"share": (0.97, 0.99), "arms": 2}, "share"),
        ({"cost": 1, "budget": 0.01}, "budget"),
        ({"cost": 1, "budget": 0.01, "arms": 2, "share": (0.1, 0.5)}, "budget"),
        ({"include": [1, 2, 3, 4]}, "n_units"),
        ({"exclude": range(22)}, "n_units"),
        ({"n_units": 12, "arms": 2}, "n_units"),
    ],
)
@pytest.mark.usefixtures("_few_backtests")
def test_an_error_names_the_constraint_that_binds_and_its_cure_works(brief, argument):
    with pytest.raises(PanelError, match=argument) as caught:
        design(**brief, top=1)
    assert design(**brief | {argument: cured(str(caught.value), argument)}, top=1).height


def test_a_length_that_the_budget_cannot_cover_is_named():
    with pytest.raises(PanelError) as caught:
        design(periods=[2, 14], cost=1, budget=0.01)
    budget = float(re.search(r"needs budget=([\d.]*\d)", str(caught.value))[1])
    with pytest.warns(PanelWarning, match="No design of 14 periods meets budget"):
        assert design(periods=[2, 14], cost=1, budget=budget)["periods"].unique().to_list() == [2]


@pytest.mark.usefixtures("_few_backtests")
def test_units_that_closed_opened_late_or_had_outages_are_left_out_by_name():
    closed, late, out = design()["units"][0]
    dirty = HISTORY.filter((unit != late) | (period > 12)).with_columns(
        outcome * ~((unit == closed) & (period > 50) | (unit == out) & period.is_between(30, 31))
    )
    with pytest.warns(PanelWarning) as caught:
        plans = design(dirty)
    assert not {closed, late, out} & set(np.concatenate(plans["units"].to_list()))
    message = next(str(w.message) for w in caught if "poor test units" in str(w.message))
    assert f"({closed}) that closed; 1 unit ({late}) that opened late; 1 unit ({out})" in message
    with pytest.warns(PanelWarning) as caught:
        assert out in design(dirty, include=[out], outliers="drop")["units"][0]
    assert any(f"`include` has 1 unit ({out})" in str(w.message) for w in caught)


def test_a_row_of_totals_neither_flatters_a_design_nor_joins_one():
    history = markets(n_units=70)
    total = history.group_by("period").agg(outcome.sum(), unit=pl.lit(99, pl.Int64))
    with pytest.warns(PanelWarning, match=r"\(99\)"):
        plans = design(pl.concat([history, total], how="diagonal"), top=2)
    assert_frame_equal(plans, design(history, top=2))


@pytest.mark.parametrize("brief", [{}, {"arms": 2, "seed": 3}], ids=["every set", "swaps"])
@pytest.mark.usefixtures("_few_backtests")
def test_row_order_and_laziness_change_nothing(brief):
    expected = design(**brief)
    query = HISTORY.sample(fraction=1, shuffle=True, seed=1).lazy()
    query = query.cast_panel.design(**PANEL, periods=7, n_units=3, **brief)
    assert query.collect_schema() == expected.schema
    assert_frame_equal(query.collect(), expected, check_exact=True)


@pytest.mark.parametrize(
    "dtype", [pl.String, pl.Categorical, pl.Enum([f"{i:02}" for i in range(24)])]
)
@pytest.mark.usefixtures("_few_backtests")
def test_units_come_back_as_the_users_ids(dtype):
    named = HISTORY.with_columns(unit.cast(pl.String).str.zfill(2).cast(dtype), half=unit // 12)
    plans = design(named.lazy(), include="05", top=1).collect()
    assert plans.schema["units"] == pl.List(dtype)
    assert "05" in plans["units"][0].to_list()
    pairs = design(named.lazy(), unit=["half", "unit"], include=[(0, "05")], top=1).collect()
    assert {"half": 0, "unit": "05"} in pairs["units"][0].to_list()


@pytest.mark.parametrize(
    "arguments",
    [{"estimator": "cast"}, {"estimator": "augmented"}, {"season": 0}, {"missing": "drop"}, {}],
)
@pytest.mark.usefixtures("_few_backtests")
def test_every_estimator_plans_on_a_history_with_gaps(arguments):
    with quietly():
        plans = design(HISTORY.filter((unit > 4) | (period % 11 != unit)), top=2, **arguments)
    assert plans["mde_lift"].is_between(0.02, 0.6).to_list() == [True, True]


def test_more_power_or_confidence_needs_a_larger_lift():
    usual, surer, stricter = (design(top=1, **x) for x in ({}, {"power": 0.95}, {"level": 0.99}))
    assert surer["mde_lift"].item() > 1.15 * usual["mde_lift"].item()
    assert stricter["mde_lift"].item() > 1.15 * usual["mde_lift"].item()


def test_a_short_history_is_named():
    with pytest.warns(PanelWarning, match="too short to backtest periods=28, 90 well"):
        assert design(periods=[7, 28, 90], top=1)["mde_lift"].is_finite().all()
    with pytest.raises(PanelError, match="too short"):
        design(HISTORY.filter(period <= 7), periods=1)


def test_progress_is_shown_if_asked_for(capsys):
    design(top=1)
    assert not capsys.readouterr().err
    design(top=1, progress=True)
    assert "Searching" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 10}, "`budget` needs `cost`"),
        ({"cost": -1}, "`cost` must be a number above 0"),
        ({"share": (5, 15)}, r"such as \(0.05, 0.15\)"),
        ({"share": 0.1}, "the least and the most"),
        ({"n_units": []}, "not empty"),
        ({"arms": 0}, "at least 1"),
        ({"include": [240]}, "In `include`: There is no unit 240"),
        ({"include": [3], "exclude": [3]}, "both have 1 unit"),
        ({"outcome": outcome - 500}, "often negative"),
        ({"outcome": outcome.log()}, "looks like a logarithm"),
        ({"estimator": "augmented", "season": 7}, "has no `season`"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(PanelError, match=message):
        design(**arguments)


def test_a_backtest_chooses_its_units_without_the_periods_that_judge_them(monkeypatch):
    fit_design = backtests._try

    def choices(history):
        by_launch = {}

        def record(history, design, n_pre, *arguments, **named):
            by_launch.setdefault(n_pre, []).append((design.arms.tolist(), design.scores.tolist()))
            return fit_design(history, design, n_pre, *arguments, **named)

        monkeypatch.setattr(backtests, "_try", record)
        design(history, season=7)
        return by_launch

    shaken = HISTORY.with_columns(outcome * (1 + 0.2 * (period > 40) * (unit * period).sin()))
    before, after = choices(HISTORY), choices(shaken)
    assert {40, 43} <= before.keys()
    assert [n_pre for n_pre in before if before[n_pre] == after[n_pre]] == [40, 37, 34, 31, 28]
