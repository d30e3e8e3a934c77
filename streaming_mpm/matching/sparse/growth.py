"""Run the forest's clocks from event to event."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.primal_dual.heap import least_key, new_heap, pop
from streaming_mpm.matching.primal_dual.iterate import cap_of
from streaming_mpm.matching.sparse.forest import (
    BUDGET,
    ENDED,
    LEAVE,
    NODE,
    NODES,
    STEPS,
    TREES,
    ForestHalf,
    SearchForest,
    add_node,
    end_tree,
    flip_path,
    schedule,
)
from streaming_mpm.matching.sparse.scan import scan
from streaming_mpm.matching.sparse.view import EdgeView, fetch_edges, fetch_row
from streaming_mpm.model.arrays import NONE, Ints

_MOST_READINGS = 16
"""A row is read again for each child, which on a few very long rows could take quadratic time. So
the forest stops once it has read this many times the edges of the graph."""
Halves = tuple[ForestHalf, ForestHalf]


def grow_forest(
    views: tuple[EdgeView, EdgeView], roots: tuple[Ints, Ints], room: int, edges: int
) -> tuple[bool, list[int]]:
    """Grow trees from the `roots` of both halves. `room`, the most nodes, must exceed their number.

    Returns whether the forest ended within its budget, and how many roots are left in each half.
    """
    nodes = np.empty(room, NODE)
    nodes["half"][0] = ENDED
    counts = np.array([1, 1, 0, 0, 0, 0, _MOST_READINGS * (edges + room)])
    forest = SearchForest(nodes, np.empty((room, 2), np.int32), new_heap(room), np.zeros(2), counts)
    rows, cols = (np.zeros(len(view.current.u), np.int32) for view in views)
    halves = (
        ForestHalf(0, views[0], rows, cols, new_heap(room)),
        ForestHalf(1, views[1], cols, rows, new_heap(room)),
    )
    left = _grow(forest, halves, roots)
    return bool(counts[BUDGET] > 0), list(left)


@kernel
def _grow(forest: SearchForest, halves: Halves, roots: tuple[Ints, Ints]) -> tuple[int, int]:
    """Only call `_run`, which picks a half at every step and so must not count references."""
    return _run(forest, halves, roots)


@inlined
def _run(forest: SearchForest, halves: Halves, roots: tuple[Ints, Ints]) -> tuple[int, int]:
    for turn in range(2):
        for row in roots[turn]:
            schedule(forest, halves[turn], add_node(forest, halves[turn], row, 0), 0.0, NONE)
    first_child, counts = forest.counts[NODES], forest.counts
    while counts[BUDGET] > 0 and counts[TREES] + counts[TREES + 1]:
        turn = _whose_turn(forest, halves)
        due, meeting = least_key(halves[turn].events), least_key(forest.meetings)
        if min(due, meeting) == np.inf:
            break
        if meeting - forest.clocks[1 - turn] <= due:
            _meet(forest, halves, turn)
        else:
            _step(forest, halves[turn])
            _fetch_next(forest, halves[turn])
    left = counts[TREES], counts[TREES + 1]
    for root in range(1, first_child):
        if forest.nodes[root]["half"] != ENDED:
            end_tree(forest, halves[forest.nodes[root]["half"]], root)
    return left


@inlined
def _whose_turn(forest: SearchForest, halves: Halves) -> int:
    """Return the half that has grown less, unless it has nothing to do."""
    for_rows, for_cols = least_key(halves[0].events), least_key(halves[1].events)
    if max(for_rows, for_cols) == np.inf:
        return int(for_rows == np.inf)
    return int(forest.counts[STEPS + 1] < forest.counts[STEPS])


@inlined
def _step(forest: SearchForest, half: ForestHalf) -> None:
    """Handle the half's next event. The clock moves only if the event is still valid."""
    time, current = least_key(half.events), half.graph.current
    number, _ = pop(half.events, None)
    node = forest.nodes[number]
    if node["half"] == ENDED or node["time"] != time:
        return
    col = node["target"]
    if col == LEAVE or (col != NONE and current.v[col] == node["seen"]):
        forest.clocks[half.number] = max(forest.clocks[half.number], time)
        if col == LEAVE or current.owner[col] == NONE:
            _finish(forest, half, number, col)
            return
        if forest.counts[NODES] == len(forest.nodes):
            forest.counts[BUDGET] = 0
            return
        schedule(forest, half, number, node["later"], NONE)
        forest.counts[STEPS + half.number] += 1
        number = add_node(forest, half, current.owner[col], number)
    scan(forest, half, number)


@inlined
def _fetch_next(forest: SearchForest, half: ForestHalf) -> None:
    """Prefetch what the half's next step will read, while the other half takes its turn."""
    if least_key(half.events) < np.inf:
        number, row = half.events[1]["item"], half.events[1]["extra"]
        prefetch(forest.nodes, number)
        prefetch(half.row_nodes, row)
        fetch_row(half.graph, row)
        fetch_edges(half.graph, row)


@hot
def _finish(forest: SearchForest, half: ForestHalf, number: int, col: int) -> None:
    """End the node's tree with a path on which its row takes the free column `col`, or leaves."""
    node, current = forest.nodes[number], half.graph.current
    end_tree(forest, half, node["root"])
    flip_path(forest, half, number, max(col, NONE))
    if col == LEAVE:
        current.u[node["row"]] = cap_of(current, node["row"])


@hot
def _meet(forest: SearchForest, halves: Halves, turn: int) -> None:
    """Augment along the next edge between the halves.

    If one of its trees has already ended, the node at the other end scans its row again instead.
    """
    time, ends = least_key(forest.meetings), pop(forest.meetings, None)
    nodes, clocks = forest.nodes, forest.clocks
    turns = nodes[ends[0]]["half"], nodes[ends[1]]["half"]
    if max(turns) == ENDED:
        for k in range(2):
            if turns[k] != ENDED:
                schedule(forest, halves[turns[k]], ends[k], clocks[turns[k]], NONE)
        return
    clocks[turn] = max(clocks[turn], time - clocks[1 - turn])
    for k in range(2):
        end_tree(forest, halves[turns[k]], nodes[ends[k]]["root"])
    for k in range(2):
        flip_path(forest, halves[turns[k]], ends[k], NONE)
    for k in range(2):
        halves[turns[k]].graph.current.mate[nodes[ends[k]]["row"]] = nodes[ends[1 - k]]["row"]
