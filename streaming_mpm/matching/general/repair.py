"""Mend a forest at rest after edges were added or costs changed, keeping all that is sound."""

from typing import Any

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.matching.general.candidates import Candidates
from streaming_mpm.matching.general.forest import NEVER, Adjacency, Forest, Records
from streaming_mpm.matching.general.nesting import Nesting, nest, shared_dual
from streaming_mpm.model.arrays import NONE, Flags, Ints


def slacks(forest: Forest, nesting: Nesting, edges: Candidates, units: Ints) -> Ints:
    result = np.empty_like(units)
    _slacks(forest.vertices, nesting, edges.rows, edges.cols, units, result)
    return result


def offenders(forest: Forest, edges: Candidates, slack: Ints) -> Flags:
    """One end of each edge whose slack is negative: the one that has less to lose."""
    stake = 2 * (forest.nodes["parent"][: len(forest.vertices)] != NONE)
    stake += forest.vertices["mate"] != NONE
    rows, cols = edges.rows[slack < 0], edges.cols[slack < 0]
    marked = np.zeros(len(forest.vertices), np.bool_)
    marked[np.where(stake[rows] <= stake[cols], rows, cols)] = True
    return marked


def expose(forest: Forest, nesting: Nesting, marked: Flags) -> None:
    """Undo every blossom around the marked vertices. That lowers no slack. `nest` must follow."""
    count, nodes = len(forest.vertices), forest.nodes
    blossoms = np.flatnonzero(nodes["child"] != NONE)
    start = nesting.start[blossoms]
    stop = start + nodes["size"][blossoms]
    places = np.sort(nesting.start[:count][marked])
    hit = np.searchsorted(places, start) < np.searchsorted(places, stop)
    undone = blossoms[hit]
    if not len(undone):
        return
    change = np.zeros(count + 1, np.int64)
    np.subtract.at(change, start[hit], nodes["dual"][undone])
    np.add.at(change, stop[hit], nodes["dual"][undone])
    forest.vertices["dual"] += np.cumsum(change)[nesting.start[:count]]
    nodes["child"][undone] = NONE
    nodes["parent"][nodes["child"][nodes["parent"]] == NONE] = NONE


def refit(forest: Forest, adjacency: Adjacency, marked: Flags, cap: int) -> None:
    """Make a forest ready to search, given that no marked vertex is in a blossom.

    Every edge with a negative slack has a marked end, and every dual above `cap` is marked.
    """
    nest(forest)
    _refit(forest, adjacency, marked, cap)


@kernel
def halve_cheapest(vertices: Records, adjacency: Adjacency, marked: Flags) -> None:
    """Give each marked vertex half the cost of its cheapest edge."""
    for vertex in range(len(vertices)):
        if marked[vertex]:
            least = NEVER
            for edge in range(adjacency.bounds[vertex], adjacency.bounds[vertex + 1]):
                least = min(least, adjacency.costs[edge])
            vertices[vertex].dual = least >> 1


@kernel
def _slacks(
    vertices: Records, nesting: Nesting, rows: Ints, cols: Ints, units: Ints, result: Ints
) -> None:
    for edge in range(len(rows)):
        one, other = vertices[rows[edge]], vertices[cols[edge]]
        result[edge] = units[edge] - one.dual - other.dual
        if one.group == other.group:
            places = nesting.start[rows[edge]], nesting.start[cols[edge]]
            result[edge] += 2 * shared_dual(nesting, places[0], places[1])


@kernel
def _refit(forest: Forest, adjacency: Adjacency, marked: Flags, cap: int) -> None:
    vertices, nodes = forest.vertices, forest.nodes
    for vertex in range(len(vertices)):
        vertices[vertex].dual = min(vertices[vertex].dual, cap)
    for vertex in range(len(vertices)):
        if marked[vertex]:
            room = _room(vertices, adjacency, vertex)[0]
            vertices[vertex].dual = min(vertices[vertex].dual, room)
    for vertex in range(len(vertices)):
        mate = vertices[vertex].mate
        if mate == NONE or vertices[mate].group != vertices[vertex].group:
            nodes[forest.groups[vertices[vertex].group].node].base = vertex
            if mate != NONE and not _is_tight(vertices, adjacency, vertex, mate):
                vertices[vertex].mate = NONE
    for vertex in range(len(vertices)):
        if vertices[vertex].mate == NONE and nodes[vertex].parent == NONE:
            room, other = _room(vertices, adjacency, vertex)
            vertices[vertex].dual = min(room, cap)
            if room <= cap and vertices[other].mate == NONE:
                vertices[vertex].mate, vertices[other].mate = other, vertex


@hot
def _room(vertices: Records, adjacency: Adjacency, vertex: int) -> tuple[int, int]:
    """The highest dual that a vertex outside blossoms can have, and the end that says so.

    Among such ends, a free one wins.
    """
    room, chosen = NEVER, NONE
    for edge in range(adjacency.bounds[vertex], adjacency.bounds[vertex + 1]):
        other = vertices[adjacency.ends[edge]]
        allowed = adjacency.costs[edge] - other.dual
        if allowed < room or (allowed == room and vertices[chosen].mate != NONE):
            room, chosen = allowed, adjacency.ends[edge]
    return room, chosen


@hot
def _is_tight(vertices: Records, adjacency: Adjacency, vertex: int, other: int) -> Any:
    """Whether there is an edge between these vertices of different groups, with no slack."""
    for edge in range(adjacency.bounds[vertex], adjacency.bounds[vertex + 1]):
        if adjacency.ends[edge] == other:
            return adjacency.costs[edge] == vertices[vertex].dual + vertices[other].dual
    return False
