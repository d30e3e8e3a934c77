"""Search trees from all unsettled rows and all unsettled columns at once.

Each half, the rows' and the mirrored one, has a clock. While it runs, the duals of the rows in that
half's trees rise with it and those of their columns fall. An edge that becomes tight either adds a
pair to a tree or completes a path; then only the trees on that path end, and the others grow on.
In a well-connected graph k paths so take about 4√(kn) steps, where one search each takes n ln k.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.sparse.events import Events, schedule
from streaming_mpm.matching.sparse.view import View
from streaming_mpm.model.arrays import NONE, Floats, Ints

NODE = np.dtype(
    [
        ("joined", np.float64),  # the clock then
        ("dual", np.float64),  # the row's, then
        ("price", np.float64),  # its column's, then
        ("time", np.float64),  # of its one event that counts
        ("later", np.float64),  # none of its other edges becomes tight earlier
        ("seen", np.float64),  # the price of `target` when that was chosen
        ("target", np.int32),  # a column, LEAVE, or NONE to look again
        ("row", np.int32),
        ("half", np.int32),  # ENDED once its tree has
        ("parent", np.int32),
        ("root", np.int32),
        ("next", np.int32),  # in its tree
        ("waiting", np.int32),  # of a root: the first entry in `waits`
    ],
    align=True,
)
"""A row in a tree, with its column. Node 0 stands for none."""
LEAVE, ENDED = -2, 2
HELD = -np.inf
"""In place of the dual of a vertex in a tree, so that one look at a price tells both."""
NODES, WAITS, TREES, STEPS, BUDGET = 0, 1, 2, 4, 6
"""Into `counts`; TREES and STEPS are by half. BUDGET is the edges that may still be read, and is
used up at once when some array is full."""


class Half(NamedTuple):
    number: int
    graph: View
    row_nodes: NDArray[np.int32]
    col_nodes: NDArray[np.int32]
    events: Events
    """By this half's clock. Each names a node, and the row that it is likely to reach."""


class Forest(NamedTuple):
    nodes: Any
    waits: NDArray[np.int32]
    """Linked lists, as (node, next entry), of the nodes that a tree of their own half holds up."""
    meetings: Events
    """Edges between the halves, by the sum of the clocks."""
    clocks: Floats
    counts: Ints


@hot
def add_node(forest: Forest, half: Half, row: int, parent: int) -> int:
    """The caller makes sure of room."""
    side, number = half.graph.side, int(forest.counts[NODES])
    forest.counts[NODES] += 1
    node, col = forest.nodes[number], side.mate[row]
    node["row"], node["half"], node["parent"] = row, half.number, parent
    node["joined"], node["dual"] = forest.clocks[half.number], side.u[row]
    side.u[row], half.row_nodes[row] = HELD, number
    if parent:
        root = forest.nodes[parent]["root"]
        node["root"], node["next"] = root, forest.nodes[root]["next"]
        forest.nodes[root]["next"] = half.col_nodes[col] = number
        node["price"], side.v[col] = side.v[col], HELD
    else:
        node["root"], node["next"], node["waiting"] = number, 0, 0
        forest.counts[TREES + half.number] += 1
    return number


@inlined
def plan(forest: Forest, half: Half, number: int, time: float, target: int) -> None:
    """Set a node's next event."""
    forest.nodes[number]["time"], forest.nodes[number]["target"] = time, target
    row = max(half.graph.side.owner[max(target, 0)], 0)
    prefetch(half.graph.rows.start, row)
    prefetch(half.graph.rows.stop, row)
    if time < np.inf and not schedule(half.events, time, number, row):
        forest.counts[BUDGET] = 0


@inlined
def wait_for(forest: Forest, number: int, root: int) -> None:
    entry = forest.counts[WAITS]
    if entry == len(forest.waits):
        forest.counts[BUDGET] = 0
        return
    forest.waits[entry, 0], forest.waits[entry, 1] = number, forest.nodes[root]["waiting"]
    forest.nodes[root]["waiting"], forest.counts[WAITS] = entry, entry + 1


@hot
def end_tree(forest: Forest, half: Half, root: int) -> None:
    """Write its duals back, and wake the nodes that it held up."""
    side, clock, number = half.graph.side, forest.clocks[half.number], root
    forest.counts[TREES + half.number] -= 1
    while number:
        node = forest.nodes[number]
        rise = clock - node["joined"]
        side.u[node["row"]], node["half"] = node["dual"] + rise, ENDED
        if number != root:
            side.v[side.mate[node["row"]]] = node["price"] - rise
        number = node["next"]
    entry = forest.nodes[root]["waiting"]
    while entry:
        number, entry = forest.waits[entry, 0], forest.waits[entry, 1]
        if forest.nodes[number]["half"] != ENDED:
            plan(forest, half, number, clock, NONE)


@hot
def complete(forest: Forest, half: Half, number: int, col: int) -> None:
    """Pass the columns along the path from the root, which leaves the node's row to take `col`.

    Its tree must have ended. With NONE the row stays unmatched.
    """
    side = half.graph.side
    while number:
        row = forest.nodes[number]["row"]
        if col != NONE:
            side.owner[col] = row
        col, side.mate[row] = side.mate[row], col
        number = forest.nodes[number]["parent"]
