"""From any sound forest to the best matching on the candidate edges."""

from enum import Enum, auto

import numpy as np

from streaming_mpm.matching.general.events import advance, plant, settle
from streaming_mpm.matching.general.forest import NEVER, Adjacency, Forest
from streaming_mpm.model.arrays import NONE


class Ending(Enum):
    CEILING = auto()
    """The cap may rise no further."""
    FULL = auto()
    """At most one vertex is free."""
    STUCK = auto()
    """No tree can grow, so the candidates hold no larger matching."""


def search(forest: Forest, adjacency: Adjacency, ceiling: int) -> tuple[int, Ending]:
    """Gives the cap, and leaves the forest at rest, with the labels of its last trees.

    The cap starts as low as it can and rises only while that can gain a pair, so an odd or
    deficient graph ends with duals of the size of its costs.
    """
    vertices, status = forest.vertices, forest.status
    lonely = adjacency.bounds[1:] == adjacency.bounds[:-1]
    cap = int(vertices["dual"].min(initial=ceiling))
    cap = int(vertices["dual"].max(where=~lonely, initial=cap))
    vertices["dual"][lonely] = cap
    _reach_cap(forest, adjacency, cap)
    began = start_rising(forest, cap)
    blocked = advance(forest, adjacency, began + ceiling - cap, 1)
    settle(forest)
    cap += int(status["clock"][0]) - began
    if blocked:
        return cap, Ending.CEILING
    return cap, Ending.STUCK if np.count_nonzero(vertices["mate"] == NONE) > 1 else Ending.FULL


def start_rising(forest: Forest, cap: int) -> int:
    """Plant all free vertices, which are at the cap, and let it rise with them. Gives the time."""
    forest.status["cap"] = NEVER
    plant(forest, cap & 1)
    return int(forest.status["clock"][0])


def clear_agenda(forest: Forest, cap: int) -> None:
    """Set the clock of a forest that was just nested to 0."""
    for field in ("clock", "trees", "heap_size", "queue_start", "queue_size"):
        forest.status[field] = 0
    forest.status["cap"] = cap


def _reach_cap(forest: Forest, adjacency: Adjacency, cap: int) -> None:
    """Leave no vertex free below the cap. Odd roots start a tick late, when the even are odd."""
    clear_agenda(forest, cap)
    plant(forest, 0)
    advance(forest, adjacency, 1, 0)
    forest.status["clock"] = 1
    plant(forest, 1)
    advance(forest, adjacency, NEVER - 1, 0)
