"""Ids and column names that mean something to Vega or to Polars are only text in a chart."""

import json

import polars as pl
import pytest
import vl_convert

from polars_cast import plot_power, simulate

from ...panels import fit
from .test_plot import Tags, data, drawn

pytestmark = pytest.mark.slow

unit, period = pl.col("unit"), pl.col("period")
WORDS = [
    *["constructor", "toString", "toLocaleString", "valueOf", "hasOwnProperty", "isPrototypeOf"],
    *["propertyIsEnumerable", "__proto__", "__defineGetter__", "__defineSetter__"],
    *["__lookupGetter__", "__lookupSetter__", "if", "null", "undefined", "NaN", "true", "datum"],
    *["prototype", "length", "then", "this", "function", "event"],
]


@pytest.fixture(scope="module")
def frame():
    return simulate(len(WORDS), 12, n_cohorts=2, seed=1).with_columns(part=unit % 2)


def seen(chart):
    """The pieces of text that a reader sees, in the order in which they are drawn."""
    pieces = []

    class Texts(Tags):
        def handle_data(self, text):
            pieces.append(text.replace("\N{WORD JOINER}", ""))

    Texts(drawn(chart))
    return pieces


def tooltips(spec):
    if isinstance(spec, dict):
        yield from [spec["tooltip"]] if "tooltip" in spec else []
        spec = list(spec.values())
    for part in spec if isinstance(spec, list) else []:
        yield from tooltips(part)


def test_ids_keep_their_labels(frame):
    names = dict(enumerate(WORDS, 1))
    fitted = fit(frame.with_columns(unit.replace_strict(names)), rank=2)
    plot = fitted.plot
    assert [x for x in seen(plot.units(WORDS)) if x in WORDS] == WORDS
    for chart, table in [
        (plot.adoption(), fitted.cells()),
        (plot.heatmap(), fitted.effects("unit")),
        (plot.effects("unit"), fitted.effects("unit")),
        (plot.control_weights(), fitted.control_weights()),
    ]:
        assert set(seen(chart)) & set(WORDS) == set(table["unit"])


@pytest.mark.parametrize("words", [WORDS[:12], WORDS[12:]])
def test_groups_keep_their_panels(frame, words):
    treated = frame.filter(period >= pl.col("treated_from"))
    cell = (pl.struct("unit", "period").rank("dense") % len(words)).alias("cell")
    groups = treated.select("unit", "period", trade=cell.replace_strict(dict(enumerate(words))))
    fitted = fit(frame.join(groups, ["unit", "period"], "left"), rank=2)
    power = pl.DataFrame({"trade": words, "periods": 2, "se": 1.0, "mde": 2.0, "mde_lift": 0.1})
    assert [x for x in seen(fitted.plot.effects(by="trade")) if x in words] == sorted(words)
    assert [x for x in seen(plot_power(power)) if x in words] == words


def test_the_mark_on_a_reserved_word_is_not_seen(frame):
    chart = fit(frame.with_columns(unit.cast(str).replace("1", "if")), rank=2).plot.units("if")
    spec = json.dumps(chart.to_dict(), ensure_ascii=False)
    plain = json.loads(spec.replace("\N{WORD JOINER}", ""))
    del plain["facet"]["sort"]
    assert vl_convert.vegalite_to_png(spec) == vl_convert.vegalite_to_png(plain)


def test_a_missing_group_is_not_the_group_called_null(frame):
    fitted = fit(frame.with_columns(part=pl.when(unit % 2 == 0).then(pl.lit("null"))), rank=2)
    assert data(fitted.plot.effects(by="part"))["panel"].n_unique() == 2


def named_charts(frame, names):
    """The charts that show a column's name, given those of the unit, time, outcome and group."""
    dated = frame.with_columns(
        pl.datetime(2020, 1, pl.col(x), time_zone="Asia/Tokyo").alias(x)
        for x in ("period", "treated_from")
    )
    renaming = dict(zip(("unit", "period", "outcome", "part"), names, strict=True))
    columns = {"unit": names[0], "time": names[1], "outcome": names[2]}
    plot = fit(dated.rename(renaming), **columns, rank=2).plot
    return [
        plot.paths("period"),
        plot.units([1, 2]),
        plot.adoption(),
        plot.heatmap(),
        plot.control_weights(),
        plot.spectrum(),
        plot.effects(by=[names[3], names[0]]),
        plot.effects("event_time", by=names[3], placebo=1),
        plot.effects("unit", by=names[3]),
    ]


@pytest.fixture(scope="module")
def plain_data(frame):
    return [chart.to_dict(validate=False)["datasets"] for chart in named_charts(frame, "abcd")]


@pytest.mark.parametrize(
    "names",
    [("constructor", "if", "__proto__", "toString"), ("^x$", "^.*$", "atet", "*")],
    ids=["to Vega", "to Polars"],
)
def test_names_that_mean_something_change_only_titles(frame, plain_data, names):
    for chart, expected in zip(named_charts(frame, names), plain_data, strict=True):
        assert chart.to_dict(validate=False)["datasets"] == expected
        assert any(name in piece for piece in seen(chart) for name in names)


def test_a_column_called_as_a_figure_keeps_its_line_in_tooltips(frame):
    renamed = frame.rename({"unit": "effect", "period": "observed"})
    plot = fit(renamed, unit="effect", time="observed", rank=2).plot
    for chart in plot.paths("period"), plot.units(1), plot.heatmap():
        lists = list(tooltips(chart.to_dict()))
        assert lists
        for tips in lists:
            assert len({tip["title"] for tip in tips}) == len(tips)
