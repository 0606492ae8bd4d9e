"""What the page says, and how it is saved."""

import re
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from polars_cast import PanelError, PanelWarning, simulate
from polars_cast._report.numbers import Figure, money
from polars_cast._report.page import other_ways
from polars_cast._report.page.checks import run_checks
from polars_cast._report.page.sections import breakdown

from ...panels import fit
from .pages import (
    TREATED,
    fitted,
    for_the_reader,
    leads,
    period,
    sales,
    shops,
    subject,
    unit,
    words,
)


@pytest.fixture
def write(tmp_path):
    def write(result, **arguments):
        result.report(tmp_path / "page.html", **arguments)
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return write


def findings(result):
    checks = run_checks(subject(result))
    return {check.name: check.finding for check in checks}


def test_a_sound_result_leads_with_its_verdict_alone(write):
    result = fitted(shops())
    page = write(result)
    (headline,) = leads(page)
    assert headline.startswith("The treatment raised sales. In 4 units over 4 periods")
    headings = [words(heading) for heading in re.findall("<h[23]>.*", page)]
    assert headings[1:] == [
        "The effect in each treated unit",
        "Can the result be trusted?",
        "Placebo Passed",
        "Robustness Passed",
        "Suspect data Passed",
        "Warnings",
        "For the analyst",
    ]
    cells = re.findall(r'<th scope="row">\d</th>\s*<td>([\d.]+)%</td>', page)
    lifts = 100 * result.effects("unit", scale="lift")["effect"]
    assert [float(cell) for cell in cells] == pytest.approx(lifts.to_list(), abs=0.5)


def test_what_undermines_the_answer_is_set_as_large(write):
    early = sales + 30 * ((unit < 4) & period.is_between(9, 11))
    frame = shops().with_columns(
        pl.when((unit == 9) & (period == 3)).then(0).otherwise(early).alias("sales")
    )
    page = write(fitted(frame, outcome="sales", inference="cast", outliers="keep"), spend=1200)
    large = " ".join(leads(page))
    for expected in (
        "not a test of an effect",
        "placebo check failed",
        "suspect data check failed",
    ):
        assert expected in large
    assert "the cost and the return look more certain" in words(page)
    assert "far out of line with the other outcomes" in words(page)
    assert "look like outages or recording errors. This concerns 1 unit: 9." in words(page)
    assert not re.search(r'(?i)`|\w="|estimator|factor|paper|rank|cast\b', for_the_reader(page))


def test_a_checks_own_warning_goes_on_the_page(write):
    frame = shops().with_columns(treated=TREATED | ((unit == 4) & (period >= 4)))
    text = words(write(fitted(frame)))
    assert "The placebo leaves out 1 of 5 treated units" in text
    assert "Some treated units have too little data to be tested" in text


def test_a_check_that_cannot_run_says_why_and_a_logarithm_has_no_cost(write):
    frame = shops().filter(period >= 11)
    page = write(fitted(frame, outcome=sales.log(), estimator="augmented", rank=0), spend=5)
    large = " ".join(leads(page))
    assert "The placebo check could not run. The data from before treatment" in large
    assert "No cost is given, because sales looks like a logarithm" in large
    assert "too few pre-periods or controls" in words(page)


def test_an_effect_that_one_unit_carries_is_not_robust():
    frame = shops(-2).with_columns(sales + 80 * (TREATED & (unit == 0)))
    finding = findings(fitted(frame))["Robustness"]
    assert finding.status == "Failed"
    (row,) = [row for row in finding.table.rows if row.flagged]
    assert (row.label, row.remark) == ("Without treated unit 0", "The direction reverses")


def test_the_papers_intervals_are_checked_by_ones_that_test():
    robust = findings(fitted(shops(0)))
    papers = findings(fitted(shops(0), inference="cast"))
    assert papers.pop("Chance").status == "Failed"
    assert papers == robust


def test_a_suspect_cell_that_was_dropped_fails_nothing():
    frame = shops().with_columns(sales * ((unit != 9) | (period != 3)))
    finding = findings(fitted(frame, outliers="drop"))["Suspect data"]
    assert finding.status == "Passed"
    assert [row.label for row in finding.table.rows] == ["9, 3"]


def test_many_units_are_shown_by_cohort():
    result = fit(simulate(2000, 12, seed=1), rank=2)
    section = breakdown(subject(result, scale="mean"), result.plot)
    assert [row.label for row in section.table.rows] == ["9", "10", "11", "12"]
    assert len(section.picture.wide) < 20_000


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def fill_the_disk(path, text, **_):
        path.write_bytes(text[:100].encode())
        raise OSError("No space left on device")

    target = tmp_path / "page.html"
    target.write_text("earlier")
    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        fitted(shops()).report(target)
    assert target.read_text() == "earlier"
    assert list(tmp_path.iterdir()) == [target]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("absent/page.html", {}, "folder that does not exist"),
        (".", {}, "must name a file"),
        ("page.html", {"title": 1}, "`title` must be text"),
        ("page.html", {"spend": 0}, "`spend` must"),
        ("page.html", {"spend": "absent"}, "'absent'"),
    ],
)
def test_bad_arguments_write_nothing(tmp_path, name, arguments, message):
    with pytest.raises(PanelError, match=message):
        fitted(shops()).report(tmp_path / name, **arguments)
    assert not list(tmp_path.iterdir())


def test_a_missing_library_names_the_extra():
    code = "import sys; sys.modules['jinja2'] = None; import polars_cast._report.page"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs jinja2. Install this package's [report] extra" in run.stderr


def test_no_check_passes_an_effect_that_does_not_exist(write):
    page = write(fitted(shops(), weights=(~TREATED).cast(pl.Float64)))
    assert leads(page)[0].startswith("There is no effect to give")
    assert "Robustness Not run" in words(page)
    assert "Placebo Not run" in words(page)


@pytest.mark.parametrize(
    ("fitted", "other", "change"),
    [
        ((1, -1, 3), (-0.2, -2, 2), ""),
        ((1, -1, 3), (2, 0.5, 3.5), "a clear effect appears"),
        ((1, 0.1, 1.9), (0.7, -0.3, 1.7), "the effect is no longer clear"),
        ((1, 0.5, 1.5), (1.1, -1, 3), ""),
        ((1, 0.5, 1.5), (0.2, -2, 2), "the effect is no longer clear"),
        ((1, 0.5, 1.5), (-0.2, -2, 2), "the direction reverses"),
    ],
)
def test_only_evidence_against_the_conclusion_fails_the_robustness_check(fitted, other, change):
    assert other_ways._change(Figure(*fitted), Figure(*other)) == change


def test_a_row_is_not_said_to_agree_with_a_fit_that_has_no_finding():
    assert not other_ways._is_only_blunter(Figure(-10, -22, 3), Figure(0.6, -25, 30))
    assert other_ways._is_only_blunter(Figure(1, 0.5, 1.5), Figure(1.1, -1, 3))


def test_units_that_the_fit_leaves_out_are_counted():
    frame = simulate(30, 20, effect=2.0)
    always = pl.when(pl.col("unit") <= 2).then(1).otherwise("treated_from")
    with pytest.warns(PanelWarning):
        result = fit(frame, treated_from=always, estimator="augmented")
    assert "the fit leaves out 2 units" in " ".join(str(result).split())


def test_a_spend_that_was_added_up_is_shown_to_the_cent():
    assert [money(x) for x in (565_540.659166, 50_000.0, 0.0123456)] == [
        "565,540.66",
        "50,000",
        "0.0123",
    ]
