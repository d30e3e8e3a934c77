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
from streaming_mpm.model.arrays import NONE, Flags, Ints, Pairs, spans
from streaming_mpm.model.edge_edits import edited, without_leavers
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph

WIDEST = 128
"""A working set of points is dropped once it has more edges than this for each point. That costs
one full solve, and bounds the memory and the stored state."""


def working_set_state(graph: Graph, start: Ints, stop: Ints, ends: Ints) -> dict[str, Any] | None:
    """Return what `working_set_after` needs of a solve, or None if that is not worth keeping.

    On points it is several times the size of the stage, so a full stage does not keep it.
    """
    if isinstance(graph, EdgeGraph):
        return {}
    version = graph.version
    if version is None or version.parent is None or stop.sum() - start.sum() > WIDEST * len(start):
        return None
    return {"reach_start": start, "reach_stop": stop, "reach_ends": ends}


def working_set_after(graph: Graph, start: Start, placed: Ints, wanted: Pairs) -> EdgeGraph:
    """Return the working set once the `placed` points have joined or moved.

    It includes the allowed ones of `wanted`.
    """
    if isinstance(graph, EdgeGraph):
        return transposed_edges(graph)
    working = _remapped(graph, start)
    old = edges_at(working, placed[placed < working.shape[0]])
    nearest = cheapest_columns(source_of(graph), placed, np.zeros(graph.shape[0]), SEEDS)
    new = Pairs(np.append(placed[nearest.rows], wanted.rows), np.append(nearest.cols, wanted.cols))
    return _rewired(working, graph, _keys(graph, new), _keys(graph, Pairs(*old[:2])))


def widened(working: EdgeGraph, graph: Graph, pairs: Pairs) -> tuple[EdgeGraph, Edges]:
    """Return the working set with the allowed ones of `pairs`, and the new edges, each once."""
    pairs = pairs.take((working.slots(*pairs) == NONE) & (graph.at(*pairs) < np.inf))
    keys = _keys(graph, pairs)
    rows, cols = np.divmod(keys, graph.shape[0])
    new = Pairs(rows, cols).take(rows < cols)
    working = _rewired(working, graph, keys, keys[:0]) if new.size else working
    return working, Edges(*new, graph.at(*new))


def edges_at(working: EdgeGraph, vertices: Ints) -> Edges:
    which, ends, costs = working.edges_of(vertices)
    return Edges(vertices[which], ends, costs)


def edges_once(working: EdgeGraph, chosen: Flags) -> Edges:
    """Return each edge that has a `chosen` end once, with that end first."""
    edges = edges_at(working, np.flatnonzero(chosen))
    once = (edges.rows < edges.cols) | ~chosen[edges.cols]
    return Edges._make(column[once] for column in edges)


def _remapped(graph: Graph, start: Start) -> EdgeGraph:
    """Return the last working set by this stage's positions. Costs at moved points are stale."""
    state, old_to_new = start.state, start.row_map
    held = cast(EdgeGraph | None, state.get("_working_set"))
    if held is not None and (old_to_new is None or _keep_their_order(old_to_new)):
        return (
            held
            if old_to_new is None or NONE not in old_to_new
            else without_leavers(held, old_to_new, old_to_new)
        )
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


def _keys(graph: Graph, pairs: Pairs) -> Ints:
    """Return the sorted keys of the pairs and of their reverses."""
    count = graph.shape[0]
    return np.union1d(pairs.rows * count + pairs.cols, pairs.cols * count + pairs.rows)


def _rewired(working: EdgeGraph, graph: Graph, added: Ints, dropped: Ints) -> EdgeGraph:
    keys = np.union1d(added, dropped)
    rows, cols = np.divmod(keys, graph.shape[0])
    costs, at = np.full(len(keys), np.inf), keys.searchsorted(added)
    costs[at] = graph.at(rows[at], cols[at])
    return edited(working, Edges(rows, cols, costs), graph.shape)
