"""Run the forest's clocks from event to event."""

import numpy as np

from streaming_mpm.matching.bipartite.side import ceiling_of
from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.sparse.events import new_events, next_time, take
from streaming_mpm.matching.sparse.forest import (
    BUDGET,
    ENDED,
    LEAVE,
    NODE,
    NODES,
    STEPS,
    TREES,
    Forest,
    Half,
    add_node,
    complete,
    end_tree,
    plan,
)
from streaming_mpm.matching.sparse.scan import scan
from streaming_mpm.matching.sparse.view import View, fetch_edges, fetch_row
from streaming_mpm.model.arrays import NONE, Ints

_READINGS = 16
"""A row is read again for each child, which on a few very long rows could take quadratic time. So
the forest stops once it has read this many times the edges of the graph."""


def grow_forest(
    views: tuple[View, View], roots: tuple[Ints, Ints], room: int, edges: int
) -> tuple[bool, list[int]]:
    """Settle the `roots` that can be settled, with `room` for more nodes than that.

    Returns whether it ran to its end, and how many roots are left in each half.
    """
    nodes = np.empty(room, NODE)
    nodes["half"][0] = ENDED
    counts = np.array([1, 1, 0, 0, 0, 0, _READINGS * (edges + room)])
    forest = Forest(nodes, np.empty((room, 2), np.int32), new_events(room), np.zeros(2), counts)
    rows, cols = (np.zeros(len(view.side.u), np.int32) for view in views)
    halves = (
        Half(0, views[0], rows, cols, new_events(room)),
        Half(1, views[1], cols, rows, new_events(room)),
    )
    left = _grow(forest, halves, roots)
    return bool(counts[BUDGET] > 0), list(left)


@kernel
def _grow(forest: Forest, halves: tuple[Half, Half], roots: tuple[Ints, Ints]) -> tuple[int, int]:
    """A kernel counts references to a half's arrays whenever it picks one, so it only calls on."""
    return _run(forest, halves, roots)


@inlined
def _run(forest: Forest, halves: tuple[Half, Half], roots: tuple[Ints, Ints]) -> tuple[int, int]:
    for turn in range(2):
        for row in roots[turn]:
            plan(forest, halves[turn], add_node(forest, halves[turn], row, 0), 0.0, NONE)
    planted, counts = forest.counts[NODES], forest.counts
    while counts[BUDGET] > 0 and counts[TREES] + counts[TREES + 1]:
        turn = _whose_turn(forest, halves)
        due, meeting = next_time(halves[turn].events), next_time(forest.meetings)
        if min(due, meeting) == np.inf:
            break
        if meeting - forest.clocks[1 - turn] <= due:
            _meet(forest, halves, turn)
        else:
            _step(forest, halves[turn])
            _fetch_next(forest, halves[turn])
    left = counts[TREES], counts[TREES + 1]
    for root in range(1, planted):
        if forest.nodes[root]["half"] != ENDED:
            end_tree(forest, halves[forest.nodes[root]["half"]], root)
    return left


@inlined
def _whose_turn(forest: Forest, halves: tuple[Half, Half]) -> int:
    """The half that has grown less, unless it has nothing to do."""
    ahead, behind = next_time(halves[0].events), next_time(halves[1].events)
    if max(ahead, behind) == np.inf:
        return int(ahead == np.inf)
    return int(forest.counts[STEPS + 1] < forest.counts[STEPS])


@inlined
def _step(forest: Forest, half: Half) -> None:
    """The half's next event. A clock moves only for one that is still true."""
    time, side = next_time(half.events), half.graph.side
    number, _ = take(half.events)
    node = forest.nodes[number]
    if node["half"] == ENDED or node["time"] != time:
        return
    col = node["target"]
    if col == LEAVE or (col != NONE and side.v[col] == node["seen"]):
        forest.clocks[half.number] = max(forest.clocks[half.number], time)
        if col == LEAVE or side.owner[col] == NONE:
            _finish(forest, half, number, col)
            return
        if forest.counts[NODES] == len(forest.nodes):
            forest.counts[BUDGET] = 0
            return
        plan(forest, half, number, node["later"], NONE)
        forest.counts[STEPS + half.number] += 1
        number = add_node(forest, half, side.owner[col], number)
    scan(forest, half, number)


@inlined
def _fetch_next(forest: Forest, half: Half) -> None:
    """The half's next step finds its memory ready, while the other half takes its turn."""
    if next_time(half.events) < np.inf:
        number, row = half.events[1]["node"], half.events[1]["other"]
        prefetch(forest.nodes, number)
        prefetch(half.row_nodes, row)
        fetch_row(half.graph, row)
        fetch_edges(half.graph, row)


@hot
def _finish(forest: Forest, half: Half, number: int, col: int) -> None:
    """The node's row takes a free column, or leaves."""
    node, side = forest.nodes[number], half.graph.side
    end_tree(forest, half, node["root"])
    complete(forest, half, number, max(col, NONE))
    if col == LEAVE:
        side.u[node["row"]] = ceiling_of(side, node["row"])


@hot
def _meet(forest: Forest, halves: tuple[Half, Half], turn: int) -> None:
    """Join two trees by their edge. If one has ended, the other's node must look again."""
    time, ends = next_time(forest.meetings), take(forest.meetings)
    nodes, clocks = forest.nodes, forest.clocks
    sides = nodes[ends[0]]["half"], nodes[ends[1]]["half"]
    if max(sides) == ENDED:
        for k in range(2):
            if sides[k] != ENDED:
                plan(forest, halves[sides[k]], ends[k], clocks[sides[k]], NONE)
        return
    clocks[turn] = max(clocks[turn], time - clocks[1 - turn])
    for k in range(2):
        end_tree(forest, halves[sides[k]], nodes[ends[k]]["root"])
    for k in range(2):
        complete(forest, halves[sides[k]], ends[k], NONE)
    for k in range(2):
        halves[sides[k]].graph.side.mate[nodes[ends[k]]["row"]] = nodes[ends[1 - k]]["row"]
