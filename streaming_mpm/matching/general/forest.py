"""The state of a search, and the edges that it may use.

A *node* is a vertex (numbered 0 … n − 1) or a blossom (n and up). A *group* is the vertices of one
outermost node. It is named after that node's `leader`, so when blossoms merge or split, the
vertices of the largest need no update. All duals move with one clock, so a dual change takes O(1).
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.general.units import TIE_EPSILON, Scale, in_units
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints

Records = NDArray[Any]

EVEN, UNREACHED, ODD = 1, 0, -1
"""A group's label: its depth in an alternating tree, and the rate at which its duals move."""
NEVER = 2**63 - 1
"""The time of an event that will not happen."""

as_int64 = cast(Callable[[int], int], np.int64)
"""Wraps a constant argument: a bare one would compile a copy of the callee for its value."""


def _record(*fields: str) -> np.dtype[Any]:
    return np.dtype([(field, np.int64) for field in fields])


VERTEX = _record(
    "dual",  # less its group's `dual_offset`
    "group",
    "mate",  # NONE if free; during a search, right only for the base of a group
    "following",  # the next vertex of the nodes that hold it
    "slot",  # its place in the heap, or NONE
    "queued",  # 1 while it is in the queue
)
NODE = _record(
    "parent",  # the blossom right around it, or NONE
    "child",  # any one child of a blossom; NONE for a vertex and for an unused number
    "after",  # the next child in the parent's odd cycle; or the next unused number
    "exit",  # the tight edge to that child: its end in this node …
    "entry",  # … and its end in `after`
    "dual",  # of a blossom; while outermost, less its group's `dual_offset`
    "base",  # the one vertex that is not matched within it; kept only while outermost
    "size",  # how many vertices it holds: `head`, and so on by `following` …
    "head",
    "tail",  # … to this one
    "leader",  # a vertex leads itself; a blossom has the leader of its largest child
)
GROUP = _record(
    "label",
    "offset",  # its `dual_offset` when the clock is 0
    "node",
    "root",  # the free vertex that its tree grew from, unless UNREACHED
    "inner",  # of an ODD group, the edge to its parent in the tree: its own end …
    "outer",  # … and the parent's
    "earlier",  # the groups of one tree form a circular list, in no particular order
    "later",
    "seen",  # the last `stamp` at which a climb to the root passed here
)
STATUS = _record(
    "clock",
    "cap",  # an EVEN vertex whose dual gets here is left free; NEVER while the cap itself rises
    "trees",
    "numbers",  # no node has this number or a higher one
    "unused",  # the first unused blossom number below that, or NONE
    "stamp",
    "heap_size",
    "queue_start",
    "queue_size",
)
EVENT = _record("time", "vertex")


class BlossomForest(NamedTuple):
    """The matching, the duals, the blossoms and the alternating trees.

    Between searches the forest is *flushed*: every `dual_offset` is 0 and every `mate` is up to
    date.
    """

    vertices: Records
    nodes: Records
    groups: Records
    """Indexed by leader. The other entries mean nothing."""
    status: Records
    """A single STATUS record."""
    heap: Records
    queue: Ints
    scratch: Ints
    """Work space with an entry for every node. It holds nothing between events."""
    raised: Flags
    """Set for each vertex whose dual may have risen, so that its edges may have lost slack."""
    stale: Flags
    """Set for each leader whose group may have changed since the forest was last nested."""


class Adjacency(NamedTuple):
    """Vertex v's edges lead to `ends[start[v]:stop[v]]`. `edge_units` says what each costs."""

    start: Ints
    stop: Ints
    ends: Ints
    costs: Floats
    previous_mate: Ints
    """Each vertex's mate in the previous matching, or NONE."""
    penalty: float
    """The amount that is still to be taken off the `costs` of previous pairs."""
    scale: Scale


@inlined
def edge_units(edges: Adjacency, cost: float, is_previous: bool) -> Any:
    """Return an edge's discounted cost, as an even number of units."""
    return in_units(cost - edges.penalty * is_previous, edges.scale) - TIE_EPSILON * is_previous


def new_forest(count: int) -> BlossomForest:
    """Return a forest of `count` free vertices with dual 0, and no blossom."""
    room = count + count // 2 + 1
    vertices = np.zeros(count, VERTEX)
    vertices["mate"] = NONE
    nodes = np.full(room * NODE.itemsize // 8, NONE).view(NODE)
    groups, status, heap = np.zeros(count, GROUP), np.zeros(1, STATUS), np.empty(count, EVENT)
    queue, scratch = np.empty(count, np.int64), np.empty(room, np.int64)
    status["numbers"] = count
    raised, stale = np.zeros(count, np.bool_), np.ones(count, np.bool_)
    return BlossomForest(vertices, nodes, groups, status, heap, queue, scratch, raised, stale)


@hot
def dual_offset(group: Any, clock: int) -> Any:
    """Return what to add to the stored duals of a group's vertices and outermost blossom."""
    return group.offset + group.label * clock


@hot
def relabel(group: Any, label: int, clock: int) -> None:
    """Change the rate at which a group's duals move, keeping their present values."""
    group.offset += (group.label - label) * clock
    group.label = label
