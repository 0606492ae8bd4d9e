"""Every example, the notebook, and the code in the README and the docs."""

import io
import re
import runpy
import sys
from pathlib import Path
from urllib.error import URLError

import aca
import aca_data
import numpy as np
import polars as pl
import pytest
from aca_charts import TILES

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# A block of Python, and the block of its output if one follows.
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch, capsys):
    """A page's code runs from top to bottom and prints what the page shows; its links lead on."""
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for code, output in BLOCK.findall(text):
        exec(code, names)
        printed = capsys.readouterr().out
        assert not output or printed.split() == output.split()
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", text):
        assert (page.parent / target).exists()


@pytest.fixture
def files():
    """Invented numbers in the layout of the authors' six files."""
    random, codes = np.random.default_rng(0), TILES.filter(pl.col("code") != "..")["code"]
    named = {"NY": "New York", "MT": "Montana", "NC": "North Carolina"}
    years = np.where(codes.is_in(list(named)), 2014, random.choice([2014, 2016, 2025], 50))
    tables = {aca_data.ADOPTION: pl.DataFrame({"STATE": codes, "ADOPTION": years})}
    for name in aca_data.FILES[1:]:
        values = {str(year): random.uniform(1, 2, 50) for year in range(2005, 2020)}
        tables[name] = pl.DataFrame({"state": codes.replace(named)} | values)
    return {name: table.write_csv().encode() for name, table in tables.items()}


def run_aca(monkeypatch, folder, *arguments):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    monkeypatch.setattr(sys, "argv", ["aca.py", *map(str, arguments)])
    aca.main()


def test_the_case_study_downloads_once_and_draws(files, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        aca_data, "urlopen", lambda url, timeout: io.BytesIO(files.pop(Path(url).name))
    )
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
    run_aca(monkeypatch, tmp_path, (shared / "aca").resolve())
    assert re.search(r"2022\D+0\D+34\D+5\D+-0.02244\D+0.00312", capsys.readouterr().out)
