"""The running totals of a feed."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from streaming_mpm.model.matching import Matching
from streaming_mpm.model.score import Score


class Totals(NamedTuple):
    """Sums over the stages that a feed has answered."""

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
        return dict(zip(_STORED_KEYS, self, strict=True))

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Totals":
        """Read the totals from a stored map, which may have other keys too."""
        return cls(*(state[key] for key in _STORED_KEYS))


_STORED_KEYS = ("stages", "changes", "matching_cost", "transition_cost", "total")
