"""Lookahead mode: answer at once, using the forecasts that come with the stage.

A forecast only ever puts discounts on pairs of the present stage, which is then solved exactly. So
no forecast, however wrong, can break its coverage or its rules. As forecasts prove wrong, their
discounts give way to patient's.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.solver import match
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies.base import Decision
from streaming_mpm.policies.forecast.horizon import worth_holding
from streaming_mpm.policies.forecast.sketch import Sketchbook
from streaming_mpm.policies.forecast.trust import Trust
from streaming_mpm.policies.patient import Foresight, Patient, decision_of

FURTHEST = 16
"""Later forecasts are not used: the work grows with the square of their number."""
_TAIL = 3.0
"""How many stages the pairs of the last forecast are taken to outlast it. Not so when a forecast
is shorter than the one before, which is how the end of a schedule looks."""


class Lookahead(Patient):
    _book = Sketchbook()
    """Of the last stage's forecast."""
    _trust = Trust()

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        problem, penalty = stage.problem(self.settings, checked=False), self.settings.penalty
        problems = [problem, *self._usable(stage)]
        book, foresight = Sketchbook(), None
        with np.errstate(all="ignore"):  # costs may be infinite, or not yet checked
            trust = self._trust.tested(problem, penalty)
            if len(problems) > 1 and penalty:
                book = self._book.turned_to(problems if trust.share else [problem])
                trust = trust.promised(problem, book.sketches[0].best, problems[1])
                tail = _TAIL if len(problems) > len(self._book.sketches) else 0.0
                if trust.share:
                    worth = worth_holding(problems, book.sketches, previous, penalty, tail)
                    foresight = Foresight(worth, trust.share)
        if foresight is not None and foresight.share == 1 and self._book.sketches:
            decision = self._follow(problem, previous, foresight.worth)
        else:
            decision = self._decide(problem, previous, foresight)
        self._book, self._trust = book._replace(sketches=book.sketches[1:]), trust
        return [decision]

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"book": self._book.snapshot(), "trust": self._trust.snapshot()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._book, self._trust = Sketchbook.restore(state["book"]), Trust.restore(state["trust"])

    def _follow(self, problem: Problem, previous: Pairing | None, worth: Discounts) -> Decision:
        """While exact forecasts keep coming, patient has no say, so its memory is not kept up."""
        best = match(problem, previous, self.settings.penalty, worth, self._warm)
        self._outlook = self._outlook.choosing(problem, best.pairs, previous)
        self._warm, self._memory = best.warm, None
        return decision_of(problem, best, "lookahead")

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
