"""Panels for reports, and a way to read the pages."""

import re
from html import unescape

import numpy as np
import polars as pl

from polars_cast._report.page.finding import Subject
from polars_cast._report.page.words import Words

from ...panels import fit, quietly

unit = pl.col("unit")
period = pl.col("period")
sales = pl.col("sales")
TREATED = (unit < 4) & (period >= 12)
HOSTILE = "</text></svg></title><script>alert(1)</script><img src=x>{{7*7}}"


def shops(effect=30.0, n_units=14):
    """Over 16 periods. Four shops are treated in the last four."""
    random = np.random.default_rng(0)
    level = random.uniform(200, 400, (n_units, 1))
    values = level + 10 * random.normal(size=16) + 3 * random.normal(size=(n_units, 16))
    units, periods = np.indices(values.shape)
    frame = pl.DataFrame(
        {"unit": units.ravel(), "period": periods.ravel(), "sales": values.ravel()}
    )
    return frame.with_columns(sales + effect * TREATED, treated=TREATED)


def fitted(frame, **arguments):
    usual = {"outcome": "sales", "treated_from": None, "treated": "treated", "rank": 2}
    with quietly():
        return fit(frame, **usual | {"inference": "robust"} | arguments)


def words(html):
    return " ".join(unescape(re.sub(r"<[^>]*>", "", html)).split())


def leads(html):
    """The headline, and whatever is set as large."""
    return [words(text) for text in re.findall(r'<p class="lead [^>]*>(.*?)</p>', html, re.DOTALL)]


def subject(result, by=None, scale="lift", **names):
    study = result._study
    chosen = Words.choose(study, **{"treatment": None, "currency": None} | names)
    return Subject(study=study, tabulator=result._tabulator(), by=by, scale=scale, words=chosen)


def for_the_reader(html):
    """All the text above the last section."""
    return words(html[html.index("<body>") : html.index('<section id="settings">')])
