"""Estimate the effect of a treatment in panel data, for each unit and each period.

Importing this package adds `.cast_panel` to Polars' DataFrame and LazyFrame.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from ._api import namespace  # noqa: F401
from ._api.arguments import PanelArguments, PanelColumns
from ._api.charts import plot_power
from ._api.design import design
from ._api.entry import fit, infer
from ._api.partitioned import fit_partitioned, infer_partitioned
from ._api.simulate import simulate
from ._api.tables import backtest, effects, power, problems
from ._common.errors import PanelError, PanelWarning
from ._common.version import __version__ as __version__

__all__ = [
    "Fit",
    "PanelArguments",
    "PanelColumns",
    "PanelError",
    "PanelWarning",
    "PartitionedFit",
    "backtest",
    "design",
    "effects",
    "fit",
    "fit_partitioned",
    "infer",
    "infer_partitioned",
    "plot_power",
    "power",
    "problems",
    "simulate",
]

if TYPE_CHECKING:
    from ._api.fit import Fit
    from ._api.partitioned_fit import PartitionedFit
else:
    # These need NumPy and SciPy, which take longer to import than Polars does.
    _ON_FIRST_USE = {"Fit": "._api.fit", "PartitionedFit": "._api.partitioned_fit"}

    def __getattr__(name):
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_ON_FIRST_USE[name], __name__), name)
