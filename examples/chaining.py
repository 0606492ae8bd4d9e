"""One lazy chain that fits each product's rollout apart, with `over`."""

import polars as pl

import polars_cast

sales = pl.concat(
    polars_cast.simulate(150, 24, effect=effect, seed=seed).select(
        product=pl.lit(product), store="unit", week="period", sales="outcome", launch="treated_from"
    )
    for seed, (product, effect) in enumerate({"coffee": 1.5, "tea": 0.0, "cocoa": -0.5}.items())
)

last_week = (
    sales.lazy()
    .cast_panel.infer(
        unit="store",
        time="week",
        outcome="sales",
        treated_from="launch",
        over="product",
        inference="robust",
    )
    .filter(pl.col("week") == pl.col("week").max())  # after the fit, so it changes no estimate
    .group_by("product", maintain_order=True)
    .agg(
        pl.col("atet", "atet_lower", "atet_upper").first(),
        stores_up=(pl.col("ite_lower") > 0).sum(),
        stores_treated=pl.col("ite").count(),
    )
    .collect()
)
print(last_week)
