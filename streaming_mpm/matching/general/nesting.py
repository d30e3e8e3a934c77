"""Lay the vertices of a forest at rest in a row, so that each blossom is a range of it."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.matching.general.forest import UNREACHED, Forest, Records
from streaming_mpm.model.arrays import NONE, Ints


class Nesting(NamedTuple):
    start: Ints
    """By node, the place of its first vertex; so by vertex, its place."""
    shared: Ints
    """`shared[k, p]`: the summed duals of the blossoms that hold all places p … p + 2^k."""
    levels: Ints
    """`levels[d]` is the largest k with 2^k ≤ d."""


def nest(forest: Forest) -> Nesting:
    """Also works out all that a search needs from the rings, duals and mates. O(n log n)."""
    count = len(forest.vertices)
    start = np.zeros(len(forest.nodes), np.int64)
    shared = np.zeros((max(count.bit_length(), 1), count), np.int64)
    nesting = Nesting(start, shared, np.zeros(count + 1, np.int64))
    _index(forest, nesting, np.zeros(len(forest.nodes), np.int64))
    return nesting


@hot
def shared_dual(nesting: Nesting, one: int, other: int) -> Any:
    """The summed duals of the blossoms that hold two different places. O(1)."""
    low, high = min(one, other), max(one, other)
    level = nesting.levels[high - low]
    return min(nesting.shared[level, low], nesting.shared[level, high - (1 << level)])


@kernel
def _index(forest: Forest, nesting: Nesting, depth: Ints) -> None:
    vertices, nodes, sequence = forest.vertices, forest.nodes, forest.scratch
    used = _outside_in(nodes, forest.status[0], len(vertices), sequence)
    for k in range(used - 1, -1, -1):
        _gather(vertices, nodes, sequence[k])
    place = 0
    for k in range(used):
        number = sequence[k]
        if nodes[number].parent == NONE:
            nesting.start[number], place = place, place + nodes[number].size
            _make_group(vertices, nodes, forest.groups, number)
        if nodes[number].child != NONE:
            _place_children(nodes, nesting, depth, number)
    _tabulate(nesting)


@hot
def _outside_in(nodes: Records, status: Any, count: int, sequence: Ints) -> int:
    """List the nodes, each before its children, and chain the unused numbers."""
    status.unused, listed = NONE, 0
    for number in range(len(nodes)):
        if number >= count and nodes[number].child == NONE:
            nodes[number].after, status.unused = status.unused, number
        elif nodes[number].parent == NONE:
            sequence[listed], listed = number, listed + 1
    done = 0
    while done < listed:
        first = child = nodes[sequence[done]].child
        while child != NONE:
            sequence[listed], listed = child, listed + 1
            child = NONE if nodes[child].after == first else nodes[child].after
        done += 1
    return listed


@hot
def _gather(vertices: Records, nodes: Records, number: int) -> None:
    """Set a node's list of vertices, and its leader, from those of its children."""
    node = nodes[number]
    if node.child == NONE:
        node.size = 1
        node.base = node.head = node.tail = node.leader = number
        return
    first = largest = nodes[node.child]
    node.size, node.head, node.tail = first.size, first.head, first.tail
    child = first.after
    while child != node.child:
        part = nodes[child]
        vertices[node.tail].following = part.head
        node.size, node.tail = node.size + part.size, part.tail
        largest = part if part.size > largest.size else largest
        child = part.after
    node.leader = largest.leader


@hot
def _make_group(vertices: Records, nodes: Records, groups: Records, number: int) -> None:
    node = nodes[number]
    group = groups[node.leader]
    group.node, group.label, group.offset = number, UNREACHED, 0
    vertex = node.head
    for _ in range(node.size):
        vertices[vertex].group, vertices[vertex].slot = node.leader, NONE
        vertices[vertex].queued = 0
        vertex = vertices[vertex].following


@hot
def _place_children(nodes: Records, nesting: Nesting, depth: Ints, number: int) -> None:
    """`depth` is, by node, the summed duals of the blossoms around it."""
    blossom = nodes[number]
    child, place = blossom.child, nesting.start[number]
    stop = place + blossom.size
    while place < stop:
        nesting.start[child], depth[child] = place, depth[number] + blossom.dual
        place += nodes[child].size
        if place < stop:
            nesting.shared[0, place - 1] = depth[child]
        child = nodes[child].after


@hot
def _tabulate(nesting: Nesting) -> None:
    shared, count = nesting.shared, nesting.shared.shape[1]
    for distance in range(2, count + 1):
        nesting.levels[distance] = nesting.levels[distance >> 1] + 1
    for level in range(1, len(shared)):
        half = 1 << (level - 1)
        for place in range(count - half):
            shared[level, place] = min(shared[level - 1, place], shared[level - 1, place + half])
