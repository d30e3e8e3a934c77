"""The edges that a delta's search may use, each held both ways, kept up as the graph changes.

On a list of edges those are all of them. On points they are the candidates of the last full solve,
with new ones at each point that moves, and wherever pricing finds them.
"""

from typing import Any, cast

import numpy as np

from streaming_mpm.matching.costs.source import source_of
from streaming_mpm.matching.costs.transpose import transposed_edges
from streaming_mpm.matching.general.candidates import SEEDS
from streaming_mpm.matching.interface import Start
from streaming_mpm.matching.lp.reduced_costs import cheapest_columns
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs, distinct, spans
from streaming_mpm.model.edge_edits import edited, without_leavers
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph

WIDEST = 128
"""A working set of points is dropped once it has more edges than this for each point. That costs
one full solve, and bounds the memory and the stored state."""


def working_set_state(graph: Graph, start: Ints, stop: Ints, ends: Ints) -> dict[str, Any] | None:
    """Return what the next `WorkingSet` needs of a solve, or None if it is not worth keeping.

    On points it is several times the size of the stage, so a full stage does not keep it.
    """
    if isinstance(graph, EdgeGraph):
        return {}
    version = graph.version
    if version is None or version.parent is None or stop.sum() - start.sum() > WIDEST * len(start):
        return None
    return {"reach_start": start, "reach_stop": stop, "reach_ends": ends}


class WorkingSet:
    """The working set of one delta's graph, as `edges`."""

    def __init__(self, graph: Graph, start: Start, placed: Ints, wanted: Pairs) -> None:
        """The `placed` points have joined or moved. The allowed ones of `wanted` are included."""
        self._graph, self._count = graph, graph.shape[0]
        if isinstance(graph, EdgeGraph):
            self.edges = transposed_edges(graph)
            return
        self.edges = _remapped(graph, start)
        old = self.at(placed[placed < self.edges.shape[0]])
        near = cheapest_columns(source_of(graph), placed, np.zeros(self._count), SEEDS)
        new = Pairs(np.append(placed[near.rows], wanted.rows), np.append(near.cols, wanted.cols))
        self._rewire(self._keys(*new), dropped=self._keys(old.rows, old.cols))

    def add(self, pairs: Pairs) -> Edges:
        """Add the allowed ones of `pairs`, and return the edges that are new, each once."""
        pairs = pairs.take((self.edges.slots(*pairs) == NONE) & (self._graph.at(*pairs) < np.inf))
        keys = self._keys(*pairs)
        rows, cols = np.divmod(keys, self._count)
        new = Pairs(rows, cols).take(rows < cols)
        if new.size:
            self._rewire(keys, dropped=keys[:0])
        return Edges(*new, self._graph.at(*new))

    def at(self, vertices: Ints) -> Edges:
        """Return the edges of each of `vertices`, with that end first."""
        which, ends, costs = self.edges.edges_of(vertices)
        return Edges(vertices[which], ends, costs)

    def touching(self, chosen: Flags) -> Edges:
        """Return each edge that has a `chosen` end once, with that end first."""
        edges = self.at(np.flatnonzero(chosen))
        once = (edges.rows < edges.cols) | ~chosen[edges.cols]
        return Edges._make(column[once] for column in edges)

    def _keys(self, rows: Ints, cols: Ints) -> Ints:
        """Return the sorted keys of the pairs and of their reverses."""
        return distinct(rows * self._count + cols, cols * self._count + rows)

    def _rewire(self, added: Ints, dropped: Ints) -> None:
        keys = distinct(added, dropped)
        rows, cols = np.divmod(keys, self._count)
        costs, at = np.full(len(keys), np.inf), keys.searchsorted(added)
        costs[at] = self._graph.at(rows[at], cols[at])
        self.edges = edited(self.edges, Edges(rows, cols, costs), self._graph.shape)


def _remapped(graph: Graph, start: Start) -> EdgeGraph:
    """Return the last working set by this stage's positions. Costs at moved points are stale."""
    state, old_to_new = start.state, start.row_map
    held = cast(EdgeGraph | None, state.get("_working_set"))
    if held is not None and old_to_new is None:
        return held
    if held is not None and old_to_new is not None and _keep_their_order(old_to_new):
        return without_leavers(held, old_to_new, old_to_new) if NONE in old_to_new else held
    first, count = state["reach_start"], state["reach_stop"] - state["reach_start"]
    slots = spans(first, count)
    pairs = Pairs(np.arange(len(first)).repeat(count), state["reach_ends"][slots])
    if old_to_new is not None:
        pairs = Pairs(old_to_new[pairs.rows], old_to_new[pairs.cols])
        stays = (pairs.rows | pairs.cols) >= 0
        pairs, slots = pairs.take(stays), slots[stays]
    costs = graph.at(*pairs) if held is None else held.costs[slots]
    return EdgeGraph.from_distinct(Edges(*pairs, costs), graph.shape, True)


def _keep_their_order(old_to_new: Ints) -> bool:
    stayed = old_to_new[old_to_new != NONE]
    return np.array_equal(stayed, np.arange(len(stayed)))
