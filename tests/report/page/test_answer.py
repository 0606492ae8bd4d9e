"""The sentence with which the display begins."""

import math

import polars as pl
import pytest

from polars_cast._report.numbers import Figure

from .pages import fitted, sales, shops, unit


def sentence(fit):
    return repr(fit).splitlines()[1]


@pytest.mark.parametrize(("effect", "verb"), [(30, "raised"), (-30, "lowered")])
def test_it_gives_the_direction_the_lift_and_the_total(effect, verb):
    fit = fitted(shops(effect))
    lift = [
        100 * x for x in fit.effects("overall", scale="lift")["effect", "lower", "upper"].row(0)
    ]
    total = fit.effects("overall", scale="total")["effect", "lower", "upper"].row(0)
    assert sentence(fit).startswith(
        f"The treatment appears to have {verb} sales, with "
        + "a lift of {:#.3g}% ({:#.3g}% to {:#.3g}%) and ".format(*lift)
        + "a total change of {:.0f} ({:.0f} to {:.0f}).".format(*total)
    )


def test_it_claims_no_effect_that_was_not_shown():
    assert sentence(fitted(shops(0))).startswith("There may be no effect on sales")
    untested = sentence(fitted(shops(), inference="cast"))
    assert untested.startswith("The untested estimate")
    assert "not a test of an effect" in untested


@pytest.mark.parametrize(
    ("outcome", "has_total"),
    [
        *((sales.alias(name), False) for name in ("crude_rate_20", "avgBasket", "sales per head")),
        *((sales.alias(name), True) for name in ("sales_per_day", "shares", "generated")),
        (sales / 1000, False),
        (sales / 10, True),
        (sales / (unit + 1), False),
        (sales.log(), False),
    ],
    ids=str,
)
def test_only_what_may_add_up_has_a_total(outcome, has_total):
    text = sentence(fitted(shops(), outcome=outcome))
    assert ("a total change of" in text) == has_total
    assert ("No total is given" in text) != has_total


def test_a_logged_outcome_has_a_lift_and_no_total():
    text = sentence(fitted(shops().with_columns(sales.log()), logged=True))
    assert "a lift of" in text
    assert "No total is given, because sales is a logarithm" in text


def test_a_weighted_total_is_explained():
    fit = fitted(
        shops().with_columns(rate=sales, people=unit + 1), outcome="rate", weights="people"
    )
    total = fit.effects("overall", scale="total")["effect"].item()
    assert f"a weighted total change of {round(total, -1):,.0f} (" in sentence(fit)
    assert "only if rate is an amount divided by people" in sentence(fit)


def test_the_display_repeats_a_warning_about_how_a_column_was_read():
    frame = shops().with_columns(x=(unit % 3).cast(pl.String))
    fit = fitted(frame, covariates="x", estimator="augmented")
    assert "holds whole numbers as text" in repr(fit)


@pytest.mark.parametrize(
    ("figure", "text"),
    [
        (Figure(4_671_204, 1_040_221, 8_302_187), "4,670,000 (1,040,000 to 8,300,000)"),
        (Figure(1000.4, 999.2, 1001.6), "1,000 (999.2 to 1,002)"),
        (Figure(-0.0745, -0.149, 0.0000527), "-0.0745 (-0.149 to 0.00005)"),
        (Figure(0.09996, -0.0, 0.2, is_share=True), "10.0% (0% to 20.0%)"),
        (Figure(2, 1, math.inf), "2.00 (at least 1.00, with no upper limit)"),
        (Figure(2, math.nan, math.nan), "2.00 (no interval)"),
    ],
)
def test_rounding(figure, text):
    assert str(figure) == text
