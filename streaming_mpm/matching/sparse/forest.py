"""Search trees that grow from all the roots among the rows and among the columns at once.

The rows' trees are one half of the forest and the columns' trees the other, and each half has a
clock. While it runs, the duals of the rows in that half's trees rise with it and those of their
columns fall. An edge that becomes tight either adds a pair to a tree or completes a path. Then only
the trees on that path end, and the others grow on. In a well-connected graph, k paths take about
4√(kn) steps in this way, where one search for each takes n ln k.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.primal_dual.heap import Heap, try_push
from streaming_mpm.matching.sparse.view import EdgeView
from streaming_mpm.model.arrays import NONE, Floats, Ints

NODE = np.dtype(
    [
        ("joined", np.float64),  # The half's clock when the node joined its tree.
        ("dual", np.float64),  # The row's dual at that time.
        ("price", np.float64),  # The price of the row's column at that time.
        ("time", np.float64),  # The time of its valid event. Events at other times are outdated.
        ("later", np.float64),  # None of its other edges becomes tight before this time.
        ("seen", np.float64),  # The price that `target` had when it was chosen.
        ("target", np.int32),  # The event's column, or LEAVE, or NONE to scan the row again.
        ("row", np.int32),
        ("half", np.int32),  # 0 or 1, or ENDED once its tree has ended.
        ("parent", np.int32),
        ("root", np.int32),
        ("next", np.int32),  # The next node in the list of its tree's nodes.
        ("waiting", np.int32),  # For a root, the first entry of its list in `waits`.
    ],
    align=True,
)
"""A node is a row in a tree, with its column. Node 0 stands for no node."""
LEAVE, ENDED = -2, 2
"""The target LEAVE means that the row reaches its dual cap and is left unmatched."""
IN_TREE = -np.inf
"""This replaces the dual of a vertex while it is in a tree, so that reading a price also tells
whether the column is in one. The true dual follows from the node and the clock.
"""
NODES, WAITS, TREES, STEPS, BUDGET = 0, 1, 2, 4, 6
"""Indices into `counts`. NODES and WAITS count the entries in use. TREES and STEPS have a counter
for each half. BUDGET is how many edges may still be read, and is set to 0 when some array is full.
"""


class ForestHalf(NamedTuple):
    """The rows' trees (number 0), or the columns' trees on the transposed graph (number 1)."""

    number: int
    graph: EdgeView
    row_nodes: NDArray[np.int32]
    col_nodes: NDArray[np.int32]
    """The latest node of each row and of each column, or 0."""
    events: Heap
    """Events by this half's clock. Each names a node, and the row that it is likely to reach."""


class SearchForest(NamedTuple):
    nodes: Any
    waits: NDArray[np.int32]
    """For each root, a linked list of (node, next entry). It holds the nodes of other trees in the
    same half that have an edge into this tree, and must scan their rows again when it ends.
    """
    meetings: Heap
    """The edges between the halves, as pairs of nodes, by the sum of the clocks that makes them
    tight.
    """
    clocks: Floats
    counts: Ints


@hot
def add_node(forest: SearchForest, half: ForestHalf, row: int, parent: int) -> int:
    """Add a row to the tree of `parent`, or as a root if that is 0. `nodes` must have room."""
    current, number = half.graph.current, int(forest.counts[NODES])
    forest.counts[NODES] += 1
    node, col = forest.nodes[number], current.mate[row]
    node["row"], node["half"], node["parent"] = row, half.number, parent
    node["joined"], node["dual"] = forest.clocks[half.number], current.u[row]
    current.u[row], half.row_nodes[row] = IN_TREE, number
    if parent:
        root = forest.nodes[parent]["root"]
        node["root"], node["next"] = root, forest.nodes[root]["next"]
        forest.nodes[root]["next"] = half.col_nodes[col] = number
        node["price"], current.v[col] = current.v[col], IN_TREE
    else:
        node["root"], node["next"], node["waiting"] = number, 0, 0
        forest.counts[TREES + half.number] += 1
    return number


@inlined
def schedule(forest: SearchForest, half: ForestHalf, number: int, time: float, target: int) -> None:
    """Set a node's next event."""
    forest.nodes[number]["time"], forest.nodes[number]["target"] = time, target
    row = max(half.graph.current.owner[max(target, 0)], 0)
    prefetch(half.graph.rows.start, row)
    prefetch(half.graph.rows.stop, row)
    if time < np.inf and not try_push(half.events, time, number, row):
        forest.counts[BUDGET] = 0


@inlined
def wait_for(forest: SearchForest, number: int, root: int) -> None:
    """Have the node scan its row again when the tree of `root` ends."""
    entry = forest.counts[WAITS]
    if entry == len(forest.waits):
        forest.counts[BUDGET] = 0
        return
    forest.waits[entry, 0], forest.waits[entry, 1] = number, forest.nodes[root]["waiting"]
    forest.nodes[root]["waiting"], forest.counts[WAITS] = entry, entry + 1


@hot
def end_tree(forest: SearchForest, half: ForestHalf, root: int) -> None:
    """Write the tree's duals back, and wake the nodes that were waiting for it."""
    current, clock, number = half.graph.current, forest.clocks[half.number], root
    forest.counts[TREES + half.number] -= 1
    while number:
        node = forest.nodes[number]
        rise = clock - node["joined"]
        current.u[node["row"]], node["half"] = node["dual"] + rise, ENDED
        if number != root:
            current.v[current.mate[node["row"]]] = node["price"] - rise
        number = node["next"]
    entry = forest.nodes[root]["waiting"]
    while entry:
        number, entry = forest.waits[entry, 0], forest.waits[entry, 1]
        if forest.nodes[number]["half"] != ENDED:
            schedule(forest, half, number, clock, NONE)


@hot
def flip_path(forest: SearchForest, half: ForestHalf, number: int, col: int) -> None:
    """Flip the pairs on the path from the root, so that the node's row takes `col`.

    The node's tree must have ended. If `col` is NONE, the row is left unmatched.
    """
    current = half.graph.current
    while number:
        row = forest.nodes[number]["row"]
        if col != NONE:
            current.owner[col] = row
        col, current.mate[row] = current.mate[row], col
        number = forest.nodes[number]["parent"]
