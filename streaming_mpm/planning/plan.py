"""The result of `solve`, and its reports of progress."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streaming_mpm.model.matching import Matching


def gap(total: float, bound: float) -> float:
    """Return the distance from total to bound, as a share of the bound or, at 0, of the total."""
    return abs(total - bound) / (abs(bound) or abs(total) or 1.0)


class Progress(NamedTuple):
    """What `solve` passes to its `progress` callback."""

    step: str
    """This says in a few words what the search is doing."""
    seconds: float
    total: float | None
    """This is the best total so far. It, `bound` and `gap` are None until there is a bound."""
    bound: float | None
    gap: float | None


@dataclass(frozen=True)
class Plan:
    """Matchings for a whole stream, as `solve` returns them.

    Attributes
    ----------
    matchings : list of Matching
        One for each stage, in order.
    total : float
        Their costs plus their penalties or, under `max`, their profits plus their rewards.
    bound : float
        No matchings have a smaller total or, under `max`, a larger one.
    method : str
        The method that `solve` was asked to use.
    status : {"optimal", "finished", "time_limit", "interrupted"}
        It is `optimal` if `bound` equals `total`, and otherwise says why the search ended.

    Examples
    --------
    >>> from streaming_mpm import Stage, solve
    >>> plan = solve([Stage.from_matrix([[1, 4], [3, 2]])], penalty=1)
    >>> plan.total, plan.bound, plan.gap
    (3.0, 3.0, 0.0)
    """

    matchings: list[Matching] = field(repr=False)
    total: float
    bound: float
    method: str
    status: str

    @property
    def gap(self) -> float:
        """The distance from `total` to `bound`, as a share of the bound (of the total, at 0)."""
        return gap(self.total, self.bound)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan as plain dicts and lists, with `gap` and every matching."""
        summary = {name: getattr(self, name) for name in _SUMMARY}
        return {**summary, "matchings": [matching.to_dict() for matching in self.matchings]}


_SUMMARY = ("total", "bound", "gap", "method", "status")
