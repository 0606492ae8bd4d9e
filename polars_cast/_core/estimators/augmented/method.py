"""The augmented estimator, from top to bottom: docs/method.md, "The augmented estimator"."""

from dataclasses import replace

from ...augmentation.estimate import Augmentation, Settings
from ...augmentation.gaps import GapFiller
from ...augmentation.panel import Compressed, Prepared
from ...augmentation.regression import n_terms_to_exceed
from ...blocks.block import Blocks, Contents
from ...estimate import Choices
from .baseline import ExponentialMemory, choose_decay, decay_from_half_life, half_life_from_decay


def fit_augmented(
    blocks: Blocks,
    contents: Contents,
    *,
    rank: int | None,
    half_life: float | None,
    baseline_slope_shrinkage: float | None,
) -> Augmentation:
    """A setting of None is chosen from the controls."""
    settings = Settings(
        rank=rank,
        baseline_slope_shrinkage=baseline_slope_shrinkage,
        strength_exponent=1.0,
        spare_df=1,
    )
    # In a short panel, even a control that closes before launch has a history worth learning from.
    panel = Prepared.from_blocks(blocks, contents, rank, must_span_launch=False)
    if contents.gaps:
        panel = panel.then(GapFiller.fit(panel.blocks, settings.highest_rank))
    compressed = Compressed.from_blocks(panel.blocks, n_terms_to_exceed(baseline_slope_shrinkage))

    if half_life is None:
        decay = choose_decay(compressed.qr.rows, compressed.common_path)
        half_life = half_life_from_decay(decay)
    else:
        decay = decay_from_half_life(half_life)

    estimate = Augmentation.fit(panel, compressed, ExponentialMemory(decay), settings)
    chosen = Choices(
        half_life=half_life, baseline_slope_shrinkage=estimate.predictor.baseline_slope_shrinkage
    )
    return replace(estimate, chosen=chosen)
