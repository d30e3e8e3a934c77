"""Apply a delta to the transpose that its graph inherited, in place."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.rows import Rows, slot_of
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints
from streaming_mpm.model.graphs import EdgeGraph, Edges

_AHEAD = 8


def inherited(graph: EdgeGraph) -> EdgeGraph | None:
    """None if there is none, or no more room in it."""
    bequest = graph.notes.bequest
    if bequest is None or (bequest.is_negated and graph.notes.pool is not None):
        return None
    graph.notes.bequest = None
    old, is_negated, row_moves, col_moves, (rows, cols, costs) = bequest
    start, stop = (_for_columns(ends, col_moves, graph.width) for ends in (old.start, old.stop))
    turned, pool = Rows(start, stop, old.cols, old.costs), old.notes.pool
    assert pool is not None
    edits = Edges(cols, rows, -costs if is_negated else costs)
    if not graph.two_sided:
        edits = Edges(np.append(rows, cols), np.append(cols, rows), np.tile(edits.costs, 2))
    pool.used = _edit(turned, NO_PAIRS.rows if row_moves is None else row_moves, edits, pool.used)
    if pool.used == NONE:
        return None
    result = EdgeGraph(*turned, graph.shape[0])
    result.notes.pool = pool
    return result


def _for_columns(ends: Ints, moves: Ints | None, width: int) -> Ints:
    ends = ends if moves is None else ends[moves != NONE]
    return ends if len(ends) == width else np.append(ends, np.zeros(width - len(ends), np.int64))


@kernel
def _edit(rows: Rows, moves: Ints, edits: Edges, used: int) -> int:
    """Renumber the columns by `moves`, if any, then edit. An infinite cost removes its edge.

    Returns how many slots are then used; NONE once room, which also bounds the work, has run out.
    """
    for row in range(len(rows.start) if len(moves) else 0):
        _renumber(rows, row, moves)
    last, shifted = len(edits.rows) - 1, 0
    for k in range(last + 1):
        prefetch(rows.start, edits.rows[min(k + 2 * _AHEAD, last)])
        prefetch(rows.stop, edits.rows[min(k + 2 * _AHEAD, last)])
        _fetch(rows, edits.rows[min(k + _AHEAD, last)])
        row, col, cost = edits.rows[k], edits.cols[k], edits.costs[k]
        at, start, stop = slot_of(rows, row, col), rows.start[row], rows.stop[row]
        is_there, stays = at < stop and rows.cols[at] == col, abs(cost) < np.inf
        if is_there != stays:
            shifted += stop - start + 1
            if used + stop - start >= len(rows.cols) or shifted > len(rows.cols):
                return NONE
        if stays and not is_there:  # a row grows by moving to the end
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
def _fetch(rows: Rows, row: int) -> None:
    start, stop = rows.start[row], rows.stop[row]
    for at in (start, (start + stop) >> 1, stop - 1):
        prefetch(rows.cols, at)
        prefetch(rows.costs, at)


@hot
def _move(rows: Rows, start: int, stop: int, to: int) -> None:
    for at in range(start, stop):
        rows.cols[to + at - start], rows.costs[to + at - start] = rows.cols[at], rows.costs[at]


@inlined
def _renumber(rows: Rows, row: int, moves: Ints) -> None:
    to = np.uint64(rows.start[row])
    for at in range(to, np.uint64(rows.stop[row])):
        rows.cols[to] = col = moves[np.uint64(rows.cols[at])]
        if to != at:
            rows.costs[to] = rows.costs[at]
        to += np.uint64(col != NONE)
    rows.stop[row] = to
