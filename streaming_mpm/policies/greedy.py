"""Greedy mode: the exact optimum of each stage, given the previous matching."""

from streaming_mpm.matching.budget.search import within_budget
from streaming_mpm.matching.solver import match
from streaming_mpm.model.problem import Pairing
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision, Policy, decision_of, stage_guarantee


class Greedy(Policy):
    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        problem, penalty = stage.problem(self.settings, checked=False), self.settings.penalty
        free = match(problem, previous, penalty, warm=self._warm, follow_deltas=True)
        best, ratio = within_budget(free, self.settings.max_changes, problem, previous, penalty)
        self._warm = best.warm
        return [decision_of(problem, best, "greedy", stage_guarantee(ratio))]
