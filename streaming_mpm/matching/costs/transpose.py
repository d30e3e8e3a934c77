"""Transposes: graphs with their rows and columns exchanged."""

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.cache import CachedTranspose, cache_of
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows, rows_of
from streaming_mpm.matching.costs.transpose_edits import apply_pending
from streaming_mpm.model.arrays import Ints
from streaming_mpm.model.edge_buffer import EdgeBuffer
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_BANDS = 256
"""How many ranges of columns the edges are first split into. With more, each is likelier to fit the
processor's cache, but the split writes to more places at once."""
_AHEAD = 16
"""How many slots past the end of a band are prefetched: two cache lines."""


def transposed(graph: Graph) -> Graph:
    """Return the transpose. A matrix is not copied, and points share their cached trees."""
    if isinstance(graph, MatrixGraph):
        return MatrixGraph(graph.matrix.T)
    if isinstance(graph, EdgeGraph):
        return transposed_edges(graph)
    swapped = graph.swapped()
    cache_of(swapped).trees = cache_of(graph).trees[::-1]
    return swapped


def transposed_edges(graph: EdgeGraph) -> EdgeGraph:
    """Return the cached transpose. That of a general graph holds each pair in both of its rows.

    The result is on loan from the cache. Ask for it again rather than keep it past the next delta,
    which edits its arrays in place.
    """
    cache, is_negated = cache_of(graph), graph.negation_of is not None
    held = cache.transpose
    if held is not None and held.pending is not None:
        cache.transpose = None  # An interrupted edit must not leave half a transpose behind.
        held = apply_pending(held, graph)
    if held is None or held.is_negated != is_negated:
        held = CachedTranspose(*_sorted_by_column(graph), is_negated)
    cache.transpose = held
    return held.graph


def update_transpose(graph: EdgeGraph) -> bool:
    """Bring the cached transpose up to date, so that the next delta can start from it.

    Returns whether the graph has a transpose. None is made if there was none to update.
    """
    has_one = cache_of(graph).transpose is not None
    if has_one:
        transposed_edges(graph)
    return has_one


def _sorted_by_column(graph: EdgeGraph) -> tuple[EdgeGraph, EdgeBuffer]:
    n_rows, n_cols = graph.shape
    buffer = EdgeBuffer(graph.size * (1 if graph.two_sided else 2))
    rows = Rows(np.empty(n_cols, np.int64), np.zeros(n_cols, np.int64), buffer.cols, buffer.costs)
    _sort_by_column(rows_of(graph), rows, not graph.two_sided)
    return EdgeGraph(*rows, n_rows), buffer


@kernel
def _sort_by_column(rows: Rows, transpose: Rows, both_ways: bool) -> None:
    """Fill `transpose` by a radix sort in two passes: into bands of columns, then within each.

    Between the passes, each slot of `transpose.cols` holds the edge's row in its high bits, and the
    edge's column within its band in the low `bits`.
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
            _add_to_band(transpose, ends, bits, rows.cols[k], row, rows.costs[k])
            if both_ways:
                _add_to_band(transpose, ends, bits, row, rows.cols[k], rows.costs[k])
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
def _add_to_band(transpose: Rows, ends: Ints, bits: int, col: int, row: int, cost: float) -> None:
    at = ends[np.uint64(col >> bits)]
    transpose.cols[np.uint64(at)] = row << bits | col & (1 << bits) - 1
    transpose.costs[np.uint64(at)], ends[np.uint64(col >> bits)] = cost, at + 1
    prefetch(transpose.cols, at + _AHEAD)
    prefetch(transpose.costs, at + _AHEAD)


@inlined
def _sort_band(transpose: Rows, spare: Rows, bits: int, first: int, begin: int, end: int) -> None:
    """Counting-sort one band, whose first column is `first`. `transpose.stop` must start at 0."""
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
