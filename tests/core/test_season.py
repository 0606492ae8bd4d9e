"""Finding the season, and keeping its phase on a calendar that has holes."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from market_panels import sales
from numpy.testing import assert_allclose

import polars_cast
from polars_cast import PanelWarning

from ..panels import fit as any_fit
from ..panels import long, quietly
from ..reference_seasonal import SeasonalReference

MONDAY = date(2024, 1, 1)


def fit(frame, **arguments):
    return any_fit(frame, estimator="seasonal", **arguments)


def planted(season, n_periods, seed=0, n_test=8, **kind):
    y = sales(np.random.default_rng(seed), 25, n_periods, season, **kind)
    return long(y, np.where(np.arange(25) < 3, n_periods - n_test, n_periods))


def relabelled(frame, labels):
    """With periods 1, 2, … replaced by `labels`, and null for never."""
    numbers = range(1, len(labels) + 1)
    return frame.with_columns(
        pl.col("period", "treated_from").replace_strict(numbers, labels, default=None)
    )


def days(count):
    return [MONDAY + timedelta(day) for day in range(count)]


def relative_error(fitted):
    cells = fitted.cells().drop_nulls("ite")
    return np.sqrt(((cells["ite"] / cells["outcome"]) ** 2).mean())


def assert_fits_positions(fitted, positions):
    """The effects are those of the literal reference, for periods that lie at these positions."""
    cells = fitted.cells()
    ite = cells["ite"].to_numpy().reshape(25, -1)
    y = cells["outcome"].to_numpy().reshape(25, -1)
    expected = SeasonalReference(y, np.isnan(ite).sum(axis=1), fitted.season, positions=positions)
    assert_allclose(ite, expected.ite * expected.divisor[:, None], rtol=1e-6)


@pytest.mark.parametrize("season", [0, 5, 7, 12, 24, 52])
def test_a_planted_cycle_is_found(season):
    seasons = [fit(planted(season, max(3 * season, 60), seed)).season for seed in range(5)]
    assert seasons == [season] * 5


@pytest.mark.parametrize("season", [7, 12, 24])
def test_a_smooth_cycle_is_found(season):
    assert fit(planted(season, 4 * season + 20, smooth=True)).season == season


def test_a_cycle_that_all_units_share_is_found():
    weekend = 1 + 0.5 * (pl.col("period") % 7 < 2)
    assert fit(planted(0, 90).with_columns(pl.col("outcome") * weekend)).season == 7


def test_a_history_of_under_two_cycles_is_named_only_if_the_season_was_given():
    frame = planted(52, 70)
    assert fit(frame).season == 0
    with pytest.warns(PanelWarning, match="too short for season=52 in 3 treated units.* 62 per"):
        given = fit(frame, season=52)
    assert given.season == 52
    assert relative_error(given) < relative_error(fit(frame))
    with pytest.warns(PanelWarning, match="too short for season=365"):
        assert fit(frame, season=365).effects("overall")["se"].item() > 0


def test_a_season_that_does_not_fit_the_data_is_named():
    with pytest.warns(PanelWarning, match="repeats every 7 periods, which season=5 does not fit"):
        fit(planted(7, 70), season=5)
    assert fit(planted(7, 70), season=14).season == 14


HOURS = pl.datetime_range(
    datetime(2024, 10, 22), datetime(2024, 10, 29), "1h", time_zone="Europe/Paris", eager=True
)
WEEKS = days(7 * 170)[::7]
MONTHS = [date(2015 + month // 12, month % 12 + 1, 1) for month in range(72)]
CALENDARS = {
    "numbers": (7, list(range(101, 171))),
    "dates": (7, days(70)),
    "text": (7, [day.strftime("%d %b %Y") for day in days(70)]),
    "packed days": (7, [int(day.strftime("%Y%m%d")) for day in days(70)]),
    "weeks": (52, WEEKS),
    "months": (12, MONTHS),
    "packed months": (12, [100 * day.year + day.month for day in MONTHS]),
    "hours": (24, HOURS.dt.replace_time_zone(None).unique().sort().to_list()[:120]),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_periods_that_every_unit_lacks_do_not_shift_the_cycle(name):
    season, labels = CALENDARS[name]
    n_periods = len(labels)
    kept = np.delete(np.arange(n_periods), [20, -13, -12, -5])
    frame = planted(season, n_periods).filter(pl.col("period").is_in(kept + 1))
    fitted = fit(relabelled(frame, labels))
    assert fitted.season == season
    assert_fits_positions(fitted, kept)


def test_the_clocks_going_back_do_not_shift_a_local_cycle():
    local = HOURS.dt.replace_time_zone(None)
    positions = (local - local[0]).dt.total_hours().to_numpy()
    y = sales(np.random.default_rng(0), 25, len(HOURS), 24)[:, positions]
    fitted = fit(relabelled(long(y, np.where(np.arange(25) < 3, 160, len(HOURS))), HOURS))
    assert fitted.season == 24
    assert_fits_positions(fitted, positions)


def test_weekdays_alone_are_a_cycle_of_five_even_with_a_holiday():
    frame = relabelled(planted(7, 98, n_test=14), days(98)).filter(
        pl.col("period").dt.weekday() <= 5, pl.col("period") != MONDAY + timedelta(78)
    )
    fitted = fit(frame)
    assert fitted.season == 5
    assert_fits_positions(fitted, np.delete(np.arange(70), 56))
    assert_allclose(fit(frame, season=5).cells()["ite"], fitted.cells()["ite"])
    with pytest.warns(PanelWarning, match="season=7 was read as that cycle of 5 periods"):
        assert_allclose(fit(frame, season=7).cells()["ite"], fitted.cells()["ite"])


@pytest.mark.parametrize("estimator", ["cast", "augmented", "seasonal"])
def test_uneven_spacing_is_named_where_an_event_time_pools_horizons(estimator):
    years = [*range(1990, 2006), 2010, 2011, 2012, 2013]
    frame = relabelled(polars_cast.simulate(40, 20, seed=1), years)
    fitted = any_fit(frame, estimator=estimator)
    message = "event time 1 pools cells that lie from 1 to 5 usual steps after adoption"
    with pytest.warns(PanelWarning, match=message):
        fitted.effects("event_time")
    with pytest.warns(PanelWarning, match=message):
        frame.cast_panel.effects(
            "event_time", unit="unit", time="period", outcome="outcome", treated_from="treated_from"
        )
    assert fitted.effects("event_time", by="cohort").height > fitted.effects("period").height


@pytest.mark.parametrize(
    "labels",
    [MONTHS[:20], [day for day in days(28) if day.weekday() < 5], [1980, *range(1990, 2009)]],
    ids=["months", "weekdays", "a hole before anyone adopts"],
)
def test_spacing_that_pools_nothing_is_quiet(labels):
    with quietly():
        fitted = any_fit(relabelled(polars_cast.simulate(40, 20, seed=1), labels))
    assert fitted.effects("event_time").height == 6
