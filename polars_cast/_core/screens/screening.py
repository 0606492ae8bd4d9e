"""Run every screen on a panel, and make the changes that follow from them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Bools, Floats, Ints
from ..blocks.block import Block, Blocks, Contents
from .last_period import EmptyEnd, PartialLoad
from .mass_outages import MassOutages
from .outages import Outages
from .redundant import Redundancy
from .sample import SAMPLE_SIZE, Sample
from .total_units import TotalScreen
from .wild import WildValues, as_outcome

_LARGEST_LOG = 100  # keeps a stray value's exp, and its ratios, finite


class Suspects(NamedTuple):
    """Cells that are far out of line. Each field has an entry for each."""

    unit: Ints
    period: Ints
    value: Floats
    expected: Floats  # NaN for a covariate
    treated: Bools
    unloaded: Bools  # whether it is suspect for being short of rows, at the end of the panel

    def __add__(self, other: "Suspects") -> "Suspects":  # type: ignore[override]
        return Suspects._make(map(np.concatenate, zip(self, other, strict=True)))

    def take(self, cells: Ints | Bools) -> "Suspects":
        return Suspects._make(field[cells] for field in self)


class Flagged(NamedTuple):
    """What the screens make of some blocks."""

    cells: Suspects
    covariate_cells: tuple[Suspects, ...]  # for each of `Screening.wild_covariates`
    redundant: Ints  # units
    totals: Ints  # units

    def __add__(self, other: "Flagged") -> "Flagged":  # type: ignore[override]
        pairs = zip(self.covariate_cells, other.covariate_cells, strict=True)
        return Flagged(
            cells=self.cells + other.cells,
            covariate_cells=tuple(left + right for left, right in pairs),
            redundant=np.concatenate([self.redundant, other.redundant]),
            totals=np.concatenate([self.totals, other.totals]),
        )


@dataclass(frozen=True)
class CellScreen:
    """Judges outcomes, one block at a time."""

    outages: Outages
    mass_outages: MassOutages | None
    end: EmptyEnd | PartialLoad | None
    wild: WildValues | None
    logged: bool  # whether the outcomes are logarithms, so that outages are judged on their exp

    @staticmethod
    def fit(blocks: Blocks, sample: Sample, contents: Contents, *, logged: bool) -> "CellScreen":
        amounts = _unlogged(sample.outcome, logged)
        untreated = np.where(sample.untreated, amounts, np.nan)
        n_cells = int(sample.period_counts.sum())
        outages = Outages.fit(untreated, n_panel_cells=n_cells)
        mass_outages = None
        end: EmptyEnd | PartialLoad | None = None
        if outages.pattern.proportional:
            mass_outages = MassOutages.find(
                amounts, sample.untreated, whole_numbers=outages.whole_numbers
            )
            end = EmptyEnd.find(sample.period_sums, amounts) or PartialLoad.fit(
                amounts,
                sample.n_pre,
                cycles=contents.spacing.cycles,
                n_panel_units=sample.n_units,
                whole_numbers=outages.whole_numbers,
            )
        if mass_outages is not None:  # which bent the pattern of their periods
            untreated[mass_outages.judge(amounts, sample.untreated).suspect] = np.nan
            outages = Outages.fit(untreated, n_panel_cells=n_cells)
        return CellScreen(
            outages=outages,
            mass_outages=mass_outages,
            end=end,
            wild=WildValues.find(blocks, covariate=None),
            logged=logged,
        )

    def suspects(self, block: Block) -> Suspects:
        amounts = replace(block, outcome=_unlogged(block.outcome, self.logged))
        in_use = block.n_pre > 0
        may_have_outage = self.outages.candidates(amounts) & in_use
        wild = None if self.wild is None else self.wild(block)
        if wild is not None:
            may_have_outage |= wild.any(axis=0)
        chosen = may_have_outage.copy()
        for screen in self.mass_outages, self.end:
            if screen is not None:
                chosen |= screen.candidates(amounts) & in_use
        units = np.flatnonzero(chosen)
        block = block.take(units)
        if not len(units):
            # With no units, any arrays of the block's shape give the empty list.
            return _list_cells(block, suspect=block.untreated(), expected=block.outcome)

        amounts = amounts.take(units)
        suspect, expected = self.outages.judge(amounts)
        suspect &= may_have_outage[units]
        if wild is not None:
            # Where a unit was mostly closed, it is the sound cells that seem wild.
            mostly_closed = 2 * suspect.sum(axis=0) > len(suspect)
            suspect |= wild[:, units] & ~mostly_closed
        if self.mass_outages is not None:
            verdict = self.mass_outages.judge(amounts.outcome, amounts.untreated())
            expected = np.where(verdict.suspect & ~suspect, verdict.expected, expected)
            suspect |= verdict.suspect
        unloaded = np.zeros_like(suspect)
        if self.end is not None:
            verdict = self.end.judge(amounts)
            unloaded = verdict.suspect & ~suspect
            expected = np.where(unloaded, verdict.expected, expected)
        if self.logged:
            expected = np.log(expected)
        return _list_cells(block, suspect=suspect | unloaded, expected=expected, unloaded=unloaded)

    def drop_suspects(self, block: Block) -> Block:
        """The block with gaps in place of its untreated suspect cells."""
        by_position = replace(block, unit=np.arange(len(block.unit)))
        suspects = self.suspects(by_position)
        untreated = ~suspects.treated
        outcome = block.outcome.copy()
        outcome[suspects.period[untreated], suspects.unit[untreated]] = np.nan
        return replace(block, outcome=outcome)


@dataclass(frozen=True)
class Screening:
    """All that the screens have learnt of a panel. It then judges any block of it alone."""

    cells: CellScreen
    wild_covariates: tuple[WildValues, ...]
    redundancy: Redundancy
    totals: TotalScreen | None
    sampled: bool  # whether copies were looked for among only some of the controls
    stops_at_zero: bool  # as in `Sample`

    @staticmethod
    def fit(blocks: Blocks, contents: Contents, *, logged: bool) -> "Screening":
        sample = blocks.map_reduce(Sample.from_block)
        cells = CellScreen.fit(blocks, sample, contents, logged=logged)
        redundancy = Redundancy.find(sample)
        if len(redundancy.keys):
            # Units that share a code such as −9999 look like copies, so look again without it.
            suspects = cells.suspects(sample.as_block())
            outcome = sample.outcome.copy()
            outcome[suspects.period, suspects.unit] = np.nan
            redundancy = Redundancy.find(replace(sample, outcome=outcome))
        numeric = [i for i, categorical in enumerate(contents.categorical) if not categorical]
        wild_covariates = (WildValues.find(blocks, covariate) for covariate in numeric)
        return Screening(
            cells=cells,
            wild_covariates=tuple(wild for wild in wild_covariates if wild is not None),
            redundancy=redundancy,
            totals=TotalScreen.find(sample, redundancy.keys),
            sampled=sample.n_controls > SAMPLE_SIZE,
            stops_at_zero=sample.stops_at_zero,
        )

    def flag(self, block: Block) -> Flagged:
        redundant = self.redundancy(block)
        totals = np.zeros_like(redundant) if self.totals is None else self.totals(block)
        return Flagged(
            cells=self.cells.suspects(block),
            covariate_cells=tuple(_wild_covariate(wild, block) for wild in self.wild_covariates),
            redundant=block.unit[redundant],
            totals=block.unit[totals & ~redundant],
        )

    def with_totals_redundant(self, blocks: Blocks) -> "Screening":
        """For a history in which nothing is treated, where any total is a sum of controls."""
        if self.totals is None:  # the panel has too little noise, or too few units, to tell
            return self
        keys = np.union1d(self.redundancy.keys, blocks.map_reduce(self.flag).totals)
        redundancy = replace(self.redundancy, keys=keys, harmful=True)
        return replace(self, redundancy=redundancy, totals=None)

    def mark_redundant(self, block: Block) -> Block:
        return replace(block, redundant=self.redundancy(block))


def _unlogged(outcome: Floats, logged: bool) -> Floats:
    return np.exp(outcome.clip(-_LARGEST_LOG, _LARGEST_LOG)) if logged else outcome


def _wild_covariate(wild: WildValues, block: Block) -> Suspects:
    unknown = np.broadcast_to(np.nan, block.outcome.shape)
    covariate_block = as_outcome(wild.covariate, block)
    return _list_cells(covariate_block, suspect=wild(block), expected=unknown)


def _list_cells(
    block: Block, *, suspect: Bools, expected: Floats, unloaded: Bools | None = None
) -> Suspects:
    period, unit = np.nonzero(suspect)
    return Suspects(
        unit=block.unit[unit],
        period=period,
        value=block.outcome[period, unit],
        expected=expected[period, unit],
        treated=period >= block.n_pre[unit],
        unloaded=np.zeros(len(unit), dtype=bool) if unloaded is None else unloaded[period, unit],
    )
