"""One feed: stages in, matchings out. No socket, clock or file."""

from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from streaming_mpm.matching.cursor import Cursor
from streaming_mpm.matching.startup import load_kernels
from streaming_mpm.model.errors import StageError, show
from streaming_mpm.model.ledger import Ledger
from streaming_mpm.model.matching import Matching
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage
from streaming_mpm.model.versions import with_plain_versions
from streaming_mpm.multistage.bounds import RunningBound
from streaming_mpm.policies.base import Decision, Policy


class Engine:
    """Keeps one feed's matching. Every field of `Settings` is a keyword; `penalty` is required.

    The first engine of a process loads the kernels. Use an engine from one thread at a time.
    """

    def __init__(self, *, feed: str | None = None, **settings: Any) -> None:
        self.settings = Settings.from_dict(settings)
        load_kernels()
        self.ledger = Ledger(feed)
        """The last matching and the running totals."""
        self.cursor = Cursor()
        """The run and the number of the last stage that was accepted."""
        self._policy = _policy(self.settings)
        self._waiting: deque[tuple[int, Mapping[str, Any]]] = deque()
        self._bound: RunningBound | None = RunningBound()
        """None once a stage has been answered without it."""

    @property
    def total(self) -> float:
        return self.ledger.total

    @property
    def pending(self) -> int:
        """How many stages wait for their window to fill."""
        return len(self._waiting)

    @property
    def bound(self) -> float | None:
        """What no matchings could have beaten on the stages answered so far, if it is kept.

        None unless the setting `bound` has been on, and the objective the same, at every stage.
        """
        return self._bound.value if self._bound and self.settings.bound else None

    def push(self, stage: Stage) -> list[Matching]:
        """The matchings that this stage completes. A refusal leaves the engine as it was."""
        if not isinstance(stage, Stage):
            raise StageError("bad_form", f"push takes a Stage.from_…(), not {show(stage)}")
        number, stage, cursor = self.cursor.advance(stage)
        decisions = self._policy.push(stage, self.ledger.previous)
        self.cursor = cursor
        self._waiting.append((number, stage.passthrough))
        return [self._record(decision) for decision in decisions]

    def flush(self) -> list[Matching]:
        """The matchings of whatever is still buffered."""
        return [self._record(decision) for decision in self._policy.flush(self.ledger.previous)]

    def configure(self, **changes: Any) -> list[Matching]:
        """Change some settings, keeping the matching and the totals.

        Buffered stages are answered first, under the settings that they came under.
        """
        settings = Settings.from_dict({**self.settings.to_dict(), **changes})
        if replace(settings, bound=self.settings.bound) == self.settings:
            self.settings = settings
            return []
        matchings = self.flush()
        self.settings, self._policy = settings, _policy(settings)
        return matchings

    def snapshot(self) -> dict[str, Any]:
        """All of the engine's state, as maps, lists, scalars, bytes and NumPy arrays."""
        state = {
            "settings": self.settings.to_dict(),
            "ledger": self.ledger.snapshot(),
            "cursor": self.cursor.snapshot(),
            "policy": self._policy.snapshot(),
            "waiting": [[number, dict(passthrough)] for number, passthrough in self._waiting],
            "bound": self._bound and self._bound.snapshot(),
        }
        return with_plain_versions(state, {})

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Engine":
        """An engine that answers every later stage exactly as the snapshot's would have."""
        engine = cls(**state["settings"])
        engine.ledger = Ledger.restore(state["ledger"])
        engine.cursor = Cursor.restore(state["cursor"])
        engine._policy.restore(state["policy"])
        engine._waiting.extend((number, passthrough) for number, passthrough in state["waiting"])
        bound = state.get("bound")
        engine._bound = RunningBound.restore(bound) if bound else None
        return engine

    def _record(self, decision: Decision) -> Matching:
        number, passthrough = self._waiting.popleft()
        if self._bound and self.settings.bound:
            problem, pairs = decision[:2]
            self._bound.add(problem, pairs, self.settings.penalty, decision.prices)
        else:
            self._bound = None
        return self.ledger.record(number, passthrough, self.settings.penalty, *decision[:5])


def _policy(settings: Settings) -> Policy:
    module = import_module(f"streaming_mpm.policies.{settings.mode}")
    policy: Policy = getattr(module, settings.mode.capitalize())(settings)
    return policy
