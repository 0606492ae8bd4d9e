"""Every example, and the notebook."""

import io
import re
import runpy
import sys
from hashlib import sha256
from pathlib import Path
from urllib.error import URLError

import aca
import aca_data
import numpy as np
import polars as pl
import pytest
from aca_charts import TILES

from polars_cast import PanelWarning

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("name", "expected"),
    [("quickstart", "atet_upper"), ("chaining", "cocoa"), ("many_files", "event_time")],
)
def test_scripts(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_notebook():
    from castle_doctrine import app

    _, names = app.run()
    assert names["fit"].effects("overall")["n_cells"].item() == 74


@pytest.fixture
def files():
    """Invented numbers in the layout of the authors' six files."""
    random, codes = np.random.default_rng(0), TILES.filter(pl.col("code") != "..")["code"]
    named = {"NY": "New York", "MT": "Montana", "NC": "North Carolina"}
    years = np.where(codes.is_in(list(named)), 2014, random.choice([2014, 2016, 2025], 50))
    tables = {aca_data.ADOPTION: pl.DataFrame({"STATE": codes, "ADOPTION": years})}
    for name in list(aca_data.FILES)[1:]:
        values = {str(year): random.uniform(1, 2, 50) for year in range(2005, 2020)}
        tables[name] = pl.DataFrame({"state": codes.replace(named)} | values)
    return {name: table.write_csv().encode() for name, table in tables.items()}


def run_aca(monkeypatch, folder, *arguments):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setattr(sys, "argv", ["aca.py", *map(str, arguments)])
    aca.main()


def test_the_case_study_downloads_once_and_draws(files, tmp_path, monkeypatch, capsys):
    checksums = {name: sha256(content).hexdigest() for name, content in files.items()}
    adoption = files[aca_data.ADOPTION]
    monkeypatch.setattr(
        aca_data, "urlopen", lambda url, timeout: io.BytesIO(files.pop(Path(url).name))
    )
    with pytest.raises(SystemExit, match="wrong checksum"):
        run_aca(monkeypatch, tmp_path)
    files[aca_data.ADOPTION] = adoption
    monkeypatch.setattr(aca_data, "FILES", checksums)
    run_aca(monkeypatch, tmp_path)
    assert capsys.readouterr().out.count("The paper's table") == 3
    assert len(list((tmp_path / "aca_figures").iterdir())) == 10
    assert len(list(aca_data.download().iterdir())) == 6


def test_the_case_study_says_what_to_do_offline(tmp_path, monkeypatch):
    def offline(url, timeout):
        raise URLError("no network")

    monkeypatch.setattr(aca_data, "urlopen", offline)
    with pytest.raises(SystemExit, match="If you are offline"):
        run_aca(monkeypatch, tmp_path)


def test_the_case_study_on_the_real_files(shared, tmp_path, monkeypatch, capsys):
    with pytest.warns(PanelWarning, match="'Alaska' from 2000 to 2001: 0"):
        run_aca(monkeypatch, tmp_path, (shared / "aca").resolve())
    assert re.search(r"2022\D+0\D+34\D+5\D+-0.02244\D+0.00312", capsys.readouterr().out)


def test_the_checksums_are_the_real_files(shared):
    for name, checksum in aca_data.FILES.items():
        assert sha256((shared / "aca" / name).read_bytes()).hexdigest() == checksum
