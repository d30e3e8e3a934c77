"""Patient mode: answer at once, judging each move on the stages that it will probably last.

Each stage is one exact solve of the whole graph, with a share of the penalty and with discounts on
the tracked pairs. So coverage and dispatch rules hold whatever has been learnt.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import Solution
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.estimate import estimate
from streaming_mpm.model.arrays import NO_PAIRS, Floats, Pairs
from streaming_mpm.model.objective import (
    stage_charges,
    typical_penalty,
    with_penalties,
    with_surcharges,
)
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision, Policy, decision_of
from streaming_mpm.policies.history.cost_to_go import CostToGo
from streaming_mpm.policies.history.tracked import (
    ObservedPairs,
    TrackedPairs,
    observe_pairs,
    select_pairs,
)


class CostEstimate(NamedTuple):
    """Each pair is expected to cost `stages` × (its cost now − its discount) while it lasts."""

    stages: float
    discounts: Discounts
    surcharge: float = 0.0
    """Every pair is taken to cost this much more, so that one with no discount can get worse."""


class WeightedDiscounts(NamedTuple):
    """A forecast's discounts, and their weight, up to 1, against patient mode's own."""

    discounts: Discounts
    weight: float
    surcharges: Floats
    """What each row's pairs stake on the next transition, of which the discounts are a refund."""


class Patient(Policy):
    _tracked: TrackedPairs | None = None
    _model = CostToGo()

    @property
    def tracked_pairs(self) -> Pairs:
        """The pairs that are tracked, by their positions in the last stage that had an estimate."""
        return NO_PAIRS if self._tracked is None else self._tracked.pairing.pairs

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        return [self._decide(stage.problem(self.settings, checked=False), previous)]

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "memory": self._tracked and self._tracked.snapshot(),
            "outlook": self._model.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._tracked = state["memory"] and TrackedPairs.restore(state["memory"])
        self._model = CostToGo.restore(state["outlook"])

    def _decide(
        self, problem: Problem, previous: Pairing | None, forecast: WeightedDiscounts | None = None
    ) -> Decision:
        best, estimate = self.step(problem, previous, forecast)
        is_patient = forecast is None or estimate is None
        return decision_of(problem, best, "patient" if is_patient else "lookahead")

    def step(
        self,
        problem: Problem,
        previous: Pairing | None,
        forecast: WeightedDiscounts | None = None,
        revise: Callable[[CostEstimate], CostEstimate] | None = None,
    ) -> tuple[Solution, CostEstimate | None]:
        """Solve a stage and learn from it. Also return the mode's own estimate, if it made one.

        `revise` may change that estimate's amounts, and append pairs.
        """
        penalty = self.settings.penalty
        typical = typical_penalty(problem, penalty)
        if not typical:  # Changes are free, so later stages do not matter.
            best = self._match(problem, previous, 0.0)
            self._warm = best.warm
            return best, None
        observed = observe_pairs(self._tracked, problem, typical, self._model.moments)
        own = _estimate(self._model, observed, problem, problem.in_force(previous), penalty)
        own = own if revise is None else revise(own)
        stages, discounts, surcharge = own if forecast is None else _blend(own, forecast)
        spread = _spread(problem, stages, forecast)
        if surcharge:
            spread = with_surcharges(spread, np.full(len(problem.left), surcharge))
        best = self._match(spread, previous, penalty / stages, discounts)
        tracked = select_pairs(
            observed, problem, best, own.discounts.amounts[: len(observed.pairs[0])]
        )
        self._model = self._model.after_answer(problem, best.pairs, previous, observed.moments)
        self._warm, self._tracked = best.warm, tracked
        return best, own


def _estimate(
    model: CostToGo, seen: ObservedPairs, problem: Problem, previous: Pairing | None, penalty: float
) -> CostEstimate:
    """Turn the model's prediction into discounts.

    Taking untracked pairs to drift worse than the mean gives nearly every tracked pair a discount.
    That is harmless only if the number of pairs is fixed.
    """
    _, pairs, unit, _, moments = seen
    rows, cols = pairs[:2]
    if previous is None or not len(rows):
        return CostEstimate(1.0, NO_DISCOUNTS)
    deviations = 0.0 if problem.coverage == "optional" else tuning.PRIOR_DRIFT_DEVIATIONS
    own = NO_DISCOUNTS.amounts
    if problem.rules.penalties is not None:
        own = stage_charges(problem, penalty).rebates(Pairs(rows, cols))
        penalty = typical_penalty(problem, penalty)
    held = *previous.on(problem), problem.graph.shape[1]
    stages, amounts = estimate(pairs, moments, model.horizon, unit, deviations, held, penalty, own)
    return CostEstimate(stages, Discounts(rows, cols, amounts))


def _spread(problem: Problem, stages: float, forecast: WeightedDiscounts | None) -> Problem:
    """Spread the stage's own penalties, and a forecast's surcharges, over this many stages."""
    if problem.rules.penalties is not None:
        problem = with_penalties(problem, problem.rules.penalties / stages)
    if forecast is None:
        return problem
    return with_surcharges(problem, forecast.surcharges * (forecast.weight / stages))


def _blend(own: CostEstimate, forecast: WeightedDiscounts) -> CostEstimate:
    """Return the weighted mean of two estimates of what each pair will cost in all."""
    discounts, weight, _ = forecast
    if weight == 1:
        return CostEstimate(1.0, discounts)
    stages = weight + (1 - weight) * own.stages
    ours = own.discounts._replace(amounts=own.discounts.amounts * (1 - weight / stages))
    theirs = discounts._replace(amounts=discounts.amounts * (weight / stages))
    both = map(np.concatenate, zip(ours, theirs, strict=True))
    return CostEstimate(stages, Discounts._make(both))
