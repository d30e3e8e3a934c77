"""The pairs that are close to being worth a move, with the history of their costs.

A few pairs are tracked for each vertex, so state and work are linear in the vertices.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing
from streaming_mpm.policies.history.features import Float32s


class TrackedPairs(NamedTuple):
    """The tracked pairs as the last stage left them."""

    pairing: Pairing
    """The pairs are distinct and sorted, but are not a matching."""
    costs: Floats
    features: Float32s
    stability: Float32s
    """For how many stages (at least 1) each pair's cost should hold, going by how long the costs at
    its ends have held. It lets a stable part of a volatile feed take a small saving."""
    unit: float
    """The cost that counts as 1 in `features`."""
    per_row: float
    """How many of its cheapest pairs each row offers for tracking."""
    points: list[Floats]
    """The points of all rows and of all columns, or an empty list if the stage had none."""

    def snapshot(self) -> dict[str, Any]:
        rows, cols = stored_pairs(self.pairing.pairs)
        return {
            "pairing": self.pairing.snapshot() | {"rows": rows, "cols": cols},
            "costs": self.costs,
            "signs": self.features,
            "calm": self.stability,
            "unit": self.unit,
            "breadth": self.per_row,
            "points": self.points,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "TrackedPairs":
        pairing = Pairing.restore(state["pairing"])
        pairing = pairing._replace(pairs=restored_pairs(*pairing.pairs))
        costs, features, stability = (np.array(state[key]) for key in ("costs", "signs", "calm"))
        points = [np.array(side) for side in state["points"]]
        return cls(pairing, costs, features, stability, state["unit"], state["breadth"], points)


class ObservedPairs(NamedTuple):
    """The tracked pairs that a new stage still has, by their positions in it."""

    pairs: Pairs
    costs: Floats
    features: Float32s
    """Their features at the last stage, above those at this one. Both use the last duals."""
    stability: Float32s
    groups: Ints
    """The row that each pair had at the last stage, in ascending order."""
    unit: float
    per_row: float


def stored_pairs(pairs: Pairs) -> list[Ints]:
    """Return the rows and the columns as 32-bit arrays, which halves their size in a snapshot."""
    return [ends.astype(np.int32) for ends in pairs]


def restored_pairs(rows: Ints, cols: Ints) -> Pairs:
    return Pairs(np.array(rows, np.int64), np.array(cols, np.int64))
