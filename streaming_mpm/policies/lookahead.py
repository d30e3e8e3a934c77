"""Lookahead mode: answer at once, using the forecasts that come with the stage.

A forecast only ever puts discounts on pairs of the present stage, which is then solved exactly. So
no forecast, however wrong, can break its coverage or its rules. As forecasts prove wrong, their
discounts give way to patient's. `forecast.learned` makes forecasts for stages that have none.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from streaming_mpm.model.errors import errors_at
from streaming_mpm.model.objective import typical_penalty, with_surcharges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies import tuning
from streaming_mpm.policies.base import Decision, decision_of
from streaming_mpm.policies.forecast.accuracy import ForecastAccuracy
from streaming_mpm.policies.forecast.horizon import NO_TAIL, Tail, forecast_discounts
from streaming_mpm.policies.forecast.learned import LearnedForecast, Learner
from streaming_mpm.policies.forecast.solved import SolvedForecast
from streaming_mpm.policies.patient import Patient, WeightedDiscounts


class Lookahead(Patient):
    _solved = SolvedForecast()
    """The solutions of the last stage's forecast."""
    _accuracy = ForecastAccuracy()
    _learner = Learner()

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        problem, penalty = stage.problem(self.settings, checked=False), self.settings.penalty
        problems = [problem, *self._usable(stage)]
        solved, forecast, typical = SolvedForecast(), None, typical_penalty(problem, penalty)
        with np.errstate(all="ignore"):  # Costs may be infinite, or not yet checked.
            accuracy = self._accuracy.checked(problem, typical)
            if len(problems) > 1 and typical:
                solved = self._solved.updated(problems if accuracy.weight else [problem])
                accuracy = accuracy.expecting(problem, solved.stages[0].best, problems[1])
                # A forecast that is shorter than the last one marks the end of a schedule.
                goes_on = len(problems) > len(self._solved.stages)
                tail = Tail(tuning.TAIL_STAGES) if goes_on else NO_TAIL
                if accuracy.weight:
                    savings, stakes = forecast_discounts(
                        problems, solved.stages, problem.in_force(previous), penalty, tail
                    )
                    forecast = WeightedDiscounts(savings, accuracy.weight, stakes)
        learner, learned = self._learn(problem, typical, is_needed=not stage.forecast)
        if learned is not None:
            best, _ = self.step(problem, previous, revise=learned.revise)
            decision = decision_of(problem, best, "lookahead")
        elif forecast is not None and forecast.weight == 1 and self._solved.stages:
            decision = self._follow(problem, previous, forecast)
        else:
            decision = self._decide(problem, previous, forecast)
        self._solved, self._accuracy = solved._replace(stages=solved.stages[1:]), accuracy
        self._learner = learner.solved(problem, decision.prices)
        return [decision]

    def snapshot(self) -> dict[str, Any]:
        own = {"book": self._solved.snapshot(), "trust": self._accuracy.snapshot()}
        if self._learner.sides:
            own["learner"] = self._learner.snapshot()
        return super().snapshot() | own

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._solved = SolvedForecast.restore(state["book"])
        self._accuracy = ForecastAccuracy.restore(state["trust"])
        self._learner = Learner.restore(state["learner"]) if "learner" in state else Learner()

    def _learn(
        self, problem: Problem, typical: float, is_needed: bool
    ) -> tuple[Learner, LearnedForecast | None]:
        """Return the learner after this stage, and its forecast if one is needed and has weight."""
        if self.settings.forecasts != "learned":
            return self._learner, None
        learner, moves = self._learner.after(problem), None
        if is_needed and typical and min(problem.graph.shape):
            learner, moves = learner.forecast()
        if moves is None:
            return learner, None
        prices, weight, horizon = learner.prices, learner.weight, self._model.horizon
        return learner, LearnedForecast(problem, moves, prices, weight, horizon, typical)

    def _follow(
        self, problem: Problem, previous: Pairing | None, forecast: WeightedDiscounts
    ) -> Decision:
        """Solve with an exact forecast's discounts alone, and save the time of tracking pairs."""
        staked = with_surcharges(problem, forecast.surcharges)
        best = self._match(staked, previous, self.settings.penalty, forecast.discounts)
        self._model = self._model.after_answer(problem, best.pairs, previous, self._model.moments)
        self._warm, self._tracked = best.warm, None
        return decision_of(problem, best, "lookahead")

    def _usable(self, stage: Stage) -> list[Problem]:
        """Return the forecast up to any stage that no pair could be kept into."""
        problems = []
        for k, forecast in enumerate(stage.forecast[: tuning.FORECAST_STAGES]):
            is_other_kind = forecast.form.graph.two_sided != stage.form.graph.two_sided
            if is_other_kind or forecast.rules.current is not None:
                break
            with errors_at(f"forecast[{k}]"):
                problem = forecast.problem(self.settings)
            strict = problem.coverage == "strict"
            problems.append(replace(problem, coverage="full") if strict else problem)
        return problems
