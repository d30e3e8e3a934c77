"""Scan a node's row to find its next event."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.primal_dual.heap import try_push
from streaming_mpm.matching.primal_dual.iterate import cap_of
from streaming_mpm.matching.sparse.forest import (
    BUDGET,
    ENDED,
    IN_TREE,
    LEAVE,
    ForestHalf,
    SearchForest,
    schedule,
    wait_for,
)
from streaming_mpm.matching.sparse.view import edge_key


@inlined
def scan(forest: SearchForest, half: ForestHalf, number: int) -> None:
    """Schedule the row's cheapest column outside the trees, or leaving the row unmatched."""
    view, node = half.graph, forest.nodes[number]
    row, base = node["row"], node["joined"] - node["dual"]
    previous_col, start, stop = view.previous_mates[row], view.rows.start[row], view.rows.stop[row]
    best, least, second, in_trees = LEAVE, cap_of(view.current, row), np.inf, 0
    for at in range(np.uint64(start), np.uint64(stop)):
        key = edge_key(view, at, previous_col)
        best, in_trees = view.rows.cols[at] if key < least else best, in_trees + (key == np.inf)
        least, second = min(least, key), min(second, max(least, key))
    forest.counts[BUDGET] -= stop - start + 1
    node["later"], node["seen"] = base + second, 0.0 if best == LEAVE else view.current.v[best]
    schedule(forest, half, number, base + least, best)
    if in_trees > (node["parent"] != 0):
        _watch_trees(forest, half, number)


@hot
def _watch_trees(forest: SearchForest, half: ForestHalf, number: int) -> None:
    """Watch the row's edges that lead into other trees.

    An edge into the other half is a meeting. An edge into another tree of this half keeps its slack
    until that tree ends, so the node waits for that. It need not wait if the edge cannot be tight
    before `later`, when the row is scanned again anyway.
    """
    view, node = half.graph, forest.nodes[number]
    row, base = node["row"], node["joined"] - node["dual"]
    for at in range(np.uint64(view.rows.start[row]), np.uint64(view.rows.stop[row])):
        col = view.rows.cols[at]
        if view.current.v[col] != IN_TREE:
            continue
        cost = view.rows.costs[at] - (view.discount if col == view.previous_mates[row] else 0.0)
        other = forest.nodes[half.col_nodes[col]]
        if other["half"] == half.number:
            if other["root"] != node["root"] and base + (cost - other["price"]) < node["later"]:
                wait_for(forest, number, other["root"])
        elif other["half"] != ENDED:
            time = base + (cost - other["dual"]) + other["joined"]
            if time < np.inf and not try_push(forest.meetings, time, number, half.col_nodes[col]):
                forest.counts[BUDGET] = 0
