"""Apply a delta, in place, to the transpose that a graph took over from its parent."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.cache import CachedTranspose
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows, slot_of
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints
from streaming_mpm.model.graphs import EdgeGraph, Edges

_AHEAD = 8
"""How many edits ahead a row is prefetched. Too few leave the processor waiting for memory, and too
many push rows out of its cache before they are used."""


def apply_pending(held: CachedTranspose, graph: EdgeGraph) -> CachedTranspose | None:
    """Turn the parent's transpose into that of `graph`. Returns None if it runs out of room."""
    old, buffer, is_negated, diff = held
    assert diff is not None and diff.edges is not None
    (row_map, col_map), (rows, cols, costs) = diff.old_to_new, diff.edges
    start, stop = (_for_columns(ends, col_map, graph.n_cols) for ends in (old.start, old.stop))
    transpose = Rows(start, stop, old.cols, old.costs)
    edits = Edges(cols, rows, -costs if is_negated else costs)
    if not graph.two_sided:
        edits = Edges(np.append(rows, cols), np.append(cols, rows), np.tile(edits.costs, 2))
    buffer.used = _edit(
        transpose, NO_PAIRS.rows if row_map is None else row_map, edits, buffer.used
    )
    if buffer.used == NONE:
        return None
    return CachedTranspose(EdgeGraph(*transpose, graph.shape[0]), buffer, is_negated)


def _for_columns(ends: Ints, old_to_new: Ints | None, n_cols: int) -> Ints:
    """Drop the bounds of the columns that left, and add empty ones for those that joined."""
    ends = ends if old_to_new is None else ends[old_to_new != NONE]
    return ends if len(ends) == n_cols else np.append(ends, np.zeros(n_cols - len(ends), np.int64))


@kernel
def _edit(rows: Rows, old_to_new: Ints, edits: Edges, used: int) -> int:
    """Renumber the columns by `old_to_new`, if any, then edit. An infinite cost removes its edge.

    Returns how many slots are then used. Returns NONE, with the rows half edited, if there is no
    room left, or if it has moved more edges than a new transpose would take to build.
    """
    for row in range(len(rows.start) if len(old_to_new) else 0):
        _renumber(rows, row, old_to_new)
    last, shifted = len(edits.rows) - 1, 0
    for k in range(last + 1):
        prefetch(rows.start, edits.rows[min(k + 2 * _AHEAD, last)])
        prefetch(rows.stop, edits.rows[min(k + 2 * _AHEAD, last)])
        _prefetch_row(rows, edits.rows[min(k + _AHEAD, last)])
        row, col, cost = edits.rows[k], edits.cols[k], edits.costs[k]
        at, start, stop = slot_of(rows, row, col), rows.start[row], rows.stop[row]
        is_there, stays = at < stop and rows.cols[at] == col, abs(cost) < np.inf
        if is_there != stays:
            shifted += stop - start + 1
            if used + stop - start >= len(rows.cols) or shifted > len(rows.cols):
                return NONE
        if stays and not is_there:  # A row grows by moving to the end of the buffer.
            _move(rows, start, at, used)
            _move(rows, at, stop, used + at - start + 1)
            at, rows.start[row], used = used + at - start, used, used + stop - start + 1
            rows.stop[row] = used
        if stays:
            rows.cols[at], rows.costs[at] = col, cost
        elif is_there:
            _move(rows, at + 1, stop, at)
            rows.stop[row] -= 1
    return used


@inlined
def _prefetch_row(rows: Rows, row: int) -> None:
    start, stop = rows.start[row], rows.stop[row]
    for at in (start, (start + stop) >> 1, stop - 1):
        prefetch(rows.cols, at)
        prefetch(rows.costs, at)


@hot
def _move(rows: Rows, start: int, stop: int, to: int) -> None:
    for at in range(start, stop):
        rows.cols[to + at - start], rows.costs[to + at - start] = rows.cols[at], rows.costs[at]


@inlined
def _renumber(rows: Rows, row: int, old_to_new: Ints) -> None:
    to = np.uint64(rows.start[row])
    for at in range(to, np.uint64(rows.stop[row])):
        rows.cols[to] = col = old_to_new[np.uint64(rows.cols[at])]
        if to != at:
            rows.costs[to] = rows.costs[at]
        to += np.uint64(col != NONE)
    rows.stop[row] = to
