"""The paper's case study: what Medicaid expansion did to uninsurance, infant deaths and spending.

python examples/aca.py [FOLDER] [--figures aca_figures]

FOLDER holds the authors' six files; without it they are downloaded, once. With Altair installed,
the figures are saved as web pages.
"""

import argparse
from importlib.util import find_spec
from pathlib import Path

import aca_data
import polars as pl

import polars_cast

# The paper codes North Carolina as 2014. It expanded in December 2023, after the data ends.
CORRECTED = pl.when(pl.col("state") == "North Carolina").then(2024).otherwise("expanded")


def fits(folder, study):
    panel, arguments = aca_data.load(folder, study), aca_data.arguments(study)
    robust = arguments | {"inference": "robust"}
    return {
        "cast": polars_cast.fit(panel, **arguments),
        "cast_hc3": polars_cast.fit(panel, **arguments, inference="cast_hc3"),
        "robust": polars_cast.fit(panel, **robust),
        "robust, NC corrected": polars_cast.fit(panel, **robust | {"treated_from": CORRECTED}),
    }


def overall(name, fit):
    significant = (pl.col("positive") + pl.col("negative")).sum()
    return fit.effects("overall").select(
        pl.lit(name).alias("analysis"),
        "effect",
        "lower",
        "upper",
        significant_cells=fit.summary().select(significant).item(),
        of="n_cells",
    )


def yearly(analyses):
    """Each year's ATET with the paper's interval and the robust one, and with NC corrected."""
    paper, robust = (analyses[name].effects() for name in ("cast", "robust"))
    return paper.select("year", atet="effect", cast_lower="lower", cast_upper="upper").with_columns(
        robust_lower=robust["lower"],
        robust_upper=robust["upper"],
        atet_nc_corrected=analyses["robust, NC corrected"].effects()["effect"],
    )


def save_figures(name, analyses, folder):
    import aca_charts

    paper = analyses["cast"]
    intervals = paper.plot.effects() | analyses["robust"].plot.effects()
    figures = {
        "adoption_map": aca_charts.adoption_map(paper.cells()),
        f"{name}_states": paper.plot.units(["New York", "Montana"]),
        f"{name}_map": aca_charts.effect_map(paper.cells(), name),
        f"{name}_intervals": intervals.resolve_scale(y="shared"),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for title, figure in figures.items():
        figure.save(folder / f"{title}.html")


@pl.Config(
    apply_on_context_enter=True,
    tbl_rows=-1,
    tbl_cols=-1,
    tbl_width_chars=160,
    tbl_hide_column_data_types=True,
    tbl_hide_dataframe_shape=True,
    float_precision=5,
)
def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--figures", type=Path, default=Path("aca_figures"))
    options = parser.parse_args()
    folder = options.folder or aca_data.download()
    if absent := [name for name in aca_data.FILES if not (folder / name).is_file()]:
        parser.error(f"{folder} lacks {', '.join(absent)}. Get them from {aca_data.SOURCE}.")

    can_draw = find_spec("altair") is not None
    for name, study in aca_data.STUDIES.items():
        analyses = fits(folder, study)
        summary = analyses["cast"].summary()
        print(f"\n{name.upper()}, rank {study.rank}\n\nThe paper's table")
        print(summary if study.weights_file else summary.drop("^population.*$"))
        print("The paper's intervals beside the robust ones", yearly(analyses), sep="\n")
        print("Overall", pl.concat(overall(*pair) for pair in analyses.items()), sep="\n")
        if can_draw:
            save_figures(name, analyses, options.figures)
    print(f"Figures are in {options.figures}." if can_draw else "For figures: pip install altair")


if __name__ == "__main__":
    main()
