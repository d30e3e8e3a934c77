"""From any sound forest to the best matching on the candidate edges."""

from enum import Enum, auto

import numpy as np

from streaming_mpm.matching.general.events import advance, plant, settle
from streaming_mpm.matching.general.forest import NEVER, Adjacency, Forest
from streaming_mpm.matching.general.units import HIGHEST_CAP
from streaming_mpm.model.arrays import NONE


class Ending(Enum):
    CEILING = auto()
    """The cap may rise no further."""
    FULL = auto()
    """At most one vertex is free."""
    STUCK = auto()
    """No tree can grow, so the candidates hold no larger matching."""


def search(
    forest: Forest, adjacency: Adjacency, ceiling: int, *, eager: bool = True
) -> tuple[int, Ending]:
    """Gives the cap, and leaves the forest at rest, with the labels of its last trees.

    The cap starts as low as it can and rises only while that can gain a pair, so an odd or
    deficient graph ends with duals of the size of its costs. Unless `eager`, it does not look at
    vertices that are free at the ceiling, which could at best make a pair that earns nothing.
    """
    status = forest.status
    cap = _first_cap(forest, adjacency, ceiling)
    _reach_cap(forest, adjacency, cap)
    if cap == ceiling < HIGHEST_CAP and not eager:
        settle(forest)
        return cap, Ending.CEILING
    began = start_rising(forest, cap)
    blocked = advance(forest, adjacency, began + ceiling - cap, 1)
    settle(forest)
    cap += int(status["clock"][0]) - began
    if blocked:
        return cap, Ending.CEILING
    return cap, Ending.STUCK if status["trees"][0] > 1 else Ending.FULL


def start_rising(forest: Forest, cap: int) -> int:
    """Plant all free vertices, which are at the cap, and let it rise with them. Gives the time."""
    forest.status["cap"] = NEVER
    _note_roots(forest)
    plant(forest, cap & 1)
    return int(forest.status["clock"][0])


def clear_agenda(forest: Forest, cap: int) -> None:
    """Set the clock of a forest that was just nested to 0."""
    for field in ("clock", "trees", "heap_size", "queue_start", "queue_size"):
        forest.status[field] = 0
    forest.status["cap"] = cap


def _first_cap(forest: Forest, adjacency: Adjacency, ceiling: int) -> int:
    """The highest dual of a vertex that has edges. The others are put there."""
    duals, lonely = forest.vertices["dual"], np.flatnonzero(adjacency.start == adjacency.stop)
    before = duals[lonely]
    if len(lonely):
        duals[lonely] = duals.min(initial=ceiling)
    duals[lonely] = cap = int(duals.max()) if len(duals) else ceiling
    forest.raised[lonely] |= before < cap
    return cap


def _note_roots(forest: Forest, below: int = NEVER) -> None:
    """Have `plant` look at the free vertices with duals `below` this."""
    vertices = forest.vertices
    free = np.flatnonzero(vertices["mate"] == NONE)
    forest.stale[vertices["group"][free[vertices["dual"][free] < below]]] = True


def _reach_cap(forest: Forest, adjacency: Adjacency, cap: int) -> None:
    """Leave no vertex free below the cap. Odd roots start a tick late, when the even are odd."""
    clear_agenda(forest, cap)
    _note_roots(forest, below=cap)
    plant(forest, 0)
    advance(forest, adjacency, 1, 0)
    forest.status["clock"] = 1
    plant(forest, 1)
    advance(forest, adjacency, NEVER - 1, 0)
