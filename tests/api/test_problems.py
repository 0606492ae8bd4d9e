"""Every warning and error has a code, and a frame's problems are a table."""

import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from dirty_designs import outage_before_launch
from polars.testing import assert_frame_equal

import polars_cast
from polars_cast import PanelError, PanelWarning
from polars_cast._common.codes import Code

from ..panels import NAMES, fit, infer, quietly

ROOT = Path(__file__).parents[2]
unit, period, outcome = pl.col("unit"), pl.col("period"), pl.col("outcome")
SOUND = outage_before_launch(np.random.default_rng(0), share=1).frame
DIRTY = (
    outage_before_launch(np.random.default_rng(0))
    .frame.filter((unit < 20) | (period != unit - 10), (unit != 3) | (period != 80))
    .with_columns(outcome * pl.when(unit == 9, period == 84).then(0.4).otherwise(1))
)
SEASONAL = NAMES | {"estimator": "seasonal"}


def sources():
    return {path: path.read_text("utf-8") for path in (ROOT / "polars_cast").rglob("*.py")}


def test_the_manual_lists_every_code_and_the_package_uses_each():
    page = (ROOT / "docs" / "problems.md").read_text("utf-8").partition("## Codes")[2]
    assert re.findall(r"^\| `(\w+)` \|[^|]+\|[^|]+\|$", page, re.MULTILINE) == list(Code)
    code = "".join(text for path, text in sources().items() if path.name != "codes.py")
    assert set(re.findall(r"\bCode\.([A-Z_]+)", code)) == set(Code.__members__)


def test_one_module_warns():
    warning = re.compile(r"^(import|from) warnings", re.MULTILINE)
    assert [path.name for path, text in sources().items() if warning.search(text)] == ["caller.py"]


def test_a_problem_has_a_row_for_each_unit_with_its_first_period():
    with pytest.warns(PanelWarning) as caught:
        table = fit(DIRTY, estimator="seasonal").problems()
    assert table.drop("message").rows() == [
        ("outage", "warning", "0", 64),
        ("outage", "warning", "1", 64),
        ("partial_load", "warning", "9", 84),
        *(("filled_gaps", "warning", str(i), i - 10) for i in range(20, 40)),
        ("treated_gaps", "warning", "3", 80),
    ]
    warned = [(each.message.code, str(each.message)) for each in caught]
    assert warned == table.select("code", "message").unique(maintain_order=True).rows()
    assert {each.category for each in caught} == {PanelWarning}
    assert pickle.loads(pickle.dumps(caught[0].message)).code == "outage"


def test_every_route_gives_the_same_table(tmp_path):
    expected = polars_cast.problems(DIRTY, **SEASONAL)
    query = DIRTY.lazy().cast_panel.problems(**SEASONAL)
    assert query.collect_schema() == expected.schema
    assert_frame_equal(query.collect(), expected)
    both = pl.concat([DIRTY.with_columns(g=1), SOUND.with_columns(g=2), DIRTY.with_columns(g=3)])
    grouped = both.cast_panel.problems(**SEASONAL, over="g")
    assert_frame_equal(grouped.drop("g"), pl.concat([expected, expected]))
    assert grouped["g"].unique().to_list() == [1, 3]
    with quietly():
        assert_frame_equal(fit(DIRTY, estimator="seasonal").problems(), expected)
        on_disk = polars_cast.fit_partitioned(DIRTY, tmp_path, **SEASONAL, memory_budget=400_000)
        with on_disk as parts:
            assert len(parts._run.buckets) > 2
            assert_frame_equal(parts.problems(), expected)
    assert_frame_equal(polars_cast.problems(SOUND, **SEASONAL), expected.clear())


def test_an_error_is_a_row_and_keeps_its_code_everywhere():
    twice = pl.concat([SOUND, SOUND.filter(period >= 83)])
    table = polars_cast.problems(twice, **NAMES)
    assert table.drop("message").rows() == [
        ("duplicate_rows", "error", str(i), 83) for i in range(40)
    ]
    queries = infer(twice.lazy()), twice.lazy().cast_panel.effects(**NAMES)
    joined = queries[1].join(queries[1], on="period")
    for ask in (lambda: infer(twice)), *(query.collect for query in (*queries, joined)):
        with pytest.raises(PanelError) as caught:
            ask()
        assert caught.value.code == "duplicate_rows"
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), copy.code, str(copy)) == (
            PanelError,
            "duplicate_rows",
            str(caught.value),
        )
    with pytest.raises(PanelError) as caught:
        polars_cast.problems(SOUND, **NAMES, rank=-1)
    assert caught.value.code == "bad_argument"


def as_text(frame):
    return frame.cast({"outcome": pl.String, "period": pl.String, "treated_from": pl.String})


def spoilt(column, value):
    return lambda frame: frame.with_columns(
        pl.when(unit == 7, period == "5").then(pl.lit(value)).otherwise(column).alias(column)
    )


SPOILERS = {
    "unreadable_values": spoilt("outcome", "twelve"),
    "unusable_values": spoilt("outcome", "inf"),
    "null_values": spoilt("period", None),
    "conflicting_values": lambda frame: frame.with_columns(treated_from="period"),
    "duplicate_rows": lambda frame: pl.concat([frame, frame.head(1)]),
    "no_treated_unit": lambda frame: frame.filter(period.cast(int) < 8),
    "too_little_history": lambda frame: frame.with_columns(treated_from=pl.lit("1")),
}


@pytest.mark.parametrize(
    ("code", "spoil"), [*SPOILERS.items(), ("unreadable_values", spoilt("period", "soon"))]
)
def test_nothing_in_one_group_stops_the_others(panel, code, spoil, tmp_path):
    sound = as_text(panel)
    parts = [sound.with_columns(g=0), spoil(sound).with_columns(g=1), sound.with_columns(g=2)]
    frame = pl.concat(parts)
    table = frame.cast_panel.problems(**NAMES, over="g")
    assert table.select("g", "code", "severity").unique().rows() == [(1, code, "error")]

    arguments = NAMES | {"over": "g", "strict": False}
    expected = infer(sound)["ite"]
    with pytest.warns(PanelWarning) as caught:
        results = [
            polars_cast.infer(frame, **arguments),
            polars_cast.infer(frame.lazy(), **arguments).collect(),
            polars_cast.infer_partitioned(frame, tmp_path, **arguments, memory_budget=150_000),
        ]
    assert [each.message.code for each in caught] == ["groups_failed"] * 3
    for result in results:
        result = result.lazy().sort("g", "unit", period.cast(int, strict=False)).collect()
        assert result.filter(g=1)["ite"].is_null().all()
        np.testing.assert_allclose(result.filter(g=2)["ite"], expected)


def test_groups_that_are_spelt_in_two_ways_fail_alone(panel):
    frame = pl.concat(panel.with_columns(g=pl.lit(name)) for name in ("North", "north ", "south"))
    table = frame.cast_panel.effects("overall", **NAMES, over="g", strict=False, audit=True)
    assert table["problems"].to_list() == [["ids_spelt_in_two_ways"]] * 2 + [[]]
    assert table["effect"].is_null().to_list() == [True, True, False]


def test_a_frame_that_no_group_can_be_read_from_is_a_row_for_each(panel):
    frame = panel.with_columns(outcome=pl.lit("none yet"), g=unit % 2)
    table = frame.cast_panel.problems(**NAMES, over="g")
    assert table.select("g", "code").rows() == [(0, "unreadable_values"), (1, "unreadable_values")]


def test_an_audit_says_what_was_chosen_and_gives_no_warning():
    frame = pl.concat([DIRTY.with_columns(g=1), SOUND.filter(period < 50).with_columns(g=2)])
    arguments = SEASONAL | {"over": "g", "strict": False}
    with warnings.catch_warnings(action="error"):
        table = frame.cast_panel.effects("overall", **arguments, audit=True)
        query = frame.lazy().cast_panel.effects("overall", **arguments, audit=True)
        assert_frame_equal(query.collect(), table)
    with quietly():
        plain = frame.cast_panel.effects("overall", **arguments)
    assert_frame_equal(table.select(plain.columns), plain)

    fitted, failed = table.rows(named=True)
    assert json.loads(fitted["settings"]) == {
        "rank": fitted["rank"],
        "inference": "robust",
        "season": 7,
    }
    assert (fitted["estimator"], fitted["n_treated"], fitted["n_controls"]) == ("seasonal", 6, 34)
    assert fitted["problems"] == ["outage", "partial_load", "filled_gaps", "treated_gaps"]
    assert 10 < fitted["df"] < 34
    assert (failed["problems"], failed["settings"]) == (["no_treated_unit"], None)
    assert table["version"].to_list() == [polars_cast.__version__] * 2
