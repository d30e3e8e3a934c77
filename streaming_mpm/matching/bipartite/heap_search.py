"""Dijkstra's search over the candidates, which reads a row again on reaching its `rest_bound`."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.candidates import OUTGROWN, UNREAD, CandidateLists, read_row
from streaming_mpm.matching.bipartite.paths import REREADING, SCANS, PathEnd, ShortestPaths
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.source import MATRIX, POINTS, CostSource, write_row
from streaming_mpm.matching.primal_dual.heap import least_key, pop, push
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE

_CELLS_PER_CANDIDATE = 40
_CELLS_PER_HEAP_CELL = 8
_CELLS_PER_TREE_POINT = 72
"""The time to list one candidate, to try one cell through the heap, and to read one point in a
tree, in cells of a dense search. Higher values switch to dense searches sooner.
"""


class _Visit(NamedTuple):
    """A row whose edges are being relaxed."""

    row: int
    base: float
    """The row's distance less its dual."""
    now: float
    """The distance that the search has reached."""


@inlined
def search_candidates(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, roots: int, may_leave: bool
) -> tuple[int, PathEnd]:
    """Search from the first `roots` of `paths.rows`. Return how many rows it reached, and its end.

    It takes O(c log n) time for c candidates tried.
    """
    heap, n_cols = paths.heap, len(current.v)
    end, reached, scanned, now = PathEnd(np.inf, NONE, NONE), roots, 0, 0.0
    while True:
        if scanned < reached:
            row, is_new = paths.rows[scanned], True
            scanned += 1
        elif least_key(heap) < end.distance:
            now, item = least_key(heap), pop(heap, paths.places)[0]
            row, is_new = (current.owner[item], True) if item < n_cols else (item - n_cols, False)
            if is_new:
                paths.rows[reached] = row
                reached = scanned = reached + 1
        else:
            paths.work[SCANS] += reached
            return reached, end
        own = current.mate[row]
        base = (0.0 if own == NONE else paths.distance[own]) - current.u[row]
        if not is_new or lists.rest_bound[row] == UNREAD:
            points = lists.source.places.tree.reads[0]
            size = read_row(lists, current.v, row, paths.work[SCANS])
            points = lists.source.places.tree.reads[0] - points
            paths.work[REREADING] += (
                0 if is_new else _reading_cells(lists.source, size, n_cols, points)
            )
            if size == OUTGROWN:
                end = _try_whole_row(lists, current, paths, _Visit(row, base, now), end)
                continue
        if may_leave and base + cap_of(current, row) < end.distance:
            end = PathEnd(max(base + cap_of(current, row), now), row, NONE)
        end = _try_candidates(lists, current, paths, _Visit(row, base, now), end)


@inlined
def _try_pair(
    current: PrimalDual, paths: ShortestPaths, visit: _Visit, col: int, cost: float, end: PathEnd
) -> PathEnd:
    """Relax one edge, and return the nearest end so far.

    Rounding is not allowed to take a distance below `visit.now`, so a column that has been reached
    is never improved.
    """
    at = np.uint64(col)
    distance = max(visit.base + cost - current.v[at], visit.now)
    if distance < min(paths.distance[at], end.distance):
        if current.owner[at] == NONE:
            return PathEnd(distance, visit.row, col)
        paths.distance[at], paths.via[at] = distance, visit.row
        push(paths.heap, paths.places, distance, col, 0)
    return end


@inlined
def _try_candidates(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, visit: _Visit, end: PathEnd
) -> PathEnd:
    """Relax the row's candidates, and queue the row for when the others could matter."""
    row, discounted, k = visit.row, lists.discounted, lists.discounted.first[visit.row]
    while k != NONE:
        end = _try_pair(current, paths, visit, discounted.cols[k], discounted.costs[k], end)
        k = discounted.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        end = _try_pair(current, paths, visit, lists.cols[at], lists.costs[at], end)
    rest = visit.base + lists.rest_bound[row]
    if rest < end.distance:
        push(paths.heap, paths.places, max(rest, visit.now), len(current.v) + row, 0)
    return end


@inlined
def _reading_cells(source: CostSource, size: int, n_cols: int, points: int) -> int:
    """Estimate the time that reading a row again took, in cells of a dense search.

    `points` says how many of its tree's points were read.
    """
    if size == OUTGROWN:
        return _CELLS_PER_HEAP_CELL * n_cols
    return _CELLS_PER_CANDIDATE * size + (
        _CELLS_PER_TREE_POINT * points if source.kind == POINTS else n_cols
    )


@hot
def _try_whole_row(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, visit: _Visit, end: PathEnd
) -> PathEnd:
    if lists.source.kind != MATRIX:
        write_row(lists.source, visit.row, lists.line)
    costs = lists.source.matrix[visit.row] if lists.source.kind == MATRIX else lists.line
    for col in range(len(costs)):
        end = _try_pair(current, paths, visit, col, costs[col], end)
    return end
