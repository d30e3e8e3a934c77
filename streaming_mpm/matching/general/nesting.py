"""Order the vertices of a flushed forest so that each blossom is a range of places.

A range-minimum table over that order gives the duals of the blossoms around any edge in O(1).
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.matching.general.forest import UNREACHED, BlossomForest, Records
from streaming_mpm.model.arrays import NONE, Ints


class Nesting(NamedTuple):
    start: Ints
    """The place of each node's first vertex. Vertices outside blossoms have distinct places after
    all the others."""
    shared: Ints
    """`shared[k, p]` is the summed duals of the blossoms that hold all places p … p + 2^k."""
    levels: Ints
    """`levels[d]` is the largest k with 2^k ≤ d."""
    members: Ints
    """The node numbers of the blossoms and of their vertices."""


def nest(forest: BlossomForest) -> Nesting:
    """Return the nesting, and rebuild the forest's groups from its cycles, duals and mates.

    A search needs those groups. Takes O(m log m) for the m vertices in blossoms, and O(1) for each
    other one that is `stale`.
    """
    count, numbers = len(forest.vertices), int(forest.status["numbers"][0])
    start, depth = np.arange(count, count + numbers), np.empty(numbers, np.int64)
    between = np.empty(count, np.int64)
    used, length = _index(forest, start, depth, between)
    shared = np.zeros((max(length.bit_length(), 1), length), np.int64)
    shared[0] = between[:length]
    nesting = Nesting(start, shared, np.zeros(length + 1, np.int64), forest.scratch[:used].copy())
    _tabulate(nesting)
    return nesting


@hot
def shared_dual(nesting: Nesting, one: int, other: int) -> Any:
    """Return the summed duals of the blossoms that hold two different places. O(1)."""
    low, high = min(one, other), max(one, other)
    if high >= nesting.shared.shape[1]:
        return 0
    level = nesting.levels[high - low]
    return min(nesting.shared[level, low], nesting.shared[level, high - (1 << level)])


@kernel
def _index(forest: BlossomForest, start: Ints, depth: Ints, between: Ints) -> tuple[int, int]:
    """Place the members. Return how many are listed in `scratch`, and how many places are used."""
    vertices, nodes, sequence = forest.vertices, forest.nodes, forest.scratch
    _refresh_singles(forest)
    used = _outside_in(nodes, forest.status[0], len(vertices), sequence)
    for k in range(used - 1, -1, -1):
        _gather(vertices, nodes, sequence[k])
    place = 0
    for k in range(used):
        number = sequence[k]
        if nodes[number].parent == NONE:
            start[number], depth[number], place = place, 0, place + nodes[number].size
            between[place - 1] = 0
            _make_group(vertices, nodes, forest.groups, number)
        if nodes[number].child != NONE:
            _place_children(nodes, start, depth, between, number)
    for k in range(used):
        if nodes[sequence[k]].parent == NONE:
            _find_base(vertices, nodes[sequence[k]])
    return used, place


@hot
def _refresh_singles(forest: BlossomForest) -> None:
    """Take all vertices off the heap, and make each stale one outside blossoms its own group."""
    vertices, nodes = forest.vertices, forest.nodes
    for slot in range(forest.status[0].heap_size):
        vertices[forest.heap[slot].vertex].slot = NONE
    for vertex in range(len(vertices)):
        if forest.stale[vertex]:
            forest.stale[vertex] = False
            if nodes[vertex].parent == NONE:
                _gather(vertices, nodes, vertex)
                _make_group(vertices, nodes, forest.groups, vertex)


@hot
def _outside_in(nodes: Records, status: Any, count: int, sequence: Ints) -> int:
    """List the members, each before its children, and chain the unused numbers, lowest first."""
    while status.numbers > count and nodes[status.numbers - 1].child == NONE:
        status.numbers -= 1
    status.unused, listed = NONE, 0
    for number in range(status.numbers - 1, count - 1, -1):
        if nodes[number].child == NONE:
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
        node.size, node.dual = 1, 0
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
def _find_base(vertices: Records, blossom: Any) -> None:
    """Set the base of an outermost blossom. All groups must have been made."""
    vertex = blossom.head
    while vertices[vertex].mate != NONE and vertices[vertices[vertex].mate].group == blossom.leader:
        vertex = vertices[vertex].following
    blossom.base = vertex


@hot
def _place_children(nodes: Records, start: Ints, depth: Ints, between: Ints, number: int) -> None:
    """Give each child of a blossom its `start` and its `depth`.

    A node's depth is the summed duals of the blossoms around it. `between` is `Nesting.shared[0]`.
    """
    blossom = nodes[number]
    child, place = blossom.child, start[number]
    stop = place + blossom.size
    while place < stop:
        start[child], depth[child] = place, depth[number] + blossom.dual
        place += nodes[child].size
        if place < stop:
            between[place - 1] = depth[child]
        child = nodes[child].after


@kernel
def _tabulate(nesting: Nesting) -> None:
    shared, count = nesting.shared, nesting.shared.shape[1]
    for distance in range(2, count + 1):
        nesting.levels[distance] = nesting.levels[distance >> 1] + 1
    for level in range(1, len(shared)):
        half = 1 << (level - 1)
        for place in range(count - half):
            shared[level, place] = min(shared[level - 1, place], shared[level - 1, place + half])
