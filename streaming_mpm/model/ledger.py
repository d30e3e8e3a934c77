"""Score a feed's chosen pairs, and keep its last matching and its running totals."""

from collections.abc import Mapping
from typing import Any

from streaming_mpm.model.arrays import Floats, Pairs, Tally
from streaming_mpm.model.matching import Guarantee, Matching
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.score import score_stage
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.totals import Totals


class Ledger:
    def __init__(self, feed: str | None = None) -> None:
        self.feed = feed
        self.previous: Pairing | None = None
        """The last matching, or None before the first."""
        self.totals = Totals()

    def record(
        self,
        number: int,
        passthrough: Mapping[str, Any],
        settings: Settings,
        problem: Problem,
        pairs: Pairs,
        method: str,
        guarantee: Guarantee | None = None,
        costs: Floats | None = None,
        tally: Tally | None = None,
    ) -> Matching:
        """Score the pairs of stage `number` against the last matching, and return the answer."""
        last, pairing = self.previous, Pairing(problem.left, problem.right, pairs)
        score = score_stage(problem, pairs, last, settings.penalty, costs, tally)
        listed = None
        if settings.pair_costs:
            costs = problem.graph.at(*pairs) if costs is None else costs
            listed = (0.0 - costs if problem.maximise else costs).tolist()
        self.previous, self.totals = pairing, self.totals.plus(score)
        return Matching(
            self.feed,
            number,
            score.cost,
            score.changes,
            score.kept,
            score.transition,
            self.totals.total,
            method,
            guarantee,
            pairing,
            problem.in_force(last),
            passthrough,
            listed,
            last,
        )

    def snapshot(self) -> dict[str, Any]:
        previous = self.previous and self.previous.snapshot()
        return {"feed": self.feed, "previous": previous, **self.totals.snapshot()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Ledger":
        ledger = cls(state["feed"])
        ledger.previous = state["previous"] and Pairing.restore(state["previous"])
        ledger.totals = Totals.restore(state)
        return ledger
