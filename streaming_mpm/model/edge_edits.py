"""Make a list of edges that differs from another in a few rows, and shares the other rows.

The old graph keeps its edges, though new ones may be appended to its buffer.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.model.arrays import NONE, Ints
from streaming_mpm.model.edge_buffer import EdgeBuffer
from streaming_mpm.model.graphs import EdgeGraph, Edges

_BLOCK_BITS = 5
"""`_rows_holding` counts in blocks of 2^5 slots. Larger blocks make a smaller table of counts, but
rule out fewer rows."""


def edited(graph: EdgeGraph, edits: Edges, shape: tuple[int, int]) -> EdgeGraph:
    """Grow the graph to `shape` and set the distinct, sorted `edits`. An inf removes its edge.

    Each edited row is appended to the buffer whole. When the buffer is full, or more than half of
    it is rows that have been replaced, the live rows are first copied to a new one.
    """
    is_first = np.diff(edits.rows, prepend=NONE) != 0
    touched, which = edits.rows[is_first], is_first.cumsum() - 1
    empty = np.zeros(shape[0] - graph.shape[0], np.int64)
    start, stop = np.concatenate([graph.start, empty]), np.concatenate([graph.stop, empty])
    old = replace(graph, start=start, stop=stop).edges_of(touched)
    buffer, needed = graph.buffer, len(edits.rows) + len(old.rows)
    if buffer is None or buffer.used > min(len(buffer.cols) - needed, 2 * graph.size + needed):
        buffer = EdgeBuffer(graph.size, needed)
        cols, costs = graph.cols, graph.costs
        if len(cols) > graph.size:
            _, cols, costs = graph.edges()
            count = stop - start
            stop = np.cumsum(count)
            start = stop - count
        buffer.cols[: buffer.used], buffer.costs[: buffer.used] = cols, costs
    new = _merged(old, Edges(which, edits.cols, edits.costs), shape[1])
    begin = buffer.append(new.cols, new.costs)
    bounds = begin + np.searchsorted(new.rows, np.arange(len(touched) + 1))
    start[touched], stop[touched] = bounds[:-1], bounds[1:]
    return EdgeGraph.from_buffer(start, stop, buffer, shape[1], graph.two_sided)


def without_leavers(graph: EdgeGraph, row_map: Ints | None, col_map: Ints | None) -> EdgeGraph:
    """Drop the vertices whose new position is NONE. A map that is None keeps its whole side.

    The vertices that stay keep their order. If columns leave, every edge is copied and renumbered.
    """
    start, stop = graph.start, graph.stop
    if row_map is not None:
        start, stop = start[row_map != NONE], stop[row_map != NONE]
    if col_map is None:
        if graph.buffer is None:
            return replace(graph, start=start, stop=stop)
        return EdgeGraph.from_buffer(start, stop, graph.buffer, graph.n_cols, graph.two_sided)
    buffer = EdgeBuffer(len(graph.cols))
    cols, costs = buffer.filled()
    col_map.take(graph.cols, out=cols, mode="wrap")
    costs[:] = graph.costs
    n_cols = int(np.count_nonzero(col_map != NONE))
    kept = EdgeGraph.from_buffer(start, stop.copy(), buffer, n_cols, graph.two_sided)
    _close_gaps(kept)
    return kept


def _close_gaps(graph: EdgeGraph) -> None:
    """Drop the edges whose column is NONE, in place, from a graph that is still being made."""
    gaps = np.flatnonzero(graph.cols == NONE)
    rows = _rows_holding(graph, gaps)
    held = graph.edges_of(rows)
    which, cols, costs = held.take(held.cols != NONE)
    bounds = np.searchsorted(which, np.arange(len(rows) + 1))
    slots = np.arange(len(which)) + (graph.start[rows] - bounds[:-1])[which]
    graph.cols[gaps] = 0  # Later deltas renumber unused slots too, so these must be valid columns.
    graph.cols[slots], graph.costs[slots] = cols, costs
    graph.stop[rows] = graph.start[rows] + np.diff(bounds)


def _rows_holding(graph: EdgeGraph, slots: Ints) -> Ints:
    """Return the rows that hold any of the ascending `slots`.

    A count of the slots in each block rules out most rows, which leaves few to search.
    """
    counts = np.bincount(slots >> _BLOCK_BITS, minlength=(len(graph.cols) >> _BLOCK_BITS) + 1)
    before = np.append(0, counts.cumsum())
    first, last = graph.start >> _BLOCK_BITS, graph.stop >> _BLOCK_BITS
    rows = np.flatnonzero(before[last + 1] > before[first])
    held: Ints = rows[slots.searchsorted(graph.stop[rows]) > slots.searchsorted(graph.start[rows])]
    return held


def _merged(old: Edges, edits: Edges, n_cols: int) -> Edges:
    """Return `old` with `edits` set, and without the edges at inf. All three are sorted."""
    keys, wanted = old.rows * n_cols + old.cols, edits.rows * n_cols + edits.cols
    if not np.array_equal(keys, wanted):
        at = keys.searchsorted(wanted)
        stays = np.ones(len(keys), np.bool_)
        stays[at[np.append(keys, NONE)[at] == wanted]] = False
        order = np.concatenate([keys[stays], wanted]).argsort(kind="stable")
        columns = zip(old, edits, strict=True)
        edits = Edges._make(np.concatenate([held[stays], new])[order] for held, new in columns)
    allowed = edits.costs < np.inf
    return edits if allowed.all() else edits.take(allowed)
