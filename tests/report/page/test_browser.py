"""A page with awkward names, as a real browser lays it out."""

import json
import re
import shutil
import subprocess
from html import unescape

import polars as pl
import pytest

from .pages import HOSTILE, fitted, period, sales, shops, unit

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="Debian's chromium is not installed")

# The report has no script, so this page holds it in frames and measures it from outside.
MEASURE = """
<iframe src="page.html" width="375"></iframe>
<iframe src="page.html" width="900"></iframe>
<pre></pre><script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const all = selector => [...page.querySelectorAll(selector)];
    const overflow = element => element.scrollWidth - element.clientWidth;
    const charts = all("svg").filter(svg => svg.getBoundingClientRect().width);
    return {
      overflow: Math.max(...all("html, .scrolls").map(overflow)),
      zoom: charts.map(svg => svg.getBoundingClientRect().width / svg.viewBox.baseVal.width),
      tags: all("*").map(element => element.localName),
      attributes: all("*").flatMap(element => [...element.attributes].map(a => [a.name, a.value])),
      style: page.querySelector("style").textContent,
      title: page.title,
      drawn: charts.map(svg => svg.textContent).join(),
      sizes: all(".lead").map(lead => page.defaultView.getComputedStyle(lead).fontSize),
    };
  })
);
</script>"""


@pytest.fixture(scope="module")
def views(tmp_path_factory):
    """On a phone, and on a desk."""
    folder = tmp_path_factory.mktemp("browser")
    outcome = HOSTILE + "x" * 60
    frame = shops().with_columns(
        (1e6 * sales * ((unit != 9) | (period != 3))).alias(outcome),
        unit=pl.format("<img src=x>{}", unit) + HOSTILE,
    )
    result = fitted(frame, outcome=outcome, inference="cast")
    result.report(
        folder / "page.html", title=HOSTILE, spend=1e9, treatment=HOSTILE, currency="<img src=x>"
    )
    (folder / "measure.html").write_text(MEASURE)
    command = [
        CHROMIUM,
        "--headless",
        "--no-sandbox",  # which cannot start in most containers
        "--disable-background-networking",
        "--host-resolver-rules=MAP * ~NOTFOUND",
        "--allow-file-access-from-files",
        f"--user-data-dir={folder / 'profile'}",
        "--dump-dom",
        (folder / "measure.html").as_uri(),
    ]
    run = subprocess.run(command, capture_output=True, encoding="utf-8", check=True, timeout=120)
    return json.loads(unescape(re.search("<pre>(.*?)</pre>", run.stdout)[1]))


def test_it_fits_the_screen_and_its_charts_stay_legible(views):
    for view in views:
        assert view["overflow"] == 0
        assert len(view["zoom"]) == 2
        assert min(view["zoom"]) > 0.7


def test_a_failure_is_as_large_as_the_headline(views):
    for view in views:
        assert len(view["sizes"]) > 2
        assert len(set(view["sizes"])) == 1


def test_it_runs_nothing_and_fetches_nothing(views):
    page = views[0]
    assert not {"script", "img", "image", "link", "iframe", "object", "use"} & set(page["tags"])
    assert not re.search(r"url\(|@import|@font-face", page["style"])
    ids = [value for name, value in page["attributes"] if name == "id"]
    assert len(ids) == len(set(ids))
    for name, value in page["attributes"]:
        assert not name.startswith(("on", "src"))
        if name.endswith("href") or value.startswith("url("):
            assert value.removeprefix("url(").strip("#)") in ids


def test_names_stay_text(views):
    assert views[1]["title"] == HOSTILE
    assert "<img src=x>0" in views[1]["drawn"].replace("\N{WORD JOINER}", "")
