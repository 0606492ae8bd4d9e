"""The paper's Affordable Care Act data as long panels. The data is the authors': see SOURCE."""

import os
import sys
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

import polars as pl

COMMIT = "0071350302c2c7b2320ce17c1dc3ff06d1fcee81"
SOURCE = f"https://raw.githubusercontent.com/Facta-Non-Verba/CAST_panel/{COMMIT}/sample_data"
ADOPTION = "expansion.csv"


class Study(NamedTuple):
    outcome: str
    rank: int
    outcome_file: str
    weights_file: str | None


STUDIES = {
    "uninsurance": Study("uninsured", 1, "uninsurance_rates.csv", "population.csv"),
    "infant_mortality": Study(
        "infant_deaths", 3, "mortality_rates_infant_wind3.csv", "births_1999-2020_wind3.csv"
    ),
    "expenditure": Study("spending", 3, "stateexp_percapita.csv", None),
}
FILES = {  # and their SHA-256
    ADOPTION: "c76fb17ae096bf949a9fb4089e4335b7dbf62f8bac8a758d360d9a4a4a4a476c",
    "uninsurance_rates.csv": "1e1ad5fc90f8ad4d079723dc14eb7392ad7064a2902b2ec8fdb0d4dd7b85a397",
    "population.csv": "efbfb1f39b04f024fb447b9f7cd34b08d19ef92ac237e2258641ce8a5dc5a9f9",
    "mortality_rates_infant_wind3.csv": (
        "3d90837bfb03db89e5006823ab5ae7a62a35ffb9ba936fad165f66494c54a166"
    ),
    "births_1999-2020_wind3.csv": (
        "55649f8242eb8604dde4bc638e6939e9cf22645cedd9b94a8362f9a9e723fe1c"
    ),
    "stateexp_percapita.csv": "45e93a6097dd076832115fab2290fb7978afe84e76ef992e4faf562a25df5142",
}


def download() -> Path:
    """Fetch the six files into a cache, once."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"))
    folder = cache / "polars_cast" / f"aca-{COMMIT[:7]}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, checksum in FILES.items():
        if (folder / name).exists():
            continue
        try:
            with urlopen(f"{SOURCE}/{name}", timeout=30) as response:
                content = response.read()
            if sha256(content).hexdigest() != checksum:
                raise OSError("it came with the wrong checksum")
        except OSError as error:
            sys.exit(
                f"Could not download {name} ({error}). If you are offline, get "
                f"{', '.join(FILES)} from {SOURCE} and pass their folder."
            )
        (folder / "partial").write_bytes(content)
        (folder / "partial").replace(folder / name)
    return folder


def load(folder: Path, study: Study) -> pl.DataFrame:
    """`state`, `code`, `year`, the outcome, `expanded` (2025 for never), and any `weight`."""
    outcomes = _wide(folder / study.outcome_file)
    # The adoption file has postal codes, in the order of the outcome files' rows.
    adoption = pl.read_csv(folder / ADOPTION).select(
        state=outcomes["state"],
        code="STATE",
        expanded=pl.nth(1).cast(pl.String).str.strip_chars().cast(pl.Int64),
    )
    panel = _long(outcomes, study.outcome).join(adoption, on="state")
    if study.weights_file:
        weights = _long(_wide(folder / study.weights_file), "weight")
        panel = panel.join(weights, on=["state", "year"], how="left")
    return panel.sort("state", "year")


def arguments(study: Study) -> dict:
    """The paper's analysis of this study, for `infer` or `fit`."""
    return {
        "unit": "state",
        "time": "year",
        "outcome": study.outcome,
        "treated_from": "expanded",
        "weights": "weight" if study.weights_file else None,
        "rank": study.rank,
    }


def _wide(path: Path) -> pl.DataFrame:
    wide = pl.read_csv(path, infer_schema_length=None)
    return wide.rename({wide.columns[0]: "state"})


def _long(wide: pl.DataFrame, name: str) -> pl.DataFrame:
    return wide.unpivot(index="state", variable_name="year", value_name=name).cast(
        {"year": pl.Int64}
    )
