"""The pairs that are close to being worth a move, and what their costs have been doing.

There are a few such pairs for each vertex, so memory and work are linear in the vertices.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.problem import Pairing

Signs = NDArray[np.float32]
SIGNS = 6
SLACK, PRICE, STEP, COURSE, USUAL, YOUTH = range(SIGNS)
"""The signs of a pair's future cost: one row for each sign, one column for each pair. All but the
last are costs in *units*; a unit is the penalty plus the feed's typical change of a cost.

SLACK   its cost less the prices of its ends
PRICE   its column's price, less one of its row's others. It decides nothing, but without it
        prices would pass for costs that persist
STEP    the last change of its cost
COURSE  the next change, if its points move as they last did; 0 without points
USUAL   its running mean less its cost
YOUTH   1 ÷ the number of stages for which it has been remembered
"""

REACH = 20.0
"""In units; no sign is larger. A pair that is further off, or jumps further, is forgotten: costs
that stand for "forbidden" must not drown what the others teach."""


class Memory(NamedTuple):
    pairing: Pairing
    """Distinct pairs, sorted; not a matching."""
    costs: Floats
    signs: Signs
    calm: Signs
    """From 1: for how many stages each pair's cost will hold, going only by how long the costs
    around it have stood still. It lets a quiet corner of a restless feed take a small saving."""
    unit: float
    breadth: float
    """How many of its best pairs each row offers to the memory."""
    points: list[Floats]
    """Of all the rows and of all the columns, if the stage had points."""

    def snapshot(self) -> dict[str, Any]:
        return self._asdict() | {
            "pairing": self.pairing.snapshot() | narrowed(self.pairing.pairs)._asdict()
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Memory":
        stored, pairing = cls(**state), Pairing.restore(state["pairing"])
        return stored._replace(
            pairing=pairing._replace(pairs=widened(*pairing.pairs)),
            costs=np.array(stored.costs),
            signs=np.array(stored.signs),
            calm=np.array(stored.calm),
            points=[np.array(side) for side in stored.points],
        )


class Recalled(NamedTuple):
    """The remembered pairs that a new stage still has, by their positions in it."""

    pairs: Pairs
    costs: Floats
    signs: Signs
    """Their signs at the last stage, then at this one; both at the last stage's prices."""
    calm: Signs
    groups: Ints
    """Ascending: the row that each had at the last stage."""
    unit: float
    breadth: float


def within_reach(signs: Signs) -> Signs:
    """In place. NaN, which costs near the largest float can give, counts as out of reach."""
    np.fmax(np.fmin(signs, REACH, out=signs), -REACH, out=signs)
    return signs


def narrowed(pairs: Pairs) -> Pairs:
    """In half the bytes, for a snapshot."""
    return Pairs._make(ends.astype(np.int32) for ends in pairs)


def widened(rows: Ints, cols: Ints) -> Pairs:
    return Pairs(np.array(rows, np.int64), np.array(cols, np.int64))
