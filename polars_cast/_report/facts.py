"""What a fit was made of, and with which settings."""

import math
from collections.abc import Iterator

from .._analyses.diagnostics import slopes
from .._common.errors import counted
from .._fitting.registry import advice, lookup
from .._fitting.study import Study
from .._panel.units import Status
from .answer import Fact
from .numbers import number

_PAPERS_COVER = (
    "the noise-free counterfactual, if the rank is right and the noise is independent. To ask "
    'whether treatment did anything, use inference="robust".'
)
_ROBUST_COVER = (
    "the effect itself, allowing for the noise, drift and autocorrelation seen in the untreated "
    "units."
)


def facts(study: Study) -> list[Fact]:
    inference = study.options.inference
    cover = _ROBUST_COVER if inference == "robust" else _PAPERS_COVER
    suggestions = advice(study.blocks, study.estimate, study.options)
    return [
        Fact("Panel", _shape(study)),
        *_settings(study),
        *_covariates(study),
        Fact("Intervals", f"{inference}: they cover {cover}"),
        *(Fact("Advice", text) for text in suggestions),
    ]


def count_treated(study: Study) -> int:
    return int((study.panel.units.adoption < len(study.periods)).sum())


def count_left_out(study: Study) -> int:
    """The units that the data has, and the fit does not use."""
    return int((study.status > Status.FILLED).sum())


def _shape(study: Study) -> str:
    periods = study.periods
    adoption = study.panel.units.adoption
    launches = adoption[adoption < len(periods)].tolist()
    shape = (
        f"{counted(len(adoption), 'unit')} × {counted(len(periods), 'period')} "
        f"({periods[0]} to {periods[-1]}); {len(launches):,} treated, "
        f"in {counted(len(set(launches)), 'cohort')}"
    )
    if n_left_out := count_left_out(study):
        shape += f"; the fit leaves out {counted(n_left_out, 'unit')}"
    return shape


def _how_chosen(given: object) -> str:
    return "chosen by forecasting the untreated units" if given == "auto" else "as given"


def _settings(study: Study) -> Iterator[Fact]:
    options = study.options
    how = _how_chosen(options.rank)
    if options.rank != "auto" and lookup(options.estimator).rank_is_ceiling:
        how = f"of at most {options.rank}"
    if "rank" in lookup(options.estimator).settings:
        yield Fact("Rank", f"{study.estimate.rank}, {how}")

    choices = study.estimate.choices()
    if choices.half_life is not None:
        named = {0: "0 (the last pre-period)", 1: "1 period", math.inf: "infinite (the plain mean)"}
        length = named.get(choices.half_life, f"{choices.half_life:.3g} periods")
        yield Fact("Half-life", f"{length}, {_how_chosen(options.half_life)}")
    if choices.season is not None:
        length = counted(choices.season, "period") if choices.season else "none"
        how = "as the untreated units show" if options.season == "auto" else "as given"
        if choices.seasons:
            length = " and ".join(map(str, choices.seasons)) + " periods"
            how = "with a strength learnt from the history"
        yield Fact("Season", f"{length}, {how}")
    share = choices.baseline_slope_shrinkage
    if share is not None:
        named = {0: "parallel", 1: "proportional"}
        kind = named.get(round(share, 2), f"{share:.0%} proportional")
        yield Fact("Trends", f"{kind}, {_how_chosen(options.trends)}")


def _covariates(study: Study) -> Iterator[Fact]:
    estimate = study.estimate
    columns = study.columns
    traits = sorted({term.covariate for term in estimate.adjustment.terms.traits})
    if traits:
        yield Fact("Traits", ", ".join(columns.covariates[i].name for i in traits))
    described = [
        f"{row['covariate']} {number(row['slope'])} (se {number(row['se'])})"
        for row in slopes(study).drop_nulls("slope").iter_rows(named=True)
    ]
    if described:
        yield Fact("Slopes", "; ".join(described))
    clusters = estimate.variance.clusters
    if clusters is not None:
        fewest = clusters.with_controls[estimate.predictor.estimable.any(axis=0)].min()
        names = ", ".join(source.name for source in columns.cluster)
        yield Fact(
            "Clusters", f"by {names}; each period has controls in at least {fewest:,} of them"
        )
