"""Find when a node's row next has something to do."""

import numpy as np

from streaming_mpm.matching.bipartite.side import ceiling_of
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.sparse.events import schedule
from streaming_mpm.matching.sparse.forest import (
    BUDGET,
    ENDED,
    HELD,
    LEAVE,
    Forest,
    Half,
    plan,
    wait_for,
)
from streaming_mpm.matching.sparse.view import edge_key


@inlined
def scan(forest: Forest, half: Half, number: int) -> None:
    """Plan for the row's cheapest column outside the trees, or for leaving it unmatched."""
    view, node = half.graph, forest.nodes[number]
    row, base = node["row"], node["joined"] - node["dual"]
    favoured, start, stop = view.favoured[row], view.rows.start[row], view.rows.stop[row]
    best, least, second, held = LEAVE, ceiling_of(view.side, row), np.inf, 0
    for at in range(np.uint64(start), np.uint64(stop)):
        key = edge_key(view, at, favoured)
        best, held = view.rows.cols[at] if key < least else best, held + (key == np.inf)
        least, second = min(least, key), min(second, max(least, key))
    forest.counts[BUDGET] -= stop - start + 1
    node["later"], node["seen"] = base + second, 0.0 if best == LEAVE else view.side.v[best]
    plan(forest, half, number, base + least, best)
    if held > (node["parent"] != 0):
        _note_trees(forest, half, number)


@hot
def _note_trees(forest: Forest, half: Half, number: int) -> None:
    """An edge into the other half is a meeting. One into another tree of this half keeps its slack
    until that tree ends, and a later scan is soon enough if it cannot be tight before `later`."""
    view, node = half.graph, forest.nodes[number]
    row, base = node["row"], node["joined"] - node["dual"]
    for at in range(np.uint64(view.rows.start[row]), np.uint64(view.rows.stop[row])):
        col = view.rows.cols[at]
        if view.side.v[col] != HELD:
            continue
        cost = view.rows.costs[at] - (view.reward if col == view.favoured[row] else 0.0)
        other = forest.nodes[half.col_nodes[col]]
        if other["half"] == half.number:
            if other["root"] != node["root"] and base + (cost - other["price"]) < node["later"]:
                wait_for(forest, number, other["root"])
        elif other["half"] != ENDED:
            time = base + (cost - other["dual"]) + other["joined"]
            if time < np.inf and not schedule(forest.meetings, time, number, half.col_nodes[col]):
                forest.counts[BUDGET] = 0
