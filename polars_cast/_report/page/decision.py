"""What the reader must decide on, in sentences. They name no argument or method."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..numbers import Figure
from ..wording import capitalised
from .arms import Arm, Difference
from .words import Shown, Words, supported


class Decision(NamedTuple):
    verdict: str
    reasons: list[str]


@dataclass(frozen=True, kw_only=True)
class Judge:
    words: Words
    value: float | None  # of one unit of outcome, if the user gave it
    is_tested: bool  # whether the intervals test for an effect
    is_doubted: bool  # whether a check failed

    def decide(self, arm: Arm) -> Decision:
        subject = f"arm {arm.name}" if arm.name else self.words.treatment
        payback = self._payback(arm, subject)
        verdict = payback or self._direction(arm, subject)
        if self.is_doubted and not verdict.startswith("it is still open"):
            verdict = f"a check failed, so do not rely on this yet. At face value, {verdict}"
        reasons = [self._return(arm) if payback else "", self._effect(arm), self._cost(arm)]
        return Decision(verdict=f"{capitalised(verdict)}.", reasons=list(filter(None, reasons)))

    def compare(self, in_effect: list[Difference], in_return: list[Difference]) -> list[str]:
        """The best arm against the next."""
        sentences = []
        if in_return:
            best = in_return[0]
            gap = self._per_unit_spent(best.figure)
            if self.value is None:
                gap = f"{supported(best.figure)} for each {self._unit_of_spend} spent"
            sentences.append(self._ranking(best, "did more for its money", gap))
        if in_effect:
            best = in_effect[0]
            gap = str(self.gap(best.figure))
            sentences.append(self._ranking(best, f"did more to raise {self.words.outcome}", gap))
        return sentences

    def gap(self, figure: Figure) -> Shown:
        """A difference between two lifts is in points."""
        if not figure.is_share:
            return supported(figure)
        points = supported(Figure(100 * figure.estimate, 100 * figure.lower, 100 * figure.upper))
        return points._replace(point=f"{points.point} percentage points")

    def _ranking(self, best: Difference, phrase: str, gap: str) -> str:
        if self.is_tested and best.figure.excludes_zero:
            return f"Arm {best.ahead} {phrase} than arm {best.behind}, by {gap}."
        return (
            f"It is still open whether arm {best.ahead} or arm {best.behind} {phrase}: arm "
            f"{best.ahead} is ahead by {gap}."
        )

    def _payback(self, arm: Arm, subject: str) -> str:
        """A clause; or nothing, without a spend and a value."""
        if arm.spending is None or self.value is None or not arm.spending.spend.estimate:
            return ""
        paid = f"{subject} paid for itself"
        did_not = f"{subject} did not pay for itself"
        if arm.spending.spend.estimate < 0:
            paid = f"the spend that was cut in {subject} had been paying for itself"
            did_not = f"the spend that was cut in {subject} had not been paying for itself"
        gain = arm.spending.return_on_spend
        if self.is_tested and gain.lower > 1:
            return paid
        if self.is_tested and gain.upper < 1:
            return did_not
        return f"it is still open whether {paid}"

    def _direction(self, arm: Arm, subject: str) -> str:
        if not (self.is_tested and arm.effect.excludes_zero):
            return f"it is still open whether {subject} changed {self.words.outcome}"
        verb = "raised" if arm.effect.estimate > 0 else "lowered"
        return f"{subject} {verb} {self.words.outcome}"

    def _return(self, arm: Arm) -> str:
        assert arm.spending is not None
        assert self.value is not None
        words = self.words
        gain = self._per_unit_spent(arm.spending.return_on_spend, mark=1)
        return (
            f"The return was {gain}, if each extra {words.extra} is worth "
            f"{words.amount(self.value)}. A return of {words.amount(1)} breaks even."
        )

    def _per_unit_spent(self, figure: Figure, mark: float = 0.0) -> str:
        return f"{self.words.money(figure, mark=mark)} for each {self._unit_of_spend} spent"

    @property
    def _unit_of_spend(self) -> str:
        return self.words.amount(1) if self.words.currency else "unit"

    def _effect(self, arm: Arm) -> str:
        words = self.words
        where = f"In {words.count_units(arm.n_units)} over {words.count_periods(arm.n_periods)}"
        changes = []
        if not math.isnan(arm.effect.estimate):
            each = "" if arm.effect.is_share else f" for each {words.unit} and {words.period}"
            changes.append(f"{supported(arm.effect)}{each}")
        if arm.total is not None:
            changes.append(f"{supported(arm.total)} in all")
        if not changes:
            return ""
        return f"{where}, the estimated change in {words.outcome} is {', or '.join(changes)}."

    def _cost(self, arm: Arm) -> str:
        if arm.spending is None:
            return ""
        words = self.words
        spend, cost, _ = arm.spending
        if not spend.estimate:
            return "No cost is given, because nothing was spent where the effect is."
        is_saving = spend.estimate < 0
        if arm.spending.is_known:
            amount = words.amount(abs(spend.estimate))
        else:
            size = Figure(-spend.estimate, -spend.upper, -spend.lower) if is_saving else spend
            amount = f"about {words.money(size)}"
        lead = f"The saving was {amount}" if is_saving else f"The extra spend was {amount}"
        each = f"each {words.extra} that was lost" if is_saving else f"each extra {words.extra}"
        if math.isfinite(cost.estimate):
            price = words.money(cost)
            return f"{lead}, which is {price.point} for {each} ({price.interval})."
        return f"{lead}, and it shows no {'loss' if is_saving else 'gain'}."
