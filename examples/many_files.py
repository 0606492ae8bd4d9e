"""A lazy query over one file per period, estimated without holding the panel in memory."""

import tempfile
from pathlib import Path

import polars as pl

import polars_cast

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    panel = polars_cast.simulate(5_000, 30, effect=0.5)
    for (period,), rows in panel.group_by("period"):
        rows.write_parquet(folder / f"period-{period}.parquet")

    query = pl.scan_parquet(folder / "period-*.parquet").select(
        "unit", "period", "outcome", "treated_from"
    )
    with query.cast_panel.fit_partitioned(
        folder / "effects",
        unit="unit",
        time="period",
        outcome="outcome",
        treated_from="treated_from",
        inference="robust",
        memory_budget=20_000_000,  # small, to get several buckets from so small a panel
    ) as fit:
        print(fit.effects("event_time"))
        result = fit.cells()  # what `infer_partitioned` gives

    print(result.top_k(3, by="ite").select("unit", "period", "ite", "ite_se").collect())
