"""What a staggered rollout did, unit by unit and period by period.

Importing this package adds `.cast_panel` to Polars' DataFrame and LazyFrame.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from . import _namespace  # noqa: F401
from ._api import fit, infer
from ._api_partitioned import fit_partitioned, infer_partitioned
from ._errors import PanelError, PanelWarning
from ._simulate import simulate

__all__ = [
    "Fit",
    "PanelError",
    "PanelWarning",
    "PartitionedFit",
    "fit",
    "fit_partitioned",
    "infer",
    "infer_partitioned",
    "simulate",
]

if TYPE_CHECKING:
    from ._fit import Fit
    from ._partitioned.driver import PartitionedFit
else:
    # These need NumPy and SciPy, which take longer to import than Polars does.
    _ON_FIRST_USE = {"Fit": "._fit", "PartitionedFit": "._partitioned.driver"}

    def __getattr__(name):
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_ON_FIRST_USE[name], __name__), name)
