"""Charts and the display: what they show, that they stay small, and that text stays text."""

import json
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest
import vl_convert

from polars_cast import PanelError, simulate

from ...panels import NAMES, fit, quietly

unit, period = pl.col("unit"), pl.col("period")
HOSTILE = "a.b[0]\\\"'</script><img src=x onerror=alert(1)>"
BREAKS = "\u2028\u2029\x85\x0b\x1b\n"


def charts(fitted, ids):
    plot = fitted.plot
    return [
        plot.paths(),
        plot.paths("period"),
        plot.control_weights(),
        plot.robustness(),
        plot.effects("event_time", scale="total", cumulative=True),
        plot.units(ids),
        plot.effects(),
        plot.effects("event_time", placebo=2),
        plot.effects("cohort", by=(pl.first().hash() % 20).alias("part")),
        plot.effects("unit"),
        plot.effects("overall"),
        plot.adoption(),
        plot.heatmap(),
        plot.spectrum(),
    ]


def spec(chart):
    """Not checked against Vega-Lite's schema, which is slow. One test checks every chart."""
    return chart.to_dict(validate=False)


def data(chart):
    (rows,) = [rows for rows in spec(chart)["datasets"].values() if rows and rows[0]]
    return pl.DataFrame(rows, infer_schema_length=None)


def drawn(chart):
    return vl_convert.vegalite_to_svg(spec(chart))


def test_unit_paths_are_the_fits_own_numbers(panel):
    fitted = fit(panel, inference="robust")
    cells = fitted.cells().filter(unit == panel.drop_nulls()["unit"][0])
    shown = data(fitted.plot.units(cells["unit"][0]))
    for field in ("lower", "upper"):
        np.testing.assert_allclose(shown[field], cells[f"counterfactual_{field}"])
    np.testing.assert_allclose(shown["observed"], cells["outcome"])
    assert shown["fitted"].is_null().to_list() == cells["ite"].is_not_null().to_list()
    assert (shown["fitted"] - shown["observed"]).abs().max() < 2
    assert shown.filter("marked")["x"].item() == cells["treated_from"][0]


def test_an_event_study_puts_the_placebo_before_zero(panel):
    fitted = fit(panel, inference="robust")
    shown = data(fitted.plot.effects("event_time", placebo=2))
    assert shown["x"].to_list() == [-2, -1, 0, 1, 2, 3]
    assert shown["lower"].to_list() == [
        *fitted.placebo(2)["lower"],
        *fitted.effects("event_time")["lower"],
    ]


def test_the_heatmap_marks_significant_effects_on_a_centred_scale(panel):
    fitted = fit(panel, inference="robust")
    chart, cells = fitted.plot.heatmap(), fitted.cells().drop_nulls("ite")
    shown = data(chart).sort(pl.col("who", "when").cast(int))
    np.testing.assert_allclose(shown["effect"], cells["ite"])
    assert (shown["significant"] == 1).equals((cells["ite_lower"] > 0) | (cells["ite_upper"] < 0))
    low, high = chart.to_dict()["layer"][0]["encoding"]["color"]["scale"]["domain"]
    assert low == -high


def test_adoption_shows_gaps_and_units_left_out(panel):
    frame = panel.filter((unit != 2) | (period != 3))
    with quietly():
        fitted = fit(frame, treated_from=pl.when(unit == 1).then(1).otherwise("treated_from"))
    shown = data(fitted.plot.adoption())
    assert shown.filter(missing=1)["who", "when"].rows() == [("2", "3")]
    assert set(shown.filter(state="left out")["who"]) == {"1"}
    assert shown.filter(state="treated").height == fitted.cells()["ite"].count()


@pytest.mark.parametrize(
    ("spell", "label"),
    [
        (lambda column: column + 2000, ">2014<"),
        (lambda column: pl.date(column + 2000, 1, 1), ">201"),
        (lambda column: pl.format("wave {}", column), ">wave 1"),
    ],
)
def test_axes_show_real_periods(panel, spell, label):
    frame = panel.with_columns(period=spell(period), treated_from=spell(pl.col("treated_from")))
    plot = fit(frame).plot
    for picture in map(drawn, [plot.units(1), plot.effects(), plot.heatmap()]):
        assert label in picture
        assert ">2,01" not in picture


@pytest.mark.parametrize("shape", [(24_000, 12), (12, 6000)])  # past Altair's 5,000 rows
@pytest.mark.slow
def test_charts_of_large_panels_stay_small(shape):
    fitted = fit(simulate(*shape, n_cohorts=3), rank=2)
    assert (
        max(len(chart.to_json(validate=False)) for chart in charts(fitted, [1, 2, 3])) < 2_000_000
    )


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.names, self.text = set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.names.add(tag)

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def hostile(panel):
    frame = panel.filter((unit != 2) | (period != 3)).select(
        (pl.lit(HOSTILE) + unit.cast(pl.String)).alias("image"),
        period.alias(f"{HOSTILE}t"),
        pl.col("outcome").alias(HOSTILE),
        "treated_from",
    )
    with quietly():
        return fit(frame, unit="image", time=f"{HOSTILE}t", outcome=HOSTILE)


@pytest.mark.slow
def test_users_text_stays_text_in_charts(hostile):
    """Writing the page also checks each chart against the schema."""
    for chart in charts(hostile, f"{HOSTILE}1"):
        assert "img" not in Tags(chart.to_html()).names
        assert not re.search(r'"tooltip": \[[^]]*"title": "image"', json.dumps(spec(chart)))
        assert "a.b[0]" in Tags(drawn(chart)).text


def test_line_breaks_and_control_characters_break_no_chart(panel):
    names = {name: f"{name}{BREAKS}end" for name in ("unit", "period", "outcome")}
    frame = panel.with_columns(unit=pl.format(f"a{BREAKS}{{}}", "unit")).rename(names)
    fitted = fit(frame, unit=names["unit"], time=names["period"], outcome=names["outcome"])
    for chart in charts(fitted, f"a{BREAKS}1"):
        assert not set(BREAKS) & set(Tags(drawn(chart)).text)


def test_users_text_stays_text_in_the_display(hostile):
    page = Tags(hostile._repr_html_())
    assert page.names == {"div", "strong", "table", "tr", "th", "td"}
    assert HOSTILE in page.text


def test_the_display_says_what_was_fitted(panel):
    fitted = fit(panel, inference="robust")
    effect = fitted.effects("overall")["effect"].item()
    for shown in (repr(fitted), Tags(fitted._repr_html_()).text):
        for fact in (
            "40 units × 15 periods",
            f"{fitted.rank}, chosen by",
            f"{effect:.3g}",
            "the effect itself",
        ):
            assert fact in shown


def test_ids_of_several_columns_are_tuples(panel):
    plot = fit(panel, unit=[(unit // 5).alias("a"), (unit % 5).alias("b")]).plot
    assert set(data(plot.units((1, 2)))["panel"]) == {"1, 2"}
    assert set(data(plot.units([(1, 2), (2, 0)]))["panel"]) == {"1, 2", "2, 0"}


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda plot: plot.units("1"), "no unit '1'"),
        (lambda plot: plot.units(range(1, 40)), "1 to 24 units"),
        (lambda plot: plot.effects(placebo=2), 'per="event_time"'),
    ],
)
def test_bad_requests(panel, ask, message):
    with pytest.raises(PanelError, match=message):
        ask(fit(panel).plot)


def test_without_altair_the_message_says_what_to_install():
    code = (
        "import sys, polars_cast; sys.modules['altair'] = None\n"
        f"polars_cast.fit(polars_cast.simulate(), **{NAMES}).plot"
    )
    assert (
        "[plot]"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    )
