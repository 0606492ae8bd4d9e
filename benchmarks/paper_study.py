"""The paper's numerical study: panels drawn from a factor model of the ACA uninsurance rates.

python benchmarks/paper_study.py [--draws 1000] [--peer-draws 100]

As in the paper, an effect is the treated outcome less the noise-free mean, so the error in an
effect is the error in its counterfactual.
"""

import argparse
from functools import partial

import numpy as np
import polars as pl
from harness import NAMES, data, long, papers_adoption, repeat, show

import polars_cast

SIZES = [(50, 20, 3), (100, 50, 2), (200, 100, 3)]  # units, periods, rank
EFFECT = 0.01  # of the noise-free mean
NORMAL_95 = 1.959964


def factor_model(rates, rank):
    """The mean and covariance of the loadings and of the factors, and the noise's deviation."""
    left, values, right = np.linalg.svd(rates, full_matrices=False)
    sides = [vectors[:, :rank] * np.sqrt(values[:rank]) for vectors in (left, right.T)]
    moments = [(side.mean(0), np.atleast_2d(np.cov(side.T))) for side in sides]
    return moments, np.sqrt(np.mean((rates - sides[0] @ sides[1].T) ** 2))


def draw_panel(model, shape, random):
    moments, noise = model
    loadings, factors = (
        random.multivariate_normal(*side, count) for side, count in zip(moments, shape, strict=True)
    )
    mean = loadings @ factors.T
    outcome = mean + noise * random.standard_normal(shape)
    return long(outcome, papers_adoption(random, *shape), mean=mean)


def cast(inference, frame, rank):
    return polars_cast.infer(frame, **NAMES, rank=rank, inference=inference)


def synthetic_control(frame, rank):
    """One fit for each treated unit, on the never-treated ones.

    The package has no standard errors, so ours are the root mean squared gaps before adoption.
    """
    from augsynth_py import Synth

    last = frame["period"].max()
    donors, fits = frame.filter(pl.col("treated_from") > last), []
    for (unit, adoption), rows in frame.filter(pl.col("treated_from") <= last).group_by(
        "unit", "treated_from", maintain_order=True
    ):
        columns = {"unit": "unit", "time": "period", "outcome": "outcome"}
        fit = Synth().fit(
            pl.concat([rows, donors]), **columns, treated=unit, treatment_time=adoption
        )
        fits.append(rows.with_columns(gap=np.asarray(fit.gap_), ite_se=fit.rmspe_pre_))
    cells, period = pl.concat(fits), pl.col("period")
    early = cells.filter(period < pl.col("treated_from").min())

    def atet_se(t):
        gaps = early.filter(pl.col("treated_from") <= t).group_by("period").agg(pl.mean("gap"))
        return (gaps["gap"] ** 2).mean() ** 0.5

    cells = cells.filter(period >= pl.col("treated_from"))
    errors = {t: atet_se(t) for t in cells["period"].unique()}
    return cells.with_columns(
        counterfactual=pl.col("outcome") - pl.col("gap"), atet_se=period.replace_strict(errors)
    )


def one_draw(method, model, size, random):
    result = method(draw_panel(model, size[:2], random), size[2]).drop_nulls("counterfactual")
    cells = result.with_columns(error=pl.col("mean") - pl.col("counterfactual"))
    atets = cells.group_by("period").agg(pl.mean("error", "mean", "atet_se"))
    return {
        "ITE": cells.select("error", "mean", "ite_se").to_numpy().T.tolist(),
        "ATET": atets.drop("period").to_numpy().T.tolist(),
    }


def scores(draws):
    """MSE, coverage, and power at the critical value that makes the size exactly 5%."""
    row = {}
    for column in draws:
        error, mean, se = np.hstack(column.to_list())
        critical = np.quantile(np.abs(error) / se, 0.95)
        row |= {
            f"{column.name} MSE × 10⁶": 1e6 * np.mean(error**2),
            f"{column.name} coverage": 100 * np.mean(np.abs(error) <= NORMAL_95 * se),
            f"{column.name} power": 100 * np.mean(np.abs(error + EFFECT * mean) > critical * se),
        }
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--peer-draws", type=int, default=100)
    arguments, rows = parser.parse_args(), []
    rates = pl.read_csv(data("aca") / "uninsurance_rates.csv")[:, 1:].to_numpy()
    methods = {
        "cast": (partial(cast, "cast"), arguments.draws),
        "cast_hc3": (partial(cast, "cast_hc3"), arguments.draws),
        "synthetic control": (synthetic_control, arguments.peer_draws),
    }
    for size in SIZES:
        panel, model = "{} × {}, rank {}".format(*size), factor_model(rates, size[2])
        for name, (method, draws) in methods.items():
            found = repeat(partial(one_draw, method, model, size), draws, f"{panel}, {name}")
            rows.append({"panel": panel, "method": name} | scores(found))
    show(rows, 1)


if __name__ == "__main__":
    main()
