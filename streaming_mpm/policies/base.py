"""What the engine asks of a mode."""

from abc import ABC, abstractmethod
from typing import Any

from streaming_mpm.matching.budget.search import within_budget
from streaming_mpm.matching.explain import Explanation, explain
from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import Solution, Warm, match
from streaming_mpm.model.arrays import Floats, Pairs, Tally
from streaming_mpm.model.matching import Guarantee
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.records import record
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage


@record
class Decision:
    """The pairs chosen for one stage."""

    problem: Problem
    pairs: Pairs
    """They are sorted by row, then by column."""
    method: str
    guarantee: Guarantee | None = None
    costs: Floats | None = None
    """The pairs' costs in the problem's graph, if they are at hand."""
    prices: Floats | None = None
    """The column duals of the solve that chose the pairs, if there was one."""
    tally: Tally | None = None
    """That solve's tally, if it started from the last matching that the feed published."""


def decision_of(
    problem: Problem, best: Solution, method: str, guarantee: Guarantee | None = None
) -> Decision:
    """Decide on a solution that was found from the last matching that the feed published."""
    return Decision(problem, best.pairs, method, guarantee, best.costs, best.col_duals, best.tally)


def stage_guarantee(ratio: float | None) -> Guarantee | None:
    return None if ratio is None else {"ratio": ratio, "scope": "stage"}


class Policy(ABC):
    """A mode, which decides each stage that it accepts exactly once, in order.

    `previous` is the last matching that the feed published, and None before its first.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self._warm: Warm | None = None
        """The solver's state after the last stage that was decided."""

    def _match(
        self,
        problem: Problem,
        previous: Pairing | None,
        penalty: float,
        discounts: Discounts = NO_DISCOUNTS,
    ) -> Solution:
        """Solve a stage from the warm state, within the feed's `max_changes`."""
        free = match(problem, previous, penalty, discounts, self._warm)
        budget = self.settings.max_changes
        return within_budget(free, budget, problem, previous, penalty, discounts)[0]

    def explain(self, problem: Problem, pair: Pairs, previous: Pairing | None) -> Explanation:
        """Explain a pair from the warm state, so that ties fall as they would in greedy mode."""
        return explain(problem, pair, previous, self.settings, self._warm)

    @abstractmethod
    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        """Accept a stage, or raise StageError having changed nothing.

        The stage may share the caller's memory: keep only `stage.detached()`.
        """

    def flush(self, previous: Pairing | None) -> list[Decision]:
        """Decide the stages that are still buffered."""
        return []

    def snapshot(self) -> dict[str, Any]:
        """Return all that later decisions depend on. The keys are part of the stored format."""
        return {"warm": self._warm and self._warm.snapshot()}

    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a snapshot, in a new policy with the same settings."""
        self._warm = state["warm"] and Warm.restore(state["warm"])
