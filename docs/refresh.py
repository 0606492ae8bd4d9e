"""Run the manual's code, and write its output and pictures back: python docs/refresh.py"""

import contextlib
import io
import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block of Python, and the block of its output if one follows.
BLOCK = re.compile(r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", re.DOTALL)


def run(code, names):
    """What the code prints, with its warnings in their place."""

    def show(message, category, *_):
        print(f"{category.__name__}: {message}")

    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.filterwarnings("always", category=UserWarning)
        warnings.showwarning = show
        exec(code, names)
    return printed.getvalue()


def links(text):
    return re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text)


def refresh(page):
    names = {}

    def with_output(block):
        printed = run(block[1], names)
        return f"```python\n{block[1]}```" + f"\n\n```text\n{printed}```" * bool(printed)

    text = BLOCK.sub(with_output, page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    for target, _ in links(text):
        if (picture := Path(Path(target).name)).is_file():
            shutil.copy(picture, page.parent / target)


if __name__ == "__main__":
    import polars as pl

    aca = Path(os.environ.get("CAST_DATA", ROOT.parent / "shared")).resolve() / "aca"
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), pl.Config():
            if aca.is_dir():  # saves the download
                shutil.copytree(aca, "aca")
            refresh(page)
