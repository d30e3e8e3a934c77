"""The main loop: let the clock run to the next event, and act on it.

Every cost is even and all roots have duals of one parity, so events come at whole times.
"""

from typing import Any

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.general.blossoms import expand, match_inside, regroup, shrink
from streaming_mpm.matching.general.event_queue import dequeue, enqueue, schedule, take_due
from streaming_mpm.matching.general.forest import (
    EVEN,
    NEVER,
    ODD,
    UNREACHED,
    Adjacency,
    BlossomForest,
    Records,
    as_int64,
    dual_offset,
    edge_units,
)
from streaming_mpm.matching.general.trees import augment, grow, set_label
from streaming_mpm.model.arrays import NONE

_HUB_DEGREE = 24
"""A vertex with more edges than this may leave some to be watched by their other ends. That costs
heap operations, and saves scanning a long list again and again."""


@kernel
def advance(forest: BlossomForest, adjacency: Adjacency, until: int, fewest_trees: int) -> bool:
    """Act on events until only `fewest_trees` are left, or no event can ever happen.

    Return True if it stopped earlier because the clock reached `until`. At most O(n) events come
    between augmentations, and a scan of a vertex takes time in its degree.
    """
    vertices, heap, queue, status = forest.vertices, forest.heap, forest.queue, forest.status[0]
    while status.trees > fewest_trees and (status.queue_size or status.heap_size):
        if status.queue_size:
            vertex, due = dequeue(vertices, queue, status), status.clock
        else:
            due = heap[0].time
            vertex = take_due(vertices, heap, status)
        label = forest.groups[vertices[vertex].group].label
        forest.raised[vertex] |= label == EVEN
        if label == ODD:
            time, other = _expiry(forest.nodes, forest.groups[vertices[vertex].group], vertex), NONE
        else:
            time, other = _next_event(vertices, forest.groups, heap, status, adjacency, vertex)
        if time <= min(due, until):
            status.clock = time
            enqueue(vertices, queue, status, vertex, as_int64(1))
            _act(forest, vertex, other)
        elif time != NEVER:
            schedule(vertices, heap, status, vertex, time)
            if time <= due:
                status.clock = until
                return True
    return False


@hot
def _expiry(nodes: Records, group: Any, vertex: int) -> Any:
    """Return when the dual of an ODD group's blossom reaches 0. Only its leader watches that."""
    node = nodes[group.node]
    return node.dual + group.offset if node.leader == vertex and node.size > 1 else NEVER


@inlined
def _next_event(
    vertices: Records, groups: Records, heap: Records, status: Any, edges: Adjacency, vertex: int
) -> tuple[int, int]:
    """Return when the next edge of `vertex` becomes tight, and that edge's other end.

    The end is NONE if the vertex reaches the cap first.
    """
    leader = vertices[vertex].group
    label, dual = groups[leader].label, vertices[vertex].dual + groups[leader].offset
    first, chosen = NEVER, NONE
    if label == EVEN and status.cap != NEVER:
        first = status.cap - dual
    start, stop = edges.start[vertex], edges.stop[vertex]
    previous_mate, is_hub = edges.previous_mate[vertex], stop - start > _HUB_DEGREE
    for edge in range(np.uint64(start), np.uint64(stop)):
        other = edges.ends[edge]
        end = vertices[np.uint64(other)]
        group = groups[np.uint64(end.group)]
        speed = label + group.label
        cost = edge_units(edges, edges.costs[edge], other == previous_mate)
        time = (cost - dual - end.dual - group.offset) >> (speed == 2)
        time = time if (speed > 0) & (end.group != leader) else NEVER
        if is_hub and time != NEVER and _hands_over(edges, vertex, other, group.label):
            schedule(vertices, heap, status, other, time)
        else:
            first, chosen = min(time, first), other if time < first else chosen
    return first, chosen


@inlined
def _hands_over(edges: Adjacency, vertex: int, other: int, other_label: int) -> Any:
    """Return whether `other` is the better end to watch an edge. At most one end is.

    An end with far fewer edges is quicker to scan. Otherwise the unreached end is better, or all
    the vertices that watch their edges to it would be scanned again when it is reached.
    """
    here, there = edges.stop[vertex] - edges.start[vertex], edges.stop[other] - edges.start[other]
    return 4 * there < here or (other_label == UNREACHED and there <= 4 * here)


@hot
def _act(forest: BlossomForest, vertex: int, other: int) -> None:
    """Expand, shrink, grow or augment, as the labels at the two ends of an event require."""
    vertices, groups = forest.vertices, forest.groups
    if other != NONE and groups[vertices[vertex].group].label == UNREACHED:
        vertex, other = other, vertex
    here = groups[vertices[vertex].group]
    if here.label == ODD:
        expand(forest, vertex)
        return
    if other != NONE:
        there = groups[vertices[other].group]
        if there.label == EVEN and there.root == here.root:
            shrink(forest, vertex, other)
            return
        if there.label == UNREACHED and vertices[forest.nodes[there.node].base].mate != NONE:
            grow(forest, vertex, other)
            return
        augment(forest, other, vertex)
    augment(forest, vertex, other)


@kernel
def start_trees(forest: BlossomForest, parity: int) -> None:
    """Start a tree at each free vertex of a stale group, below the cap and of this parity."""
    vertices, status = forest.vertices, forest.status[0]
    for leader in range(len(vertices)):
        group = forest.groups[leader]
        if forest.stale[leader] and vertices[leader].group == leader and group.label == UNREACHED:
            root = forest.nodes[group.node].base
            dual = vertices[root].dual + group.offset
            if vertices[root].mate == NONE and dual < status.cap and dual & 1 == parity:
                group.root, group.earlier, group.later = root, leader, leader
                status.trees += 1
                set_label(forest, leader, as_int64(EVEN))


@kernel
def flush_duals(forest: BlossomForest) -> None:
    """Bring every stored mate and dual up to date. The search may go on afterwards.

    Takes time in the vertices of the stale groups.
    """
    vertices, nodes, clock = forest.vertices, forest.nodes, forest.status[0].clock
    for leader in range(len(vertices)):
        if forest.stale[leader] and vertices[leader].group == leader:
            group = forest.groups[leader]
            regroup(vertices, nodes[group.node], leader, dual_offset(group, clock))
            nodes[group.node].dual += dual_offset(group, clock)
            group.offset = -group.label * clock
            match_inside(vertices, nodes, forest.scratch, group.node)
