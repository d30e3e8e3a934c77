"""A feed's books: chosen pairs go in, and matchings with their running totals come out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.matching import Guarantee, Matching
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.score import score_stage


@dataclass
class Ledger:
    feed: str | None = None
    previous: Pairing | None = None
    """The last matching; None before the first."""
    stages: int = 0
    changes: int = 0
    matching_cost: float = 0.0
    transition_cost: float = 0.0
    total: float = 0.0

    def record(
        self,
        number: int,
        passthrough: Mapping[str, Any],
        penalty: float,
        problem: Problem,
        pairs: Pairs,
        method: str,
        guarantee: Guarantee | None = None,
        costs: Floats | None = None,
    ) -> Matching:
        previous, pairing = self.previous, Pairing(problem.left, problem.right, pairs)
        score = score_stage(problem, pairs, previous, penalty, costs)
        self.previous = pairing
        self.stages += 1
        self.changes += score.changes
        self.matching_cost += score.cost
        self.transition_cost += score.transition
        self.total += score.value
        return Matching(
            self.feed, number, *score, self.total, method, guarantee, pairing, previous, passthrough
        )

    def snapshot(self) -> dict[str, Any]:
        return {**vars(self), "previous": self.previous and self.previous.snapshot()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Ledger":
        return cls(
            **{**state, "previous": state["previous"] and Pairing.restore(state["previous"])}
        )
