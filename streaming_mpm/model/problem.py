"""A stage under a feed's settings, as every solver sees it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints, Pairs
from streaming_mpm.model.graphs import Graph
from streaming_mpm.model.ids import Ids


class Rules(NamedTuple):
    """What a dispatcher adds to a stage's costs."""

    pins: Pairs = NO_PAIRS
    """Pairs that must be in the matching."""
    capacities: Ints | None = None
    """How many tasks each worker can hold; None means one each."""
    unmatched_cost: float = 0.0
    """The price of each vertex that is in no pair. Only under `optional` coverage."""

    @property
    def has_pins_or_capacities(self) -> bool:
        return bool(self.pins.size) or self.capacities is not None


NO_RULES = Rules()


@dataclass(frozen=True, eq=False)
class Problem:
    """Always a minimisation: under `max` the graph holds the profits negated."""

    left: Ids
    right: Ids
    """The ids of the rows and of the columns; one and the same object in a general stage."""
    graph: Graph
    coverage: str
    maximise: bool = False
    """Kept pairs earn the penalty, and new ones pay nothing."""
    rules: Rules = NO_RULES

    @property
    def two_sided(self) -> bool:
        return self.graph.two_sided

    def pairing(self, pairs: Pairs) -> "Pairing":
        return Pairing(self.left, self.right, pairs)


class Pairing(NamedTuple):
    """Pairs together with the ids that their positions refer to, so that they outlive a stage."""

    left: Ids
    right: Ids
    pairs: Pairs

    @property
    def two_sided(self) -> bool:
        return self.left is not self.right

    def remapped(self, problem: "Problem | Pairing") -> Pairs:
        """Every pair, in order, by its positions in another stage; NONE for an end that left."""
        if self.two_sided != problem.two_sided:
            gone = np.full(self.pairs.size, NONE)
            return Pairs(gone, gone)
        moved = Pairs(
            self.left.remap(self.pairs.rows, problem.left),
            self.right.remap(self.pairs.cols, problem.right),
        )
        return moved if self.two_sided else moved.upper()

    def on(self, problem: "Problem | Pairing") -> Pairs:
        """The pairs whose ends are both in another stage, allowed there or not."""
        moved = self.remapped(problem)
        if moved.rows is self.pairs.rows and moved.cols is self.pairs.cols:
            return moved
        return moved.take((moved.rows | moved.cols) >= 0)

    def snapshot(self) -> dict[str, Any]:
        return {**snapshot_sides(self.left, self.right), **self.pairs._asdict()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Pairing":
        return cls(*restore_sides(state), Pairs(np.array(state["rows"]), np.array(state["cols"])))


def snapshot_sides(left: Ids, right: Ids) -> dict[str, Any]:
    return {"left": list(left.values), "right": None if right is left else list(right.values)}


def restore_sides(state: dict[str, Any]) -> tuple[Ids, Ids]:
    left = Ids(state["left"])
    return left, left if state["right"] is None else Ids(state["right"])
