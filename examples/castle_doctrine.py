"""A marimo notebook: pip install ".[plot]" marimo causaldata, then `marimo edit` this file."""

import marimo

app = marimo.App()


@app.cell
def _():
    import marimo as mo
    import polars as pl
    from causaldata import castle

    import polars_cast

    return castle, mo, pl, polars_cast


@app.cell
def _(mo):
    mo.md("""
    # Did castle-doctrine laws change homicide?

    In the late 2000s, 21 US states widened the right to use lethal force in self-defence.
    The data is Cheng and Hoekstra's (2013), from the `causaldata` package. The outcome is
    the log of the homicide rate, so an effect of 0.1 is a rise of about 10%.
    """)
    return


@app.cell
def _(castle, pl):
    panel = pl.from_pandas(castle.load_pandas().data[["sid", "year", "l_homicide", "post"]]).select(
        state=pl.col("sid").cast(pl.Int64),
        year=pl.col("year").cast(pl.Int64),
        log_homicide="l_homicide",
        law=pl.col("post") > 0,
    )
    panel
    return (panel,)


@app.cell
def _(panel, polars_cast):
    fit = polars_cast.fit(
        panel, unit="state", time="year", outcome="log_homicide", treated="law", inference="robust"
    )
    fit
    return (fit,)


@app.cell
def _(fit, mo):
    mo.vstack([mo.md("## Who was treated when"), fit.plot.adoption()])
    return


@app.cell
def _(fit, mo):
    _text = """
    ## Does the model fit?

    The rank is the one that best forecasts states still without a law. Before adoption, the
    fitted path should follow the observed one.
    """
    _largest = fit.effects("unit").top_k(2, by="n_cells")["state"]
    mo.vstack([mo.md(_text), fit.plot.spectrum(), fit.plot.units(_largest), fit.diagnostics()])
    return


@app.cell
def _(fit, mo):
    _text = """
    ## Placebo check

    Move each law two years earlier, and estimate its "effect" in those years. A small
    `joint_p_value` would mean that the states were already drifting apart.
    """
    mo.vstack([mo.md(_text), fit.placebo(2)])
    return


@app.cell
def _(fit, mo):
    _text = """
    ## Event study

    The intervals from year 0 on hold all together. The last years rest on very few states.
    """
    mo.vstack(
        [
            mo.md(_text),
            fit.plot.effects("event_time", simultaneous=True, placebo=2),
            fit.effects("overall"),
            fit.plot.heatmap(),
        ]
    )
    return


if __name__ == "__main__":
    app.run()
