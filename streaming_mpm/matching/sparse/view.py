"""A list of edges with its matching, as seen from the rows or from the columns."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import inlined
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.model.arrays import Ints

_LINE, _MOST_FETCHED = 8, 32
"""The edges in one cache line, and the most edges of one row that are prefetched."""
_AHEAD = 6
"""How many rows ahead a pass prefetches. Too few leave it waiting on memory, and too many let the
data be evicted before it is used.
"""


class EdgeView(NamedTuple):
    rows: Rows
    current: PrimalDual
    previous_mates: Ints
    """Each row's previous column, or NONE."""
    discount: float
    """The amount that comes off the cost of each previous pair."""


@inlined
def edge_key(view: EdgeView, at: int, previous_col: int) -> float:
    """Return an edge's discounted cost less its column's price."""
    col = view.rows.cols[at]
    # Multiplying by the test avoids a branch that the processor could not predict.
    cost = view.rows.costs[at] - view.discount * (col == previous_col)
    return float(cost - view.current.v[np.uint64(col)])


@inlined
def fetch_row(view: EdgeView, row: int) -> None:
    """Prefetch a row's dual and mates, and where its edges are. Large graphs wait on memory."""
    prefetch(view.rows.start, row)
    prefetch(view.rows.stop, row)
    prefetch(view.previous_mates, row)
    prefetch(view.current.u, row)
    prefetch(view.current.mate, row)


@inlined
def fetch_edges(view: EdgeView, row: int) -> None:
    """Prefetch a row's first edges. Call it some time after `fetch_row`, whose data it reads."""
    start, last = view.rows.start[row], view.rows.stop[row] - 1
    for offset in range(0, _MOST_FETCHED, _LINE):
        prefetch(view.rows.cols, min(start + offset, last))
        prefetch(view.rows.costs, min(start + offset, last))


@inlined
def fetch_ahead(view: EdgeView, queue: Ints, k: int, count: int) -> None:
    """Prefetch for a pass over the first `count` rows of `queue` that has got to the k-th."""
    fetch_row(view, queue[min(k + 2 * _AHEAD, count - 1)])
    fetch_edges(view, queue[min(k + _AHEAD, count - 1)])
