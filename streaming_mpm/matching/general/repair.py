"""Repair a flushed forest after edges were added or costs changed, keeping all that is valid."""

from typing import Any

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.matching.general.candidates import CandidateEdges
from streaming_mpm.matching.general.forest import (
    NEVER,
    Adjacency,
    BlossomForest,
    Records,
    edge_units,
)
from streaming_mpm.matching.general.nesting import Nesting, shared_dual
from streaming_mpm.model.arrays import NONE, Flags, Ints


def slacks(forest: BlossomForest, nesting: Nesting, edges: CandidateEdges, exponent: int) -> Ints:
    """Return the slack of each edge, in the unit 2^exponent."""
    amounts = edges.units(exponent)
    _to_slacks(forest.vertices, nesting, edges.rows, edges.cols, amounts)
    return amounts


def violated_ends(forest: BlossomForest, edges: CandidateEdges, slack: Ints) -> Flags:
    """Mark one end of each edge with a negative slack.

    An end outside blossoms is preferred, and then a free one, since lowering its dual undoes less.
    """
    violated = np.array(edges.pairs.take(slack < 0))
    loss = 2 * (forest.nodes["parent"][violated] != NONE)
    loss += forest.vertices["mate"][violated] != NONE
    marked = np.zeros(len(forest.vertices), np.bool_)
    marked[np.where(loss[0] <= loss[1], *violated)] = True
    return marked


def dissolve(forest: BlossomForest, nesting: Nesting, marked: Flags) -> Flags:
    """Undo every blossom around the marked vertices, and flag the vertices that those held.

    That lowers no slack. `nest` must follow if any vertex is flagged.
    """
    nodes, members, released = forest.nodes, nesting.members, np.zeros(len(marked), np.bool_)
    inside, blossoms = members[members < len(marked)], members[members >= len(marked)]
    start, places = nesting.start[blossoms], nesting.start[inside]
    stop, sought = start + nodes["size"][blossoms], np.sort(places[marked[inside]])
    hit = np.searchsorted(sought, start) < np.searchsorted(sought, stop)
    undone = blossoms[hit]
    if not len(undone):
        return released
    change = np.zeros((len(inside) + 1, 2), np.int64)
    amounts = np.stack([nodes["dual"][undone], np.ones_like(undone)], axis=1)
    np.add.at(change, start[hit], amounts)
    np.subtract.at(change, stop[hit], amounts)
    lost, around = change.cumsum(axis=0)[places].T
    forest.vertices["dual"][inside] -= lost
    released[inside] = around > 0
    np.logical_or(forest.stale, released, out=forest.stale)
    nodes["child"][undone] = NONE
    parents = nodes["parent"][members]
    nodes["parent"][members[(parents != NONE) & (nodes["child"][parents] == NONE)]] = NONE
    return released


@kernel
def halve_cheapest(vertices: Records, adjacency: Adjacency, marked: Flags) -> None:
    """Give each marked vertex half the cost of its cheapest edge."""
    for vertex in range(len(vertices)):
        if marked[vertex]:
            least = NEVER
            for edge in range(adjacency.start[vertex], adjacency.stop[vertex]):
                least = min(least, _cost(adjacency, vertex, edge))
            vertices[vertex].dual = least >> 1


@kernel
def _to_slacks(vertices: Records, nesting: Nesting, rows: Ints, cols: Ints, units: Ints) -> None:
    for edge in range(len(rows)):
        one, other = vertices[rows[edge]], vertices[cols[edge]]
        units[edge] -= one.dual + other.dual
        if one.group == other.group:
            places = nesting.start[rows[edge]], nesting.start[cols[edge]]
            units[edge] += 2 * shared_dual(nesting, places[0], places[1])


@kernel
def make_feasible(
    forest: BlossomForest, adjacency: Adjacency, marked: Flags, to_check: Flags, cap: int
) -> None:
    """Make a nested forest ready to search, given that no marked vertex is in a blossom.

    Every edge with a negative slack must have a marked end, and every dual above `cap` be marked.
    `to_check` must flag those vertices, and an end of each matched edge that may have slack.
    """
    vertices, nodes = forest.vertices, forest.nodes
    for vertex in range(len(vertices)):
        if to_check[vertex]:
            vertices[vertex].dual = min(vertices[vertex].dual, cap)
    for vertex in range(len(vertices)):
        if marked[vertex]:
            highest = _highest_dual(vertices, adjacency, vertex)[0]
            vertices[vertex].dual = min(vertices[vertex].dual, highest)
    for vertex in range(len(vertices)):
        if to_check[vertex] and _has_slack_pair(vertices, adjacency, vertex):
            mate = vertices[vertex].mate
            vertices[vertex].mate = vertices[mate].mate = NONE
            to_check[mate] = True
    for vertex in range(len(vertices)):
        if to_check[vertex] and vertices[vertex].mate == NONE and nodes[vertex].parent == NONE:
            highest, other = _highest_dual(vertices, adjacency, vertex)
            vertices[vertex].dual, forest.raised[vertex] = min(highest, cap), True
            if highest <= cap and vertices[other].mate == NONE:
                vertices[vertex].mate, vertices[other].mate = other, vertex


@hot
def _cost(edges: Adjacency, vertex: int, edge: int) -> Any:
    return edge_units(edges, edges.costs[edge], edges.ends[edge] == edges.previous_mate[vertex])


@hot
def _highest_dual(vertices: Records, adjacency: Adjacency, vertex: int) -> tuple[int, int]:
    """Return the highest feasible dual of a vertex outside blossoms, and the limiting neighbour.

    Among tied neighbours, a free one wins.
    """
    highest, chosen = NEVER, NONE
    for edge in range(adjacency.start[vertex], adjacency.stop[vertex]):
        other = vertices[adjacency.ends[edge]]
        allowed = _cost(adjacency, vertex, edge) - other.dual
        if allowed < highest or (allowed == highest and vertices[chosen].mate != NONE):
            highest, chosen = allowed, adjacency.ends[edge]
    return highest, chosen


@hot
def _has_slack_pair(vertices: Records, adjacency: Adjacency, vertex: int) -> Any:
    """Return whether a vertex is matched outside its group by an edge that is gone or not tight."""
    mate = vertices[vertex].mate
    if mate == NONE or vertices[mate].group == vertices[vertex].group:
        return False
    for edge in range(adjacency.start[vertex], adjacency.stop[vertex]):
        if adjacency.ends[edge] == mate:
            cost = _cost(adjacency, vertex, edge)
            return cost != vertices[vertex].dual + vertices[mate].dual
    return True
