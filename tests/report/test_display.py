"""A printed fit leads with its answer and problems, and its table suits its intervals."""

import polars as pl
import pytest

from ..panels import fit, quietly


def test_the_warnings_follow_the_answer(panel):
    gappy = panel.filter((pl.col("unit") != 3) | (pl.col("period") != 4))
    with quietly():
        result = fit(gappy, estimator="augmented")
    _, answer, warning, *_ = str(result).splitlines()
    assert answer.startswith("The treatment")
    assert warning == f"Warnings: {result.problems()['message'][0]}"
    html = result._repr_html_()
    assert html.index("Warnings") < html.index("Panel")


def test_a_robust_table_has_the_effect_and_its_interval(panel):
    result = fit(panel, estimator="augmented", level=0.9)
    caption, header, *_, last = str(result).split("\n\n")[-1].splitlines()
    assert "90% interval" in caption
    assert header.split() == ["period", "mean", "effect", "lower", "upper"]
    expected = result.effects().select("period", "effect", "lower", "upper").row(-1)
    assert tuple(map(float, last.split())) == pytest.approx(expected, rel=0.005)


def test_the_papers_table_counts_significant_units(panel):
    assert "above 0  below 0  across 0" in str(fit(panel))
