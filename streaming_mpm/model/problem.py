"""A stage under a feed's settings, as every solver sees it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.records import record


class Rules(NamedTuple):
    """The constraints and prices that a stage adds to its graph."""

    pins: Pairs = NO_PAIRS
    """These pairs must be in the matching."""
    capacities: Ints | None = None
    """Each worker can hold this many tasks. None means one each."""
    unmatched_cost: float = 0.0
    """Each vertex that is in no pair costs this much. It is 0 unless the coverage is `optional`."""
    penalties: Floats | None = None
    """Each row's own penalty, or NaN where the feed's applies."""
    unmatched_costs: Floats | None = None
    """What each vertex costs if it is in no pair, rows before columns, if some have their own."""
    current: Pairs | None = None
    """These pairs are in force, whatever the feed's last answer was. They are sorted."""
    surcharges: Floats | None = None
    """Each pair of a row is taken to cost this much more while choosing. No score includes it."""

    @property
    def has_pins_or_capacities(self) -> bool:
        return len(self.pins.rows) > 0 or self.capacities is not None


NO_RULES = Rules()


@record
class Problem:
    """One stage as a minimisation. Under `max` the graph holds the profits negated."""

    left: Ids
    right: Ids
    """`left` names the rows and `right` the columns. A general stage has one object for both."""
    graph: Graph
    coverage: str
    maximise: bool = False
    """It is true under `max`, where kept pairs earn the penalty and new ones pay nothing."""
    rules: Rules = NO_RULES
    reassignments: bool = False
    """Whether a change is a previous pair that is given up, rather than a pair that is new."""

    @property
    def two_sided(self) -> bool:
        return self.graph.two_sided

    @property
    def col_offset(self) -> int:
        """Where all vertices are numbered in one range, column j is `col_offset + j`."""
        return len(self.left) if self.two_sided else 0

    def capacities(self) -> Ints:
        """Return a new array of how many pairs each vertex can be in, rows before columns."""
        capacities = np.ones(self.col_offset + len(self.right), np.int64)
        if self.rules.capacities is not None:
            capacities[: self.col_offset] = self.rules.capacities
        return capacities

    def pin_counts(self) -> Ints:
        """Return how many pins each vertex is in, rows before columns."""
        ends = np.append(self.rules.pins.rows, self.rules.pins.cols + self.col_offset)
        return np.bincount(ends, minlength=self.col_offset + len(self.right))

    def pairing(self, pairs: Pairs) -> "Pairing":
        return Pairing(self.left, self.right, pairs)

    def in_force(self, previous: "Pairing | None") -> "Pairing | None":
        """Return what changes are counted from: the stage's `current`, or else `previous`."""
        return previous if self.rules.current is None else self.pairing(self.rules.current)

    @property
    def has_own_transition(self) -> bool:
        """Whether the stage has `current` or `penalties`."""
        return self.rules.current is not None or self.rules.penalties is not None

    def alone(self) -> "Problem":
        """Return the stage without `current` and `penalties`, which tie it to what came before."""
        if not self.has_own_transition:
            return self
        return replace(self, rules=self.rules._replace(current=None, penalties=None))


class Pairing(NamedTuple):
    """Pairs together with the ids that their positions refer to, so that they outlive a stage."""

    left: Ids
    right: Ids
    pairs: Pairs

    @property
    def two_sided(self) -> bool:
        return self.left is not self.right

    def remapped(self, problem: "Problem | Pairing") -> Pairs:
        """Return every pair, in order, by its positions in another stage. An absent end is NONE."""
        left, right, pairs = self
        if left is problem.left and right is problem.right:
            return pairs
        if (left is right) != (problem.left is problem.right):
            gone = np.full(pairs.size, NONE)
            return Pairs(gone, gone)
        moved = Pairs(left.remap(pairs.rows, problem.left), right.remap(pairs.cols, problem.right))
        return moved.upper() if left is right else moved

    def on(self, problem: "Problem | Pairing") -> Pairs:
        """Return the pairs whose ends are both in another stage, even if it forbids them."""
        moved = self.remapped(problem)
        if moved is self.pairs or (moved.rows is self.pairs.rows and moved.cols is self.pairs.cols):
            return moved
        [here] = (np.minimum(moved.rows, moved.cols) != NONE).nonzero()
        return moved if len(here) == len(moved.rows) else moved.take(here)

    def snapshot(self) -> dict[str, Any]:
        rows, cols = self.pairs
        return {**snapshot_sides(self.left, self.right), "rows": rows, "cols": cols}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Pairing":
        return cls(*restore_sides(state), Pairs(np.array(state["rows"]), np.array(state["cols"])))


def snapshot_sides(left: Ids, right: Ids) -> dict[str, Any]:
    return {"left": list(left.values), "right": None if right is left else list(right.values)}


def restore_sides(state: dict[str, Any]) -> tuple[Ids, Ids]:
    left = Ids(state["left"])
    return left, left if state["right"] is None else Ids(state["right"])
