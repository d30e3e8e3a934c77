"""Dijkstra's search over the candidates, reading a row again when it gets to the row's floor."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import OUTGROWN, UNREAD, Candidates, read_row
from streaming_mpm.matching.bipartite.favours import Favours
from streaming_mpm.matching.bipartite.heap import pop, push
from streaming_mpm.matching.bipartite.paths import SCANS, WASTE, End, Paths
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.source import MATRIX, POINTS, CostSource, write_row
from streaming_mpm.model.arrays import NONE, Floats

_CELLS_PER_CANDIDATE = 40
_CELLS_PER_HEAP_CELL = 8
"""What listing a candidate, and trying a cell through the heap, cost beside one dense cell."""


@inlined
def search_candidates(
    source: CostSource,
    favours: Favours,
    lists: Candidates,
    side: Side,
    paths: Paths,
    roots: int,
    may_leave: bool,
) -> tuple[int, End]:
    """From the first `roots` of `paths.rows`. Returns the number of rows reached, and the end.

    O(c log n) for c candidates tried.
    """
    heap, n_cols = paths.heap, len(side.v)
    end, reached, scanned, now = End(np.inf, NONE, NONE), roots, 0, 0.0
    while True:
        if scanned < reached:
            row, is_new = paths.rows[scanned], True
            scanned += 1
        elif heap.keys[0] < end.distance:
            now, item = heap.keys[0], pop(heap)
            row, is_new = (side.owner[item], True) if item < n_cols else (item - n_cols, False)
            if is_new:
                paths.rows[reached] = row
                reached = scanned = reached + 1
        else:
            paths.work[SCANS] += reached
            return reached, end
        base = (0.0 if side.mate[row] == NONE else paths.distance[side.mate[row]]) - side.u[row]
        if not is_new or lists.floor[row] == UNREAD:
            size = read_row(source, favours, lists, side.v, row, paths.work[SCANS])
            paths.work[WASTE] += 0 if is_new else _reading_cells(source, size, n_cols)
            if size == OUTGROWN:
                end = _try_whole_row(source, lists.line, side, paths, row, base, now, end)
                continue
        if may_leave and base + ceiling_of(side, row) < end.distance:
            end = End(max(base + ceiling_of(side, row), now), row, NONE)
        end = _try_candidates(favours, lists, side, paths, row, base, now, end)


@inlined
def _try_pair(
    side: Side, paths: Paths, row: int, col: int, cost: float, now: float, end: End
) -> End:
    """`cost` includes the row's distance less its dual. Rounding never takes a distance below
    `now`, so a column that has been reached is never improved."""
    at = np.uint64(col)
    distance = max(cost - side.v[at], now)
    if distance < min(paths.distance[at], end.distance):
        if side.owner[at] == NONE:
            return End(distance, row, col)
        paths.distance[at], paths.via[at] = distance, row
        push(paths.heap, col, distance)
    return end


@inlined
def _try_candidates(
    favours: Favours,
    lists: Candidates,
    side: Side,
    paths: Paths,
    row: int,
    base: float,
    now: float,
    end: End,
) -> End:
    k = favours.first[row]
    while k != NONE:
        end = _try_pair(side, paths, row, favours.cols[k], base + favours.costs[k], now, end)
        k = favours.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        end = _try_pair(side, paths, row, lists.cols[at], base + lists.costs[at], now, end)
    if base + lists.floor[row] < end.distance:
        push(paths.heap, len(side.v) + row, max(base + lists.floor[row], now))
    return end


@inlined
def _reading_cells(source: CostSource, size: int, n_cols: int) -> int:
    """The time that a second or later reading took, in cells of a dense search."""
    if size == OUTGROWN:
        return _CELLS_PER_HEAP_CELL * n_cols
    return _CELLS_PER_CANDIDATE * size + (0 if source.kind == POINTS else n_cols)


@hot
def _try_whole_row(
    source: CostSource,
    line: Floats,
    side: Side,
    paths: Paths,
    row: int,
    base: float,
    now: float,
    end: End,
) -> End:
    if source.kind != MATRIX:
        write_row(source, row, line)
    costs = source.matrix[row] if source.kind == MATRIX else line
    for col in range(len(costs)):
        end = _try_pair(side, paths, row, col, base + costs[col], now, end)
    return end
