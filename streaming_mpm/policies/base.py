"""What the engine asks of a mode."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.matching import Guarantee
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.model.settings import Settings
from streaming_mpm.model.stage import Stage


class Decision(NamedTuple):
    """The pairs chosen for one stage."""

    problem: Problem
    pairs: Pairs
    """Sorted by row, then column."""
    method: str
    guarantee: Guarantee | None = None
    costs: Floats | None = None
    """The pairs' costs in the problem's graph, if they are at hand."""
    prices: Floats | None = None
    """The column duals of the solve that chose the pairs, if there was one."""


class Policy(ABC):
    """Decides each stage that it accepts exactly once, in order.

    `previous` is the last matching that the feed published, and None before its first.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def push(self, stage: Stage, previous: Pairing | None) -> list[Decision]:
        """Accept a stage, or raise StageError having changed nothing.

        The stage may share the caller's memory: keep only `stage.detached()`.
        """

    def flush(self, previous: Pairing | None) -> list[Decision]:
        """Decide the stages that are still buffered."""
        return []

    @abstractmethod
    def snapshot(self) -> dict[str, Any]:
        """All that later decisions depend on, as maps, lists, scalars, bytes and NumPy arrays."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None:
        """Carry on from a snapshot, in a new policy with the same settings."""
