"""Window mode: buffer two or three stages, and answer them together by the paper's algorithms.

Greedy's continuation is solved as the stages arrive. It is one of the window's candidates, and it
refuses a bad stage at that stage's own push, so that answering a window cannot fail.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from streaming_mpm.matching.budget.search import within_budget
from streaming_mpm.matching.cursor import snapshot_lineage, with_lineage
from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.arrays import Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.limits import NO_LIMITS
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.stage import Stage
from streaming_mpm.multistage.approximation.max_combiners import combiner_proposals
from streaming_mpm.multistage.approximation.metric import metric_proposals
from streaming_mpm.multistage.approximation.reoptimise import reoptimise, repair_to_budget
from streaming_mpm.multistage.approximation.result import Approximation, rank
from streaming_mpm.policies.base import Decision, Policy, stage_guarantee


class _Buffered(NamedTuple):
    stage: Stage
    greedy: Pairing
    """What greedy mode would have answered."""
    warm: Warm
    """The solver's state after that answer."""
    ratio: float | None = 1
    """How near that answer is proved to be to the best within `max_changes`."""

    def snapshot(self) -> list[Any]:
        stored = [self.stage.to_dict(), self.greedy.snapshot(), self.warm.snapshot()]
        return stored if self.ratio == 1 else [*stored, self.ratio]

    @classmethod
    def restore(cls, state: list[Any], lineage: dict[str, Any]) -> "_Buffered":
        message, greedy, warm, *ratio = state
        stage = Stage.from_dict(message, NO_LIMITS)
        stage = replace(stage, form=with_lineage(stage.form, lineage))
        return cls(stage, Pairing.restore(greedy), Warm.restore(warm), *ratio)


class Window(Policy):
    _buffer: tuple[_Buffered, ...] = ()

    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        stage = replace(stage, passthrough={}, forecast=()).detached()
        problem = stage.problem(self.settings)
        before, warm = self._buffer[-1][1:3] if self._buffer else (previous, self._warm)
        penalty, budget = self.settings.penalty, self.settings.max_changes
        free = match(problem, before, penalty, warm=warm)
        greedy, ratio = within_budget(free, budget, problem, before, penalty)
        buffer = (*self._buffer, _Buffered(stage, problem.pairing(greedy.pairs), free.warm, ratio))
        if len(buffer) == self.settings.window:
            return self._answer(buffer, previous)
        self._buffer = buffer
        return []

    def flush(self, previous: Pairing | None) -> list[Decision]:
        return self._answer(self._buffer, previous) if self._buffer else []

    def snapshot(self) -> dict[str, Any]:
        forms = enumerate(buffered.stage.form for buffered in self._buffer)
        return super().snapshot() | {
            "buffer": [buffered.snapshot() for buffered in self._buffer],
            "lineages": {str(k): snapshot_lineage(form) for k, form in forms},
        }

    def restore(self, state: dict[str, Any]) -> None:
        stored, lineages = enumerate(state["buffer"]), state.get("lineages", {})
        self._buffer = tuple(_Buffered.restore(one, lineages.get(str(k), {})) for k, one in stored)
        super().restore(state)

    def _answer(self, buffer: Sequence[_Buffered], previous: Pairing | None) -> list[Decision]:
        """Decide the buffered stages. One alone, or any that the method refuses, gets greedy's."""
        problems = [buffered.stage.problem(self.settings, checked=False) for buffered in buffer]
        method, matchings = "greedy", [buffered.greedy.pairs for buffered in buffer]
        guarantees = [stage_guarantee(buffered.ratio) for buffered in buffer]
        if len(buffer) > 1:
            with suppress(StageError):
                warms = [buffered.warm for buffered in buffer]
                matchings, ratio = self._together(problems, matchings, warms, previous)
                method = "max-combiner" if self.settings.maximise else f"metric{len(buffer)}"
                guarantees = [
                    None if ratio is None else {"ratio": ratio, "scope": "window"} for _ in buffer
                ]
        self._buffer, self._warm = (), buffer[-1].warm
        return [
            Decision(problem, pairs, method, guarantee)
            for problem, pairs, guarantee in zip(problems, matchings, guarantees, strict=True)
        ]

    def _together(
        self,
        problems: Sequence[Problem],
        greedy: list[Pairs],
        warms: Sequence[Warm],
        previous: Pairing | None,
    ) -> Approximation:
        """Re-optimise greedy's answers and the method's best ones, and return the better."""
        penalty = self.settings.penalty
        propose = combiner_proposals if self.settings.maximise else metric_proposals
        proposals = propose(problems, penalty, previous)
        live = partial(rank, problems, penalty=penalty, previous=previous)
        finalists = greedy, min(proposals.candidates, key=live)
        improved = [reoptimise(problems, found, penalty, previous, warms) for found in finalists]
        if (budget := self.settings.max_changes) is not None:
            repaired = [repair_to_budget(problems, m, penalty, previous, budget) for m in improved]
            improved = [*repaired, greedy]
        return proposals.certify(problems, min(improved, key=live), penalty)
