"""Greedy mode: the exact optimum of each stage, given the previous matching."""

from streaming_mpm.matching.solver import match
from streaming_mpm.model.matching import Guarantee
from streaming_mpm.model.problem import Pairing
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision, Policy


class Greedy(Policy):
    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        problem = stage.problem(self.settings, checked=False)
        best = match(problem, previous, self.settings.penalty, warm=self._warm, follow_deltas=True)
        self._warm = best.warm
        exact: Guarantee = {"ratio": 1, "scope": "stage"}
        return [Decision(problem, best.pairs, "greedy", exact, best.costs, best.col_duals)]
