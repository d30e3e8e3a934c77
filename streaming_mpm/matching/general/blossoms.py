"""Shrink an odd cycle of groups into a blossom, expand one again, and match what is inside."""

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
    dual_offset,
    relabel,
)
from streaming_mpm.matching.general.trees import edge_to_parent, join, leave, set_label
from streaming_mpm.model.arrays import NONE, Ints


@hot
def shrink(forest: BlossomForest, one: int, other: int) -> None:
    """Make an EVEN blossom of the cycle that a tight edge closes within one tree.

    Takes time in the vertices of its ODD children, and of all children but the largest.
    """
    vertices, nodes, groups, status = forest.vertices, forest.nodes, forest.groups, forest.status[0]
    fork = _fork(vertices, nodes, groups, status, one, other)
    _close_cycle(vertices, nodes, groups, fork, one, other)
    number, first = _new_number(nodes, status), groups[fork].node
    blossom = nodes[number]
    blossom.parent, blossom.child, blossom.base = NONE, first, nodes[first].base
    blossom.head, blossom.tail, blossom.size = nodes[first].head, NONE, 0
    blossom.leader = _largest_leader(nodes, first)
    group = groups[blossom.leader]
    blossom.dual = -dual_offset(group, status.clock)
    child = first
    while nodes[child].parent == NONE:
        node = nodes[child]
        if groups[node.leader].label == ODD:
            enqueue(vertices, forest.queue, status, node.head, node.size)
        _absorb(vertices, groups, blossom, node, status.clock)
        node.parent, child = number, node.after
    group.node = number
    relabel(group, as_int64(EVEN), status.clock)


@hot
def _new_number(nodes: Records, status: Any) -> Any:
    number = status.unused
    if number == NONE:
        status.numbers += 1
        return status.numbers - 1
    status.unused = nodes[number].after
    return number


@hot
def _fork(
    vertices: Records, nodes: Records, groups: Records, status: Any, one: int, other: int
) -> Any:
    """Return the group where the paths from two vertices to their root meet.

    The two paths are climbed by turns, so the time does not depend on the depth of the tree.
    """
    status.stamp += 1
    while True:
        if one != NONE:
            group = groups[vertices[one].group]
            if group.seen == status.stamp:
                return vertices[one].group
            group.seen = status.stamp
            one = edge_to_parent(vertices, nodes, group)[1]
        one, other = other, one


@hot
def _close_cycle(
    vertices: Records, nodes: Records, groups: Records, fork: int, one: int, other: int
) -> None:
    """Link the nodes down from `fork` to `one`, across to `other`, and up to `fork` again."""
    _link(vertices, nodes, groups, one, other)
    while vertices[one].group != fork:
        below, one = edge_to_parent(vertices, nodes, groups[vertices[one].group])
        _link(vertices, nodes, groups, one, below)
    while vertices[other].group != fork:
        below, other = edge_to_parent(vertices, nodes, groups[vertices[other].group])
        _link(vertices, nodes, groups, below, other)


@hot
def _link(vertices: Records, nodes: Records, groups: Records, here: int, there: int) -> None:
    node = nodes[groups[vertices[here].group].node]
    node.after, node.exit, node.entry = groups[vertices[there].group].node, here, there


@hot
def _largest_leader(nodes: Records, first: int) -> Any:
    """Return the leader of the largest node in the cycle through `first`."""
    largest, child = first, nodes[first].after
    while child != first:
        if nodes[child].size > nodes[largest].size:
            largest = child
        child = nodes[child].after
    return nodes[largest].leader


@hot
def _absorb(vertices: Records, groups: Records, blossom: Any, child: Any, clock: int) -> None:
    """Add a child's vertices to the blossom's list and group, and freeze the child's own dual."""
    offset = dual_offset(groups[child.leader], clock)
    child.dual += offset
    if blossom.tail != NONE:
        vertices[blossom.tail].following = child.head
    blossom.tail, blossom.size = child.tail, blossom.size + child.size
    if child.leader != blossom.leader:
        leave(groups, child.leader)
        shift = offset - dual_offset(groups[blossom.leader], clock)
        regroup(vertices, child, blossom.leader, shift)


@hot
def regroup(vertices: Records, node: Any, leader: int, shift: int) -> None:
    """Put a node's vertices in a group, and add `shift` to their duals."""
    vertex = vertices[node.head]
    for _ in range(node.size):
        vertex.group = leader
        vertex.dual += shift
        vertex = vertices[vertex.following]


@hot
def expand(forest: BlossomForest, leader: int) -> None:
    """Replace an ODD blossom whose dual is 0 by its children.

    The tree keeps the way round the cycle, from where it enters to the base, that has an even
    number of edges. The children on the other way leave the tree in matched pairs.
    """
    vertices, nodes, groups, status = forest.vertices, forest.nodes, forest.groups, forest.status[0]
    number, inner, outer = groups[leader].node, groups[leader].inner, groups[leader].outer
    base = nodes[number].base
    leave(groups, leader)
    _release(vertices, nodes, groups, nodes[number], status.clock)
    nodes[number].child, nodes[number].after, status.unused = NONE, status.unused, number
    entered, first = groups[vertices[inner].group].node, groups[vertices[base].group].node
    nodes[first].base = base
    pair_cycle(vertices, nodes, first)
    length, entry = _list_cycle(nodes, forest.scratch, first, entered)
    _label_cycle(forest, length, entry, inner, outer)


@hot
def _list_cycle(nodes: Records, cycle: Ints, first: int, sought: int) -> tuple[int, int]:
    """Write a cycle out, with `first` at both ends. Return its length and `sought`'s place."""
    cycle[0], cycle[1] = first, nodes[first].after
    length, place = 1, 0
    while cycle[length] != first:
        if cycle[length] == sought:
            place = length
        cycle[length + 1] = nodes[cycle[length]].after
        length += 1
    return length, place


@hot
def _label_cycle(forest: BlossomForest, length: int, entry: int, inner: int, outer: int) -> None:
    """Label the cycle in `scratch`, which the tree enters at place `entry` by the given edge."""
    nodes, groups, cycle = forest.nodes, forest.groups, forest.scratch
    forwards = entry % 2
    for place in range(forwards, length + forwards):
        child = nodes[cycle[place]]
        steps = place - entry if forwards else entry - place
        label = UNREACHED if steps < 0 else EVEN if steps % 2 else ODD
        group = groups[child.leader]
        if steps == 0:
            group.inner, group.outer = inner, outer
        elif forwards:
            group.inner, group.outer = nodes[cycle[place - 1]].entry, nodes[cycle[place - 1]].exit
        else:
            group.inner, group.outer = child.exit, child.entry
        if label != UNREACHED:
            join(groups, child.leader, forest.vertices[outer].group)
        set_label(forest, child.leader, label)


@hot
def _release(vertices: Records, nodes: Records, groups: Records, blossom: Any, clock: int) -> None:
    """Give each child a group of its own, with the blossom's label."""
    whole, child = groups[blossom.leader], blossom.child
    while nodes[child].parent != NONE:
        node = nodes[child]
        group = groups[node.leader]
        group.label, group.offset, group.node = whole.label, whole.offset, child
        node.dual -= dual_offset(whole, clock)
        if node.leader != blossom.leader:
            regroup(vertices, node, node.leader, as_int64(0))
        node.parent, child = NONE, node.after


@hot
def pair_cycle(vertices: Records, nodes: Records, first: int) -> None:
    """Match the other children of a cycle in pairs, given that `first` holds the base."""
    child = nodes[first].after
    while child != first:
        node = nodes[child]
        partner = nodes[node.after]
        node.base, partner.base = node.exit, node.entry
        vertices[node.exit].mate, vertices[node.entry].mate = node.entry, node.exit
        child = partner.after


@hot
def match_inside(vertices: Records, nodes: Records, stack: Ints, outermost: int) -> None:
    """Set the mate of every vertex in a node but its base. Takes time in its size."""
    stack[0], depth = outermost, 1
    while depth:
        depth -= 1
        top = stack[depth]
        holder = nodes[top].base
        while holder != top:
            pair_cycle(vertices, nodes, holder)
            sibling = nodes[holder].after
            while sibling != holder:
                stack[depth], depth = sibling, depth + 1
                sibling = nodes[sibling].after
            holder = nodes[holder].parent
