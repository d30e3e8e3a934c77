"""Alternating trees: one grows from each free vertex, and lasts until its root is matched."""

from typing import Any

from streaming_mpm.matching.compiled import hot
from streaming_mpm.matching.general.event_queue import enqueue
from streaming_mpm.matching.general.forest import (
    EVEN,
    ODD,
    UNREACHED,
    BlossomForest,
    Records,
    as_int64,
    relabel,
)
from streaming_mpm.model.arrays import NONE


@hot
def join(groups: Records, new: int, member: int) -> None:
    """Put the group `new` in the tree of `member`."""
    later = groups[member].later
    groups[new].root, groups[new].earlier, groups[new].later = groups[member].root, member, later
    groups[member].later = groups[later].earlier = new


@hot
def leave(groups: Records, member: int) -> None:
    """Take a group out of its tree's list."""
    earlier, later = groups[member].earlier, groups[member].later
    groups[earlier].later, groups[later].earlier = later, earlier


@hot
def set_label(forest: BlossomForest, leader: int, label: int) -> None:
    """Relabel a group, and queue those of its vertices that now have a new event to watch."""
    group, status = forest.groups[leader], forest.status[0]
    node, forest.stale[leader] = forest.nodes[group.node], True
    if label > group.label:
        enqueue(forest.vertices, forest.queue, status, node.head, node.size)
    elif label == ODD and node.size > 1:
        enqueue(forest.vertices, forest.queue, status, leader, as_int64(1))
    relabel(group, label, status.clock)


@hot
def edge_to_parent(vertices: Records, nodes: Records, group: Any) -> tuple[int, int]:
    """Return the group's own end of its edge upwards, and the parent's (NONE at a root)."""
    if group.label == ODD:
        return group.inner, group.outer
    base = nodes[group.node].base
    return base, vertices[base].mate


@hot
def grow(forest: BlossomForest, outer: int, inner: int) -> None:
    """Hang the matched group of `inner`, and its partner, below the EVEN vertex `outer`."""
    vertices, groups = forest.vertices, forest.groups
    odd = vertices[inner].group
    even = vertices[vertices[forest.nodes[groups[odd].node].base].mate].group
    groups[odd].inner, groups[odd].outer = inner, outer
    for leader, label in ((odd, ODD), (even, EVEN)):
        join(groups, leader, vertices[outer].group)
        set_label(forest, leader, label)


@hot
def augment(forest: BlossomForest, vertex: int, mate: int) -> None:
    """Match `vertex` to `mate`, or to NONE, by flipping its path to the root; drop the tree.

    Takes time in the groups on the path. The mates inside them are left to `blossoms.pair_cycle`.
    """
    vertices, nodes, groups = forest.vertices, forest.nodes, forest.groups
    leader = vertices[vertex].group
    forest.stale[leader] = True
    while True:
        even = nodes[groups[vertices[vertex].group].node]
        above = vertices[even.base].mate
        even.base, vertices[vertex].mate = vertex, mate
        if above == NONE:
            break
        odd = groups[vertices[above].group]
        vertex, mate = odd.outer, odd.inner
        nodes[odd.node].base, vertices[mate].mate = mate, vertex
    if groups[leader].label == EVEN:
        forest.status[0].trees -= 1
    while groups[leader].label != UNREACHED:
        set_label(forest, leader, as_int64(UNREACHED))
        leader = groups[leader].later
