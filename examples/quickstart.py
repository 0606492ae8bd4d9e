"""Estimate a planted effect of 2 on a simulated rollout."""

import polars as pl

import polars_cast

panel = polars_cast.simulate(n_units=200, n_periods=20, effect=2.0, seed=1)

result = panel.cast_panel.infer(
    unit="unit",
    time="period",
    outcome="outcome",
    treated_from="treated_from",
    estimator="augmented",
)

print(
    result.filter(pl.col("atet").is_not_null())
    .select("period", "atet", "atet_lower", "atet_upper")
    .unique("period", maintain_order=True)
)
