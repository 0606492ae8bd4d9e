"""The public entry points for panels larger than memory."""

import os
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import polars as pl

from .._common.arguments import checked
from .._common.options import (
    Cluster,
    Column,
    ColumnList,
    Estimator,
    Exits,
    HalfLife,
    Inference,
    Missing,
    Outliers,
    Rank,
    Season,
    Trends,
)
from .._common.schema import added_names
from .._panel.values.frames import Frame
from .call import Call

if TYPE_CHECKING:
    from .partitioned_fit import PartitionedFit


@checked()
def infer_partitioned(
    frame: Frame,
    directory: str | os.PathLike[str],
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "cast",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    exits: Exits = "raise",
    over: ColumnList | None = None,
    strict: bool = True,
    prefix: str = "",
    storage_options: Mapping[str, Any] | None = None,
    executor: Executor | Cluster | None = None,
    memory_budget: int = 2**30,
    progress: bool | None = None,
) -> pl.LazyFrame:
    """`infer` for a panel larger than memory. It runs at once, and writes its result as Parquet.

    Parameters
    ----------
    directory
        Where the result goes. A local directory must be new or empty, or hold only an earlier
        result, which is replaced. The input must not be read from it. A URL such as
        "s3://bucket/result" must name an empty prefix, and the file `_SUCCESS` is written there
        last. Scratch files lie beside the directory, or in the prefix, while the call runs.
    storage_options
        How to reach the object store that `directory` names, as `pl.scan_parquet` takes it. An
        input on a store has its own options, in its scan.
    executor
        A `concurrent.futures.Executor` or a Dask client. Unless `directory` is a URL, all workers
        must see its parent at the same path. By default the work is done in this process.
    memory_budget
        Bytes that one task may use. It sets the number of buckets.
    progress
        Whether to show progress bars. By default, only in a terminal or a notebook.

    The other arguments are those of `infer`.

    Returns
    -------
    A scan of the result: every input row and column, and `infer`'s. Row order is not kept.
    """
    from .partitioned_fit import open_fit

    call = Call.parse(locals())
    added_names(call.schema, prefix)  # a taken name should fail before the long work, not after
    with open_fit(call, directory, storage_options, executor, memory_budget, progress) as fit:
        return fit.cells(prefix=prefix)


@checked()
def fit_partitioned(
    frame: Frame,
    directory: str | os.PathLike[str],
    *,
    unit: ColumnList,
    time: Column,
    outcome: Column,
    treated_from: Column | None = None,
    treated: Column | None = None,
    weights: Column | None = None,
    covariates: ColumnList | None = None,
    cluster: ColumnList | None = None,
    estimator: Estimator = "cast",
    rank: Rank = "auto",
    half_life: HalfLife = "auto",
    trends: Trends = "auto",
    season: Season = "auto",
    level: float = 0.95,
    inference: Inference | None = None,
    anticipation: int = 0,
    never_treated: object = None,
    missing: Missing = "fill",
    outliers: Outliers = "keep",
    logged: bool = False,
    exits: Exits = "raise",
    storage_options: Mapping[str, Any] | None = None,
    executor: Executor | Cluster | None = None,
    memory_budget: int = 2**30,
    progress: bool | None = None,
) -> AbstractContextManager["PartitionedFit"]:
    """`fit` for a panel larger than memory, as a context manager that removes its scratch files.

    The arguments are those of `infer_partitioned`. Only `cells()` writes to `directory`.

    Examples
    --------
    >>> import tempfile
    >>> import polars_cast
    >>> panel = polars_cast.simulate(200, 20, effect=2.0, seed=1).lazy()
    >>> with tempfile.TemporaryDirectory() as folder, panel.cast_panel.fit_partitioned(
    ...     f"{folder}/result",
    ...     unit="unit", time="period", outcome="outcome", treated_from="treated_from",
    ... ) as fit:
    ...     round(fit.effects("overall")["effect"].item())
    2
    """
    from .partitioned_fit import open_fit

    call = Call.parse(locals())
    return open_fit(call, directory, storage_options, executor, memory_budget, progress)
