"""A graph seen from its columns."""

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.rows import Rows, rows_of
from streaming_mpm.matching.costs.turned_edits import inherited
from streaming_mpm.matching.costs.vectors import prefetch
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph
from streaming_mpm.model.notes import Pool

_AHEAD = 24


def transposed(graph: Graph) -> Graph:
    """A matrix is not copied: its kernels read down its columns."""
    if isinstance(graph, MatrixGraph):
        return MatrixGraph(graph.matrix.T)
    if isinstance(graph, EdgeGraph):
        return transposed_edges(graph)
    return graph.swapped()


def transposed_edges(graph: EdgeGraph) -> EdgeGraph:
    """A general graph's has each pair both ways. Do not keep the result: along a run of deltas,
    one transpose is changed in place."""
    notes = graph.notes
    if notes.turned is None:
        notes.turned = inherited(graph) or _sorted_by_column(graph)
    return notes.turned


def _sorted_by_column(graph: EdgeGraph) -> EdgeGraph:
    height, width = graph.shape
    pool = Pool.holding(graph.size * (1 if graph.two_sided else 2))
    rows = Rows(np.empty(width, np.int64), np.zeros(width, np.int64), pool.cols, pool.costs)
    _sort_by_column(rows_of(graph), rows, not graph.two_sided)
    turned = EdgeGraph(*rows, height)
    turned.notes.pool = pool
    return turned


@kernel
def _sort_by_column(rows: Rows, turned: Rows, both_ways: bool) -> None:
    for row in range(len(rows.start)):
        for k in range(np.uint64(rows.start[row]), np.uint64(rows.stop[row])):
            turned.stop[np.uint64(rows.cols[k])] += 1
        if both_ways:
            turned.stop[row] += rows.stop[row] - rows.start[row]
    filled = 0
    for col in range(len(turned.start)):
        turned.start[col] = filled
        filled += turned.stop[col]
        turned.stop[col] = turned.start[col]
    last = np.uint64(len(rows.cols) - 1)
    for row in range(len(rows.start)):
        for k in range(np.uint64(rows.start[row]), np.uint64(rows.stop[row])):
            _fetch_end(turned, rows.cols[min(k + np.uint64(_AHEAD), last)])
            _append(turned, rows.cols[k], row, rows.costs[k])
            if both_ways:
                _append(turned, row, rows.cols[k], rows.costs[k])


@inlined
def _fetch_end(rows: Rows, row: int) -> None:
    """`row` may come from a slot that is not in use, and be any number."""
    end = rows.stop[min(np.uint64(row), np.uint64(len(rows.stop) - 1))]
    prefetch(rows.cols, end)
    prefetch(rows.costs, end)


@inlined
def _append(rows: Rows, row: int, col: int, cost: float) -> None:
    at = rows.stop[np.uint64(row)]
    rows.cols[np.uint64(at)], rows.costs[np.uint64(at)] = col, cost
    rows.stop[np.uint64(row)] = at + 1
