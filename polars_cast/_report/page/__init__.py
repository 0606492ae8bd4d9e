"""`Fit.report`: one HTML page, for a reader who is no statistician.

Start at `write`, which gathers the parts, and at `page.html.jinja`, which lays them out.
"""

from importlib.util import find_spec

_PACKAGES = {"altair": "altair", "jinja2": "jinja2", "vl_convert": "vl-convert-python"}

for _module, _package in _PACKAGES.items():
    if find_spec(_module) is None:
        raise ModuleNotFoundError(
            f"A report needs {_package}. Install this package's [report] extra, or run: "
            f"pip install {' '.join(_PACKAGES.values())}",
            name=_module,
        )

from .write import Order, write_report  # noqa: E402

__all__ = ["Order", "write_report"]
