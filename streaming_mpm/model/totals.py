"""The running totals of a feed."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streaming_mpm.model.matching import Matching
from streaming_mpm.model.score import Score


@dataclass(slots=True)
class Totals:
    """Sums over the stages that a feed has answered. They are never changed in place."""

    stages: int = 0
    changes: int = 0
    matching_cost: float = 0.0
    transition_cost: float = 0.0
    total: float = 0.0

    def plus(self, answer: Matching | Score) -> "Totals":
        """Return the totals with one more answered stage."""
        return Totals(
            self.stages + 1,
            self.changes + answer.changes,
            self.matching_cost + answer.cost,
            self.transition_cost + answer.transition,
            self.total + (answer.cost + answer.transition),
        )

    def snapshot(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in _STORED_KEYS}

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Totals":
        """Read the totals from a stored map, which may have other keys too."""
        return cls(*(state[key] for key in _STORED_KEYS))


_STORED_KEYS = ("stages", "changes", "matching_cost", "transition_cost", "total")
