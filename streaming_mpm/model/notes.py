"""What is known of a graph beyond its costs, so that a delta need not start afresh."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints
from streaming_mpm.model.versions import Version

if TYPE_CHECKING:
    from streaming_mpm.model.graphs import EdgeGraph, Edges

_SPARE_FRACTION = 2
_SPARE_AT_LEAST = 64


@dataclass
class Pool:
    """Edges that successive graphs share. Only appended to, so older graphs stay whole."""

    cols: Ints
    costs: Floats
    used: int
    _negated: Floats | None = None
    _negated_count: int = 0

    @classmethod
    def holding(cls, count: int, more: int = 0) -> "Pool":
        """With its first `count` edges left for the caller to fill in."""
        room = count + count // _SPARE_FRACTION + more + _SPARE_AT_LEAST
        return cls(np.empty(room, np.int64), np.empty(room), count)

    def append(self, cols: Ints, costs: Floats) -> int:
        """Returns the slot of the first."""
        begin, self.used = self.used, self.used + len(cols)
        self.cols[begin : self.used], self.costs[begin : self.used] = cols, costs
        return begin

    def negated(self, count: int) -> Floats:
        """The first `count` costs, each of which is negated only once."""
        if self._negated is None:
            self._negated = np.empty_like(self.costs)
        new = slice(self._negated_count, self.used)
        np.negative(self.costs[new], out=self._negated[new])
        self._negated_count = new.stop
        return self._negated[:count]


class Bequest(NamedTuple):
    """The transpose of a graph's parent, and what would make it the graph's own."""

    transpose: "EdgeGraph"
    is_negated: bool
    row_map: Ints | None
    col_map: Ints | None
    edits: "Edges"
    """At their new positions, and never negated. A cost of inf removes its edge."""


@dataclass
class Layout:
    """How the solver has arranged one side's points for searching. It decides between tied answers,
    so that of a delta, which depends on the stages before, is stored with it."""

    order: Ints | None = None
    edits: int = 0
    """How many points have come, gone or moved since the order was made afresh."""
    tree: Any = None
    origin: "Origin | None" = None
    """Until `order` has been made from it."""


class Origin(NamedTuple):
    layout: Layout
    points: Floats
    old_to_new: Ints | None
    placed: Ints
    """The new positions of the points that are new or have moved."""


@dataclass
class Notes:
    """Of one graph. A graph made from it starts with none."""

    version: Version | None = None
    size: int | None = None
    """The number of its edges."""
    pool: Pool | None = None
    unchecked: "Edges | None" = None
    """Set if every edge that it holds has a finite cost. These others came with its delta and
    were left out: the objective will say if they forbid their pairs or are refused."""
    negated: "EdgeGraph | None" = None
    transpose: "EdgeGraph | None" = None
    """Its transpose, once that has been needed, and until a delta takes it over."""
    bequest: Bequest | None = None
    layouts: tuple[Layout, Layout] | None = None
    """Of its row points and its column points."""
    is_delta: bool = False
    """Only what a delta made belongs to one feed, and may hand anything on to the next."""
