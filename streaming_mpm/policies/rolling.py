"""Window mode with `rolling`: once the window is full, each stage that arrives answers the oldest.

The later stages are the oldest one's forecast, as in lookahead mode. A patient policy, the *scout*,
takes each stage as it arrives. It refuses a bad stage at that stage's own push, its answers are the
first plan for the window, and its estimate says what follows the window.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.cursor import snapshot_lineage, with_lineage
from streaming_mpm.matching.interface import NO_DISCOUNTS
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.model.objective import typical_penalty, with_surcharges
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.policies import tuning
from streaming_mpm.policies.base import Decision, Policy, decision_of
from streaming_mpm.policies.forecast.horizon import NO_TAIL, Tail, forecast_discounts
from streaming_mpm.policies.forecast.solved import SolvedStage
from streaming_mpm.policies.patient import Patient


class _Buffered(NamedTuple):
    stage: Stage
    scouted: SolvedStage
    """The scout's answer and duals, and the pairs that it then tracked."""

    def snapshot(self) -> dict[str, Any]:
        stored = {"stage": self.stage.to_dict(), "scouted": self.scouted.snapshot()}
        return stored | snapshot_lineage(self.stage.form)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "_Buffered":
        stage = Stage.from_dict(state["stage"], NO_LIMITS)
        stage = replace(stage, form=with_lineage(stage.form, state))
        return cls(stage, SolvedStage.restore(state["scouted"]))


class Rolling(Policy):
    _buffer: tuple[_Buffered, ...] = ()
    _is_rolling = False
    """Whether the window has been full since the last flush."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self._scout = Patient(settings)

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        stage = replace(stage, passthrough={}, forecast=()).detached()
        problem, scout, before = stage.problem(self.settings), copy(self._scout), previous
        if self._buffer:
            last = self._buffer[-1]
            before = self._problem(last).pairing(last.scouted.best)
        best, estimate = scout.step(problem, before)
        near = best.pairs if estimate is None else scout.tracked_pairs
        scouted = SolvedStage(0, best.pairs, near, best.row_duals, best.col_duals)
        buffer, decisions = (*self._buffer, _Buffered(stage, scouted)), []
        if len(buffer) == self.settings.window:
            tail = NO_TAIL if estimate is None else Tail(estimate.stages - 1, estimate.discounts)
            decisions.append(self._answer(buffer, previous, tail))
            buffer, self._is_rolling = buffer[1:], True
        self._scout, self._buffer = scout, buffer
        return decisions

    def flush(self, previous: Pairing | None) -> list[Decision]:
        """Plan the buffered stages as the last of the feed, unless the window never filled.

        Then they get patient mode's answers, so a feed that is slower than its timeout has those.
        """
        decisions = []
        for k, buffered in enumerate(self._buffer):
            if self._is_rolling:
                answer = self._answer(self._buffer[k:], previous, NO_TAIL)
            else:
                answer = self._scouted(buffered)
            decisions.append(answer)
            previous = answer.problem.pairing(answer.pairs)
        self._buffer, self._is_rolling = (), False
        return decisions

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {
            "scout": self._scout.snapshot(),
            "buffer": {str(k): buffered.snapshot() for k, buffered in enumerate(self._buffer)},
            "is_rolling": self._is_rolling,
        }

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._scout.restore(state["scout"])
        stored = state["buffer"]
        self._buffer = tuple(_Buffered.restore(stored[str(k)]) for k in range(len(stored)))
        self._is_rolling = state["is_rolling"]

    def _problem(self, buffered: _Buffered) -> Problem:
        return buffered.stage.problem(self.settings, checked=False)

    def _scouted(self, buffered: _Buffered) -> Decision:
        _, pairs, _, _, prices = buffered.scouted
        return Decision(self._problem(buffered), pairs, "patient", prices=prices)

    def _answer(
        self, buffer: Sequence[_Buffered], previous: Pairing | None, tail: Tail
    ) -> Decision:
        """Decide the oldest stage, given those that its pairs could be kept into."""
        problems, penalty = list(map(self._problem, buffer)), self.settings.penalty
        problem, discounts = problems[0], NO_DISCOUNTS
        for k in range(len(problems) - 1, 0, -1):
            if problems[k].two_sided != problem.two_sided or problems[k].rules.current is not None:
                problems, tail = problems[:k], NO_TAIL
        if len(problems) > 1 and typical_penalty(problem, penalty):
            scouted = [buffered.scouted for buffered in buffer[: len(problems)]]
            in_force, steps = problem.in_force(previous), tuning.ROLLING_STEPS // len(problems)
            if in_force is None:  # The scout's estimate suits only a feed that holds some pairs.
                tail, steps = NO_TAIL, tuning.ROLLING_STEPS
            with np.errstate(all="ignore"):  # Costs may be infinite.
                discounts, surcharges = forecast_discounts(
                    problems, scouted, in_force, penalty, tail, steps
                )
            problem = with_surcharges(problem, surcharges)
        # The stage has been accepted, so it needs an answer even if this one is too dear to total.
        with suppress(StageError):
            best = self._match(problem, previous, penalty, discounts)
            self._warm = best.warm
            return decision_of(problems[0], best, "rolling")
        return self._scouted(buffer[0])
