"""The README and the docs: their code prints what they show, and their links lead on."""

import re
import shutil
from pathlib import Path

import polars as pl
import pytest
from refresh import BLOCK, PAGES, links, run

pytestmark = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_code(page, tmp_path, monkeypatch, request):
    text, names = page.read_text(encoding="utf-8"), {}
    if "pooch" in text:  # which then downloads nothing
        shutil.copytree(request.getfixturevalue("shared") / "aca", tmp_path / "aca")
    monkeypatch.chdir(tmp_path)
    with pl.Config():
        for code, output in BLOCK.findall(text):
            assert run(code, names).split() == output.split()
    for target, _ in links(text):
        assert not target.endswith(".png") or "guides/" in target or Path(target).is_file()


def test_links(page):
    for target, anchor in links(page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or anchor in anchors(path)
