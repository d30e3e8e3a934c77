"""What `solve` gives back, at the end and along the way."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streaming_mpm.model.matching import Matching


def gap(total: float, bound: float) -> float:
    """How far a total is from its bound, as a share of the bound, or of the total if that is 0."""
    return abs(total - bound) / (abs(bound) or abs(total) or 1.0)


class Progress(NamedTuple):
    step: str
    """What the search is doing, in a few words."""
    seconds: float
    total: float | None
    """Of the best matchings so far; None, like `bound` and `gap`, until there are both."""
    bound: float | None
    gap: float | None


@dataclass(frozen=True)
class Plan:
    matchings: list[Matching] = field(repr=False)
    total: float
    bound: float
    """No matchings have a smaller total or, under `max`, a larger one."""
    method: str
    status: str
    """`optimal` if `bound` is `total`; otherwise `finished`, `time_limit` or `interrupted`."""

    @property
    def gap(self) -> float:
        return gap(self.total, self.bound)

    def to_dict(self) -> dict[str, Any]:
        summary = {name: getattr(self, name) for name in _SUMMARY}
        return {**summary, "matchings": [matching.to_dict() for matching in self.matchings]}


_SUMMARY = ("total", "bound", "gap", "method", "status")
