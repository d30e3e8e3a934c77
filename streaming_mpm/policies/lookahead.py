"""Lookahead mode: answer at once, using the forecasts that come with the stage.

A forecast only ever puts discounts on pairs of the present stage, which is then solved exactly. So
no forecast, however wrong, can break its coverage or its rules.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision
from streaming_mpm.policies.horizon import Solved, worth_holding
from streaming_mpm.policies.patient import Advice, Patient

FURTHEST = 16
"""Later forecasts are not used: the work grows with the square of their number."""
_TAIL = 2.0


class Lookahead(Patient):
    _alone: Warm | None = None
    """From solving the last forecast's first stage on its own."""
    _length = 0
    """Of the last forecast."""

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        problem = stage.problem(self.settings, checked=False)
        ahead = self._usable(stage)
        if not ahead or not self.settings.penalty:
            decision = self._decide(problem, previous)
            self._alone, self._length = None, 0
            return [decision]
        solved = _solve_alone([problem, *ahead], self._alone)
        tail = 0.0 if len(ahead) < self._length else _TAIL
        with np.errstate(all="ignore"):
            worth = worth_holding(solved, previous, self.settings.penalty, tail)
        decision = self._decide(
            problem, previous, Advice(self.settings.penalty, worth, "lookahead")
        )
        self._alone, self._length = solved[1].alone.warm, len(ahead)
        return [decision]

    def snapshot(self) -> dict[str, Any]:
        alone = self._alone and self._alone.snapshot()
        return {**super().snapshot(), "alone": alone, "length": self._length}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._alone, self._length = state["alone"] and Warm.restore(state["alone"]), state["length"]

    def _usable(self, stage: Stage) -> list[Problem]:
        """The forecast, as far as it is of the stage's kind: no pair outlasts a change of kind."""
        problems = []
        for k, forecast in enumerate(stage.forecast[:FURTHEST]):
            if forecast.form.graph.two_sided != stage.form.graph.two_sided:
                break
            try:
                problem = forecast.problem(self.settings)
            except StageError as error:
                raise StageError(error.reason, f"forecast[{k}]: {error}") from None
            strict = problem.coverage == "strict"
            problems.append(replace(problem, coverage="full") if strict else problem)
        return problems


def _solve_alone(problems: list[Problem], warm: Warm | None) -> list[Solved]:
    solved = []
    for problem in problems:
        solved.append(Solved(problem, match(problem, warm=warm)))
        warm = solved[-1].alone.warm
    return solved
