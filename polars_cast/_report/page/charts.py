"""An Altair chart as static SVG, once for a wide page and once for a phone."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple
from xml.etree import ElementTree

import altair as alt
import vl_convert
from markupsafe import Markup

# In pixels. With their axes these fill a phone's screen, so that no text has to shrink.
_NARROW_PLOT = 260
_NARROW_LABEL = 110
_LINE_HEIGHT = 13
_NARROW_TITLE = 44  # characters
_HIDDEN_DECIMALS = re.compile(r"(?<=\.\d)\d+")  # a tenth of a pixel is enough


class Picture(NamedTuple):
    title: str
    notes: list[str]
    wide: Markup
    narrow: Markup


def picture(chart: alt.TopLevelMixin, name: str, renamed: Mapping[str, str]) -> Picture:
    """`name` is unique on the page, and `renamed` has other words for the titles of some axes.

    The chart's own titles are taken out of it, so that they wrap.
    """
    # The user's own transformer might put the data in a file, and a dark theme suits no white page.
    with alt.data_transformers.enable("default", max_rows=None), alt.theme.enable("default"):
        spec = chart.to_dict()
    heading = spec.pop("title")
    datasets = spec.pop("datasets", {})
    spec = _reworded(spec, renamed)
    narrow = _narrowed(spec)
    spec["datasets"] = datasets
    narrow["datasets"] = datasets
    narrow.setdefault("config", {}).setdefault("legend", {})["columns"] = 1
    return Picture(
        title=" ".join(_lines(heading["text"])),
        notes=_lines(heading.get("subtitle", [])),
        wide=_svg(spec, f"{name}-wide"),
        narrow=_svg(narrow, f"{name}-narrow"),
    )


def _lines(text: str | list[str]) -> list[str]:
    return [text] if isinstance(text, str) else text


def _reworded(spec: Any, renamed: Mapping[str, str]) -> Any:
    """Also without the figures under a panel's title, which the page rounds in its own way."""
    if isinstance(spec, list):
        return [_reworded(part, renamed) for part in spec]
    if not isinstance(spec, dict):
        return spec
    reworded = {key: _reworded(part, renamed) for key, part in spec.items() if key != "subtitle"}
    if isinstance(title := spec.get("title"), str):
        reworded["title"] = renamed.get(title, title)
    return reworded


def _narrowed(spec: Any) -> Any:
    """A copy of a part of a Vega-Lite specification."""
    if isinstance(spec, list):
        return [_narrowed(part) for part in spec]
    if not isinstance(spec, dict):
        return spec
    narrow = {key: _narrowed(part) for key, part in spec.items()}
    if isinstance(spec.get("width"), int | float):
        narrow["width"] = min(spec["width"], _NARROW_PLOT)
    if "concat" in spec:
        narrow["columns"] = 1
    if isinstance(spec.get("axis"), dict):
        narrow["axis"] = _narrowed_axis(spec["axis"], spec.get("title"))
    return narrow


def _narrowed_axis(axis: dict[str, Any], title: object) -> dict[str, Any]:
    narrow = axis | {"labelLimit": _NARROW_LABEL}
    if axis.get("titleAngle") == 0 and isinstance(title, str):
        # It lies over the plot, and would widen the whole chart.
        lines = textwrap.wrap(title, _NARROW_TITLE)
        narrow["title"] = lines
        narrow["titleY"] = axis.get("titleY", 0) - _LINE_HEIGHT * (len(lines) - 1)
    return narrow


def _svg(spec: dict[str, Any], name: str) -> Markup:
    """Parsed and written again, so that its text is escaped whatever the renderer did."""
    root = ElementTree.fromstring(vl_convert.vegalite_to_svg(spec, allowed_base_urls=[]))
    for element in root.iter():
        # Unseen marks only carry tooltips, which need a script.
        element[:] = [child for child in element if child.get("opacity") != "0"]
        element.tag = element.tag.rpartition("}")[2]  # HTML implies the namespace
        element.attrib = {
            key: _attribute(key, text, name)
            for key, text in element.items()
            if not key.startswith(("aria-", "role", "class"))
        }
    return Markup(ElementTree.tostring(root, encoding="unicode"))


def _attribute(key: str, text: str, name: str) -> str:
    """All the charts on a page share one set of ids, so each puts its name before its own."""
    if key == "id":
        return f"{name}-{text}"
    if key in ("d", "transform"):
        return _HIDDEN_DECIMALS.sub("", text)
    return text.replace("url(#", f"url(#{name}-")
