"""An epoch is some neighbouring cohorts, and the one model that is learnt before the first of them.

Each cohort's baselines still run up to its own launch. See docs/method.md, "The locked estimator".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...blocks.arrays import MOST_NUMBERS, Bools, Floats, Ints
from ...blocks.block import USUAL_CYCLES, Block, Spacing
from ...estimate import UnfittableError
from ..seasonal.evidence import Evidence
from ..seasonal.season import find_cycle
from .across_units import Histories, Loadings, Sparsity, UnitCovariance, own_steps
from .fill import Filler, recency
from .over_time import Candidates, Steps
from .pool import ControlRule, Pool

# These are judgements, which bound the cost.
_GROWTH = 1.25  # of the history, that calls for a new model
_LEAST_WINDOW = 400  # periods
_CYCLES_IN_WINDOW = 3

BEYOND_SEASON = 8  # periods by which a history must be longer than a season
_LEAST_SEEN = 8  # periods of the window in which a cohort's units must all have been open
_LONGER_SEASONS = {7: 364, 24: 168}  # that go with these, if the periods are only numbered


def into_epochs(launches: Ints, latest_openings: Ints) -> list[Ints]:
    """The launches (K,) of each epoch, given when the last of each cohort's units opened."""
    firsts = [0]
    for j in range(1, len(launches)):
        window_end = launches[firsts[-1]]
        has_grown = launches[j] >= _GROWTH * window_end
        has_newcomer = latest_openings[j] > max(window_end - _LEAST_SEEN, 0)
        if has_grown or has_newcomer:
            firsts.append(j)
    return np.split(launches, firsts[1:])


class Described(NamedTuple):
    """Some n units, as an epoch sees them."""

    loadings: Loadings
    is_usable: Bools  # (n,) as a control
    level: Floats  # (n,)
    first_outcome: Floats  # (n,) of the window
    innovations: Floats  # (S, n) up to the epoch's last launch


@dataclass(frozen=True)
class Epoch:
    launches: Ints  # counts of pre-periods, ascending
    start: int  # of the window, which ends at the first launch
    seasons: tuple[int, ...]
    logged: bool
    sparsity: Sparsity
    rule: ControlRule
    filler: Filler
    steps: Steps  # up to the last launch
    mixture: Floats  # (P, S) from the first launch to the horizon, as `Steps.mixture` gives it
    excess: Floats  # (P, P) what the treated units' gap adds to the covariance of those innovations
    across_units: UnitCovariance
    pool_keys: Ints  # (m,)
    pool_scores: Floats  # (r, m) standardised

    @staticmethod
    def learn(
        pool: Pool,
        launches: Ints,
        spacing: Spacing,
        *,
        horizon: int,
        seasons: tuple[int, ...] | None,
        logged: bool,
    ) -> "Epoch":
        """Seasons of None are taken from the calendar, or searched for."""
        end = int(launches[0])
        # Two periods can share a place, if one is off the usual step. They still come in order.
        positions = np.append(0, np.diff(spacing.on_calendar).clip(min=1).cumsum())
        if seasons is None:
            seasons = spacing.calendar_cycles or _search(pool.outcome[:end], positions[:end])
        span = positions[end - 1] - positions[0] + 1
        seasons = tuple(season for season in seasons if span >= season + BEYOND_SEASON)
        start = max(end - max(_LEAST_WINDOW, _CYCLES_IN_WINDOW * max(seasons, default=0)), 0)
        if (horizon - start) ** 2 > MOST_NUMBERS:
            raise UnfittableError("size", 0)

        last = int(launches[-1])
        phase = (positions[start:last] - positions[start]) % min(seasons, default=1)
        filler = Filler.fit(pool.outcome[start:last], end - start, phase)
        window = pool.outcome[start:end]
        units = _histories(filler(window), ~np.isnan(window), pool.traits, logged=logged)
        own = own_steps(units)
        candidates = Candidates.for_window(positions[start:end], seasons)
        evidence = candidates.periodogram(own.standardised)

        def fit(weights: Floats, until: int) -> tuple[Steps, UnitCovariance, Loadings]:
            steps = Steps.at(positions[start:until], seasons, weights)
            innovations = steps.innovations(units.outcome)
            across_units = UnitCovariance.fit(innovations, units, own.variance)
            return steps, across_units, across_units.loadings(innovations, units)

        # A first model shows the gap between the treated and their controls. It may have a cycle
        # that single units hide, such as a region's own summer.
        weights = first_weights = candidates.likeliest(evidence, gap=None)
        excess = np.zeros(len(weights))
        if pool.is_member.any() and not pool.is_member.all():
            *_, loadings = fit(first_weights, until=end)
            gap_path = units.outcome @ _contrast(loadings, pool.is_member)
            gap = candidates.periodogram(np.diff(gap_path)[:, None])
            weights = candidates.likeliest(evidence, gap)
            excess = candidates.excess(gap, with_gap=weights, without=first_weights)
        steps, across_units, loadings = fit(weights, until=horizon)
        n_steps = last - start - 1
        return Epoch(
            launches=launches,
            start=start,
            seasons=seasons,
            logged=logged,
            sparsity=units.sparsity,
            rule=pool.rule,
            filler=filler,
            steps=Steps(root=steps.root[:n_steps, :n_steps].copy(order="F")),
            mixture=steps.mixture(end - start),
            excess=steps.covariance_under(positions[start:horizon], seasons, excess, end - start),
            across_units=across_units,
            pool_keys=pool.keys,
            pool_scores=loadings.scores / np.sqrt(loadings.own_variance),
        )

    @property
    def end(self) -> int:
        return int(self.launches[0])

    def describe(self, block: Block) -> Described:
        periods = slice(self.start, int(self.launches[-1]))
        outcome = block.outcome[periods]
        if block.n_pre[0] < periods.stop:  # no treated outcome may enter, and none needs a fill
            outcome = np.where(block.untreated()[periods], outcome, 0.0)
        n_window = self.end - self.start
        filled = self.filler(outcome)
        observed = ~np.isnan(outcome[:n_window])
        units = _histories(
            filled[:n_window],
            observed,
            block.unpenalized,
            logged=self.logged,
            sparsity=self.sparsity,
        )
        innovations = self.steps.innovations(filled)
        return Described(
            loadings=self.across_units.loadings(innovations[: n_window - 1], units),
            is_usable=self.rule.is_usable(block.outcome, block.keys) & (block.n_pre > self.end),
            level=units.level,
            first_outcome=filled[0],
            innovations=innovations,
        )

    def baselines(self, described: Described, launch: int, units: slice | Ints) -> Floats:
        """(P, n) from `launch` to the horizon: each unit's forecast from its own past."""
        known = slice(launch - self.start - 1)
        baselines = self.mixture[launch - self.end :, known] @ described.innovations[known, units]
        baselines += described.first_outcome[units]
        return baselines

    def error_covariances(self, launch: int) -> tuple[Floats, Floats]:
        """(P, P) of those forecasts' errors: under the model, and what the gap adds."""
        since = launch - self.end
        root = self.mixture[since:, launch - self.start - 1 :]
        return root @ root.T, root @ self.excess[since:, since:] @ root.T


def _histories(
    outcome: Floats,
    observed: Bools,
    traits: Floats,
    *,
    logged: bool,
    sparsity: Sparsity | None = None,
) -> Histories:
    """Without `sparsity`, it is measured from these units."""
    if sparsity is None:
        sparsity = Sparsity() if logged else Sparsity.fit(outcome, observed)
    return Histories(
        outcome=outcome,
        observed=observed,
        level=recency(len(outcome)) @ outcome,
        traits=traits,
        logged=logged,
        sparsity=sparsity,
    )


def _contrast(loadings: Loadings, is_member: Bools) -> Floats:
    """(n,) 1 for each member, less the controls' weights in the members' total."""
    scores = loadings.scores
    weighted = scores * ~is_member / loadings.own_variance
    precision = np.eye(len(scores)) + weighted @ scores.T
    return np.asarray(is_member - np.linalg.solve(precision, scores @ is_member) @ weighted)


def _search(history: Floats, positions: Ints) -> tuple[int, ...]:
    """The seasons of periods that are only numbered, from the pool's history (T, n)."""
    recent = history[-_LEAST_WINDOW:]
    positions = positions[-_LEAST_WINDOW:]
    filled = Filler.fit(recent, len(recent), np.zeros(len(recent), dtype=np.intp))(recent)
    units = _histories(filled, ~np.isnan(recent), np.zeros((0, 0)), logged=False)
    own = own_steps(units)
    deviations = np.vstack([np.zeros(len(own.variance)), own.standardised]).cumsum(axis=0)
    deviations -= deviations.mean(axis=0)
    weights = units.level / own.variance
    common_path = filled @ weights / (float(weights @ units.level) or 1.0)
    evidence = Evidence(
        positions=positions, products=deviations @ deviations.T, common_path=common_path
    )
    season = find_cycle(evidence, USUAL_CYCLES).length
    for shorter, longer in _LONGER_SEASONS.items():
        if season in (shorter, longer):
            return shorter, longer
    return (season,) if season else ()
