"""A graph seen from its columns."""

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows, rows_of
from streaming_mpm.matching.costs.turned_edits import inherited
from streaming_mpm.model.arrays import Ints
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph
from streaming_mpm.model.notes import Pool

_BANDS = 256
_AHEAD = 16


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
    if notes.transpose is None:
        notes.transpose = inherited(graph) or _sorted_by_column(graph)
    return notes.transpose


def update_transpose(graph: EdgeGraph) -> bool:
    """Bring the cached transpose up to date, so that the next delta can start from it.

    Returns whether the graph has a transpose. None is made if there was none to update.
    """
    if graph.notes.bequest is not None:
        transposed_edges(graph)
    return graph.notes.transpose is not None


def _sorted_by_column(graph: EdgeGraph) -> EdgeGraph:
    n_rows, n_cols = graph.shape
    pool = Pool.holding(graph.size * (1 if graph.two_sided else 2))
    rows = Rows(np.empty(n_cols, np.int64), np.zeros(n_cols, np.int64), pool.cols, pool.costs)
    _sort_by_column(rows_of(graph), rows, not graph.two_sided)
    transpose = EdgeGraph(*rows, n_rows)
    transpose.notes.pool = pool
    return transpose


@kernel
def _sort_by_column(rows: Rows, transpose: Rows, both_ways: bool) -> None:
    """Edges are dealt into bands of columns, and each band is then sorted within the cache.

    Between the two, an edge's place in `transpose.cols` holds its row above its column in the band.
    """
    bits = 0
    while _BANDS << bits < len(transpose.start):
        bits += 1
    ends = np.zeros(_BANDS, np.int64)
    _count_bands(rows, bits, both_ways, ends)
    largest = filled = 0
    for band in range(_BANDS):
        largest = max(largest, ends[band])
        ends[band], filled = filled, filled + ends[band]
    for row in range(len(rows.start)):
        for k in range(np.uint64(rows.start[row]), np.uint64(rows.stop[row])):
            _deal(transpose, ends, bits, rows.cols[k], row, rows.costs[k])
            if both_ways:
                _deal(transpose, ends, bits, row, rows.cols[k], rows.costs[k])
    spare = Rows(transpose.start, transpose.stop, np.empty(largest, np.int64), np.empty(largest))
    for band in range(_BANDS):
        _sort_band(transpose, spare, bits, band << bits, ends[band - 1] if band else 0, ends[band])


@inlined
def _count_bands(rows: Rows, bits: int, both_ways: bool, counts: Ints) -> None:
    for row in range(len(rows.start)):
        for k in range(np.uint64(rows.start[row]), np.uint64(rows.stop[row])):
            counts[np.uint64(rows.cols[k] >> bits)] += 1
        if both_ways:
            counts[row >> bits] += rows.stop[row] - rows.start[row]


@inlined
def _deal(transpose: Rows, ends: Ints, bits: int, col: int, row: int, cost: float) -> None:
    at = ends[np.uint64(col >> bits)]
    transpose.cols[np.uint64(at)] = row << bits | col & (1 << bits) - 1
    transpose.costs[np.uint64(at)], ends[np.uint64(col >> bits)] = cost, at + 1
    prefetch(transpose.cols, at + _AHEAD)
    prefetch(transpose.costs, at + _AHEAD)


@inlined
def _sort_band(transpose: Rows, spare: Rows, bits: int, first: int, begin: int, end: int) -> None:
    """`first` is the band's first column. `transpose.stop` starts at 0."""
    mask, count = (1 << bits) - 1, np.uint64(end - begin)
    for k in range(count):
        at = np.uint64(begin) + k
        spare.cols[k], spare.costs[k] = transpose.cols[at], transpose.costs[at]
        transpose.stop[np.uint64(first + (spare.cols[k] & mask))] += 1
    for col in range(first, min(first + mask + 1, len(transpose.start))):
        transpose.start[col], transpose.stop[col], begin = begin, begin, begin + transpose.stop[col]
    for k in range(count):
        place = np.uint64(first + (spare.cols[k] & mask))
        at = np.uint64(transpose.stop[place])
        transpose.cols[at], transpose.costs[at] = spare.cols[k] >> bits, spare.costs[k]
        transpose.stop[place] += 1
