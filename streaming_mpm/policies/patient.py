"""Patient mode: answer at once, judging each move on the stages that it will probably last.

Each stage is one exact solve of the whole graph, with a share of the penalty and with discounts on
the remembered pairs. So coverage and dispatch rules hold whatever has been learnt.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.interface import NO_DISCOUNTS, Discounts
from streaming_mpm.matching.solver import Solution, Warm, match
from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.settings import LARGEST_PRICE
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision, Policy
from streaming_mpm.policies.history.memory import SIGNS, Memory, Recalled
from streaming_mpm.policies.history.outlook import Outlook
from streaming_mpm.policies.history.recall import recall
from streaming_mpm.policies.history.remember import remember

_CAUTION = 0.5
"""A pair with no history is taken to drift worse than the mean, by this many deviations."""


class Advice(NamedTuple):
    """Count each cost, less its discount, for this many `stages`."""

    stages: float
    discounts: Discounts


class Foresight(NamedTuple):
    """What a forecast says that pairs are worth holding, and its share of the say, up to 1."""

    worth: Discounts
    share: float


class Patient(Policy):
    _warm: Warm | None = None
    _memory: Memory | None = None
    _outlook = Outlook()

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        return [self._decide(stage.problem(self.settings, checked=False), previous)]

    def snapshot(self) -> dict[str, Any]:
        return {
            "warm": self._warm and self._warm.snapshot(),
            "memory": self._memory and self._memory.snapshot(),
            "outlook": self._outlook.snapshot(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._warm = state["warm"] and Warm.restore(state["warm"])
        self._memory = state["memory"] and Memory.restore(state["memory"])
        self._outlook = Outlook.restore(state["outlook"])

    def _decide(
        self, problem: Problem, previous: Pairing | None, foresight: Foresight | None = None
    ) -> Decision:
        """Solve a stage and learn from it."""
        penalty = self.settings.penalty
        if not penalty:  # moves are free, so the future has no say
            best = match(problem, previous, warm=self._warm)
            self._warm = best.warm
            return decision_of(problem, best, "patient")
        with np.errstate(all="ignore"):  # costs may be infinite, or not yet checked
            recalled = recall(self._memory, problem, penalty)
            outlook = self._outlook.seeing(recalled.signs, recalled.groups)
            own = _advise(outlook, recalled, problem, previous, penalty)
            stages, discounts = own if foresight is None else _blend(own, foresight)
            best = match(problem, previous, penalty / stages, discounts, self._warm)
            memory = remember(recalled, problem, best, own.discounts.amounts)
        self._outlook = outlook.choosing(problem, best.pairs, previous)
        self._warm, self._memory = best.warm, memory
        return decision_of(problem, best, "patient" if foresight is None else "lookahead")


def _advise(
    outlook: Outlook, recalled: Recalled, problem: Problem, previous: Pairing | None, penalty: float
) -> Advice:
    """A pair that is calm for longer than the feed's `stages` pays less of the penalty."""
    if previous is None or not recalled.pairs.size:
        return Advice(1.0, NO_DISCOUNTS)
    stages, drift = outlook.prospects(recalled.signs[SIGNS:], penalty / recalled.unit)
    shares = np.minimum(stages / recalled.calm.astype(np.float64), 1)
    drift = drift * shares
    shares[recalled.pairs.within(previous.on(problem), len(problem.right))] = 1
    amounts = (_stranger(drift, problem) - drift) * recalled.unit + (1 - shares) * penalty / stages
    return Advice(stages, Discounts(*recalled.pairs, amounts.clip(0, LARGEST_PRICE)))


def _blend(own: Advice, foresight: Foresight) -> Advice:
    """The weighted mean of two estimates of what each pair will cost in all."""
    worth, share = foresight
    if share == 1:
        return Advice(1.0, worth)
    stages = share + (1 - share) * own.stages
    ours = own.discounts._replace(amounts=own.discounts.amounts * (1 - share / stages))
    theirs = worth._replace(amounts=worth.amounts * (share / stages))
    return Advice(stages, Discounts._make(map(np.concatenate, zip(ours, theirs, strict=True))))


def _stranger(drift: Floats, problem: Problem) -> float:
    """The drift of a pair that is not remembered. Only a fixed number of pairs can ignore a
    discount that nearly all of them get."""
    caution = 0.0 if problem.coverage == "optional" else _CAUTION
    mean = drift.sum() / len(drift)
    return float(mean + caution * np.sqrt(np.square(drift - mean).sum() / len(drift)))


def decision_of(problem: Problem, best: Solution, method: str) -> Decision:
    return Decision(problem, best.pairs, method, None, best.costs, best.col_duals)
