"""A list of edges with its matching, as seen from the rows or from the columns."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.compiled import inlined
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows
from streaming_mpm.model.arrays import Ints

_LINE, _MOST_FETCHED = 8, 32
"""In edges."""
_AHEAD = 6


class View(NamedTuple):
    rows: Rows
    side: Side
    favoured: Ints
    """Each row's previous column, or NONE."""
    reward: float
    """Comes off the cost of that pair."""


@inlined
def edge_key(view: View, at: int, favoured: int) -> float:
    """An edge's discounted cost less its column's price."""
    col = view.rows.cols[at]
    cost = view.rows.costs[at] - view.reward * (col == favoured)  # a choice would be a branch
    return float(cost - view.side.v[np.uint64(col)])


@inlined
def fetch_row(view: View, row: int) -> None:
    """Large graphs wait on memory, so rows are asked for early: first with this…"""
    prefetch(view.rows.start, row)
    prefetch(view.rows.stop, row)
    prefetch(view.favoured, row)
    prefetch(view.side.u, row)
    prefetch(view.side.mate, row)


@inlined
def fetch_edges(view: View, row: int) -> None:
    """…and, once that has arrived, with this."""
    start, last = view.rows.start[row], view.rows.stop[row] - 1
    for offset in range(0, _MOST_FETCHED, _LINE):
        prefetch(view.rows.cols, min(start + offset, last))
        prefetch(view.rows.costs, min(start + offset, last))


@inlined
def fetch_ahead(view: View, queue: Ints, k: int, count: int) -> None:
    """For a pass over the first `count` rows of `queue`, which has got to the k-th."""
    fetch_row(view, queue[min(k + 2 * _AHEAD, count - 1)])
    fetch_edges(view, queue[min(k + _AHEAD, count - 1)])
