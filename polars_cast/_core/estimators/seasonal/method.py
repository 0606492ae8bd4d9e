"""The seasonal estimator, from top to bottom: docs/method.md, "The seasonal estimator"."""

from dataclasses import replace

from ...augmentation.estimate import Augmentation, Settings
from ...augmentation.gaps import GapFiller
from ...augmentation.panel import Compressed, Prepared
from ...augmentation.regression import n_terms_to_exceed
from ...blocks.block import Blocks, Contents
from ...estimate import Choices, FitFlags, UnfittableError
from .covariance import likeliest_covariance
from .evidence import Evidence
from .kalman import KalmanMemory
from .season import CLEAR_SCORE, Cycle, find_cycle
from .sizes import Divider

# The exposure already makes shared shocks proportional to the level, so the baseline gets no slope.
_BASELINE_SLOPE_SHRINKAGE = 0.0
# Places share many weak factors, such as regions. It is a judgement: in `benchmarks/constants.py`,
# 0.25 and the augmented estimator's 1 both move the error by under 1%.
_STRENGTH_EXPONENT = 0.5
# The ridge leaves this many degrees of freedom, so that a 95% critical value stays under 2.6.
# In that benchmark, 2 and 10 both move the error by under 1%.
_SPARE_DF = 5
_N_TERMS = n_terms_to_exceed(_BASELINE_SLOPE_SHRINKAGE)


def fit_seasonal(
    blocks: Blocks, contents: Contents, *, rank: int | None, season: int | None, logged: bool
) -> Augmentation:
    """A setting of None is chosen from the controls."""
    settings = Settings(
        rank=rank,
        baseline_slope_shrinkage=_BASELINE_SLOPE_SHRINKAGE,
        strength_exponent=_STRENGTH_EXPONENT,
        spare_df=_SPARE_DF,
    )
    spacing = contents.spacing
    divided = _divided(blocks, contents, rank, logged=logged)
    filler = GapFiller.fit(divided.blocks, settings.highest_rank) if contents.gaps else None
    panel = divided if filler is None else divided.then(filler)
    compressed = Compressed.from_blocks(panel.blocks, _N_TERMS)

    evidence = Evidence.gather(panel.blocks, compressed, spacing.positions, season or 0)
    cycle = find_cycle(evidence, spacing.cycles)
    if season is None:
        season = cycle.length
    model = likeliest_covariance(evidence, season)

    if filler is not None and model.cycle:
        # Now that the season is known, a gap can have its unit's own pattern too.
        panel = divided.then(replace(filler, phase=spacing.positions % season))
        compressed = Compressed.from_blocks(panel.blocks, _N_TERMS)

    memory = KalmanMemory.fit(model, spacing.positions, compressed.cohort_n_pre[:-1])
    estimate = Augmentation.fit(panel, compressed, memory, settings)
    noticed = FitFlags(other_season=_other_season(season, cycle))
    return replace(estimate, chosen=Choices(season=season), noticed=noticed)


def clear_season(blocks: Blocks, contents: Contents, *, logged: bool) -> int:
    """The length of any cycle that stands well clear of chance, or 0. It fits no regression."""
    # Covariates are left in: their slopes would cost more than all the rest.
    plain = contents._replace(categorical=(), weighted=False)
    panel = _divided(blocks, plain, rank=0, logged=logged)
    if contents.gaps:
        panel = panel.then(GapFiller.fit(panel.blocks, most_factors=0))
    try:
        compressed = Compressed.from_blocks(panel.blocks, _N_TERMS)
    except UnfittableError:
        return 0
    evidence = Evidence.gather(panel.blocks, compressed, contents.spacing.positions, season=0)
    cycle = find_cycle(evidence, contents.spacing.cycles)
    return cycle.length if cycle.score > CLEAR_SCORE else 0


def _divided(blocks: Blocks, contents: Contents, rank: int | None, *, logged: bool) -> Prepared:
    panel = Prepared.from_blocks(blocks, contents, rank, must_span_launch=True)
    divider = None if logged else Divider.fit(panel.blocks, has_gaps=contents.gaps)
    return panel if divider is None else panel.then(divider)


def _other_season(season: int, cycle: Cycle) -> int | None:
    """The length of a clear cycle that the season in use does not fit, if there is one."""
    if not season or cycle.score <= CLEAR_SCORE:
        return None
    fits = season % cycle.length == 0 or cycle.length % season == 0
    return None if fits else cycle.length
