"""A `Fit` is a column of a table in the real `maketables`."""

import subprocess
import sys
import warnings

import maketables
import polars as pl
import pyfixest
import pytest

from polars_cast import simulate

from ..panels import fit, quietly

unit, period = pl.col("unit"), pl.col("period")


@pytest.fixture(scope="module")
def frame():
    price = ((unit * 7 + period * 3) % 11).cast(pl.Float64)
    return simulate(60, 20, seed=1).with_columns(
        pl.col("outcome") + 0.5 * price,
        price=price,
        people=unit % 3 + 1,
        state=unit % 20,
        on=(period >= pl.col("treated_from")).fill_null(False),
    )


@pytest.fixture(scope="module")
def fits(frame):
    full = {"covariates": "price", "weights": "people", "cluster": "state", "level": 0.5}
    return [fit(frame, covariates="price"), fit(frame, estimator="augmented", **full)]


def rows(models, **arguments):
    table = maketables.ETable(models, **arguments).df
    return {label: values.tolist() for (_, label), values in table.iterrows()}


@pytest.mark.parametrize("ours_first", [True, False])
def test_fits_stand_beside_another_packages_model(frame, fits, ours_first):
    with warnings.catch_warnings(action="ignore"):  # of its own use of pandas
        peer = pyfixest.feols("outcome ~ on + price | unit + period", frame.to_pandas())
    table = rows([*fits, peer] if ours_first else [peer, *fits], coef_fmt="b:.4f se:.4f")
    ours = {label: row[:2] if ours_first else row[1:] for label, row in table.items()}
    for column, fitted in enumerate(fits):
        effect = fitted.effects("overall", scale="weighted_mean").row(0, named=True)
        slope = fitted.slopes().row(0, named=True)
        assert ours["Overall effect"][column] == f"{effect['effect']:.4f} {effect['se']:.4f}"
        assert ours["price"][column] == f"{slope['slope']:.4f} {slope['se']:.4f}"
    assert all(table["price"])
    assert ours["Estimator"] == ["CAST", "Augmented CAST"]
    assert ours["Observations"] == ["1,200", "1,200"]
    assert (ours["Units"], ours["Treated units"]) == (["60", "60"], ["30", "30"])
    assert ours["Periods"] == ["20", "20"]
    assert (ours["Weights"], ours["Clusters"]) == (["none", "people"], ["none", "state"])
    assert ours["S.E. type"] == ["cast (not a valid test)", "robust"]


def test_bounds_named_95_are_at_95_whatever_the_fits_level(frame, fits):
    usual = fit(frame, estimator="seasonal")
    expected = usual.effects("overall").row(0, named=True)
    table = rows([fit(frame, estimator="seasonal", level=0.5)], coef_fmt="ci95l:.4f ci95u:.4f")
    assert table["Overall effect"] == [f"{expected['lower']:.4f} {expected['upper']:.4f}"]


def test_counts_leave_out_what_the_fit_left_out(frame):
    never = frame.filter(pl.col("treated_from").is_null())["unit"].unique().sort()
    always = pl.when(unit == never[0]).then(1).otherwise("treated_from")
    dirty = frame.with_columns(treated_from=always).filter((unit != never[1]) | (period != 3))
    with quietly():
        table = rows([fit(dirty, estimator="augmented")])
    assert (table["Units"], table["Treated units"]) == (["59"], ["30"])
    assert table["Observations"] == ["1,179"]


def test_it_makes_latex_html_and_word(fits):
    table = maketables.ETable(fits)
    assert "Overall effect" in table.make(type="tex")
    assert "Augmented CAST" in table.make(type="gt").as_raw_html()
    (grid,) = table.make(type="docx").tables
    assert "Treated units" in [cell.text for cell in grid.columns[0].cells]


def test_the_library_and_pandas_stay_optional():
    code = (
        "import sys; sys.modules.update(pandas=None, maketables=None); import polars_cast;"
        "repr(polars_cast.fit(polars_cast.simulate(), unit='unit', time='period',"
        " outcome='outcome', treated_from='treated_from'))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_label_names_what_was_fitted(frame):
    parallel = {"estimator": "augmented", "rank": 0, "trends": "parallel"}
    specifications = [
        parallel,
        parallel | {"half_life": 0},
        {"estimator": "augmented", "rank": 1, "covariates": unit.sqrt().alias("area")},
        {"rank": 3, "outliers": "drop"},
    ]
    assert rows([fit(frame, **each) for each in specifications])["Estimator"] == [
        "Difference-in-differences",
        "Difference-in-differences (half-life 0)",
        "Augmented CAST (rank 1, trait area)",
        "CAST (rank 3, outliers drop)",
    ]


def test_our_effect_shares_a_row_with_a_term_of_the_same_name(frame, fits):
    named = frame.with_columns(pl.col("on").cast(int).alias("Overall effect")).to_pandas()
    with warnings.catch_warnings(action="ignore"):
        peer = pyfixest.feols("outcome ~ `Overall effect` | unit + period", named)
    assert all(rows([*fits, peer])["Overall effect"])
