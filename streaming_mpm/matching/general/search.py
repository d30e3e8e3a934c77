"""Take a forest with feasible duals to the best matching on the candidate edges."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.general.events import advance, flush_duals, start_trees
from streaming_mpm.matching.general.forest import NEVER, Adjacency, BlossomForest
from streaming_mpm.matching.general.units import HIGHEST_CAP
from streaming_mpm.model.arrays import NONE, Ints


class Ending(NamedTuple):
    """How a search ended."""

    cap: int
    labels: Ints | None = None
    """Each vertex's label, if two or more trees are left and none can grow. The candidates then
    hold no larger matching."""
    overflowed: bool = False
    """Whether the cap reached HIGHEST_CAP in this unit, so that pairs may still be missing."""


def search(
    forest: BlossomForest, adjacency: Adjacency, max_cap: int, *, eager: bool = True
) -> Ending:
    """Grow trees until no pair can be gained, and leave the forest flushed.

    The cap starts as low as it can and rises only while that can gain a pair, so an odd or
    deficient graph ends with duals of the size of its costs. Unless `eager`, the search skips
    vertices that are free at `max_cap`, which could at best make a pair that earns nothing.
    """
    status = forest.status
    cap = _first_cap(forest, adjacency, max_cap)
    _raise_to_cap(forest, adjacency, cap)
    if cap == max_cap < HIGHEST_CAP and not eager:
        flush_duals(forest)
        return Ending(cap)
    began = start_rising(forest, cap)
    blocked = advance(forest, adjacency, began + max_cap - cap, 1)
    flush_duals(forest)
    cap += int(status["clock"][0]) - began
    if blocked:
        return Ending(cap, overflowed=max_cap == HIGHEST_CAP)
    return Ending(cap, stuck_labels(forest))


def stuck_labels(forest: BlossomForest) -> Ints | None:
    """Return each vertex's label after the last event, or None if at most one tree is left."""
    labels = forest.groups["label"]
    return labels[forest.vertices["group"]] if forest.status["trees"][0] > 1 else None


def start_rising(forest: BlossomForest, cap: int) -> int:
    """Start a tree at each free vertex, and let the cap rise with them. Return the clock.

    All free vertices must be at the cap.
    """
    forest.status["cap"] = NEVER
    _note_roots(forest)
    start_trees(forest, cap & 1)
    return int(forest.status["clock"][0])


def clear_events(forest: BlossomForest, cap: int) -> None:
    """Empty the event queue of a forest that was just nested, and set its clock to 0."""
    for field in ("clock", "trees", "heap_size", "queue_start", "queue_size"):
        forest.status[field] = 0
    forest.status["cap"] = cap


def _first_cap(forest: BlossomForest, adjacency: Adjacency, max_cap: int) -> int:
    """Return the highest dual of a vertex that has edges, and give isolated vertices that dual."""
    duals, isolated = forest.vertices["dual"], np.flatnonzero(adjacency.start == adjacency.stop)
    before = duals[isolated]
    if len(isolated):
        duals[isolated] = duals.min(initial=max_cap)
    duals[isolated] = cap = int(duals.max()) if len(duals) else max_cap
    forest.raised[isolated] |= before < cap
    return cap


def _note_roots(forest: BlossomForest, below: int = NEVER) -> None:
    """Have `start_trees` look at the free vertices with duals `below` this."""
    vertices = forest.vertices
    free = np.flatnonzero(vertices["mate"] == NONE)
    forest.stale[vertices["group"][free[vertices["dual"][free] < below]]] = True


def _raise_to_cap(forest: BlossomForest, adjacency: Adjacency, cap: int) -> None:
    """Search until no vertex is free below the cap.

    Roots with odd duals start one tick late, so that all roots have duals of one parity.
    """
    clear_events(forest, cap)
    _note_roots(forest, below=cap)
    start_trees(forest, 0)
    advance(forest, adjacency, 1, 0)
    forest.status["clock"] = 1
    start_trees(forest, 1)
    advance(forest, adjacency, NEVER - 1, 0)
