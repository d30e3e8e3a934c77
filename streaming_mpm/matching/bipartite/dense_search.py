"""Dijkstra's search over whole rows, for costs on which a few candidates are never enough."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import UNREAD, CandidateLists, read_row
from streaming_mpm.matching.bipartite.paths import PathEnd, ShortestPaths
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs import vectors
from streaming_mpm.matching.costs.lines import BLOCK, block_below
from streaming_mpm.matching.costs.source import MATRIX, write_row
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE, Floats, Ints


@hot
def search_rows(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, roots: int, may_leave: bool
) -> tuple[int, PathEnd]:
    """Search as `search_candidates` does, with O(n_cols) vector work for each row reached."""
    tentative, prices, zeros = paths.tentative, paths.prices, paths.zeros
    for col in range(len(prices)):
        tentative[col], prices[col] = np.inf, current.v[col]
    end, reached, scanned, now = PathEnd(np.inf, NONE, NONE), roots, 0, 0.0
    while True:
        while scanned < reached:
            row = paths.rows[scanned]
            scanned += 1
            base = now - current.u[row]
            if may_leave and base + cap_of(current, row) < end.distance:
                end = PathEnd(max(base + cap_of(current, row), now), row, NONE)
            if lists.rest_bound[row] == UNREAD:
                read_row(lists, current.v, row, NONE)
            _try_row(lists, paths, row, base)
        col = _nearest(tentative, zeros, current.owner)
        if col == NONE or not tentative[col] < end.distance:
            return reached, end
        now = max(tentative[col], now)
        if current.owner[col] == NONE:
            return reached, PathEnd(now, paths.via[col], col)
        paths.distance[col], tentative[col], prices[col] = now, np.inf, -np.inf
        paths.rows[reached] = current.owner[col]
        reached += 1


@inlined
def _try_row(lists: CandidateLists, paths: ShortestPaths, row: int, base: float) -> None:
    """Relax all the row's edges. `base` is the row's distance less its dual."""
    tentative, prices, via = paths.tentative, paths.prices, paths.via
    if lists.source.kind != MATRIX:
        write_row(lists.source, row, lists.line)
    costs = lists.source.matrix[row] if lists.source.kind == MATRIX else lists.line
    for col in range(len(costs)):
        distance, known, before = base + costs[col] - prices[col], tentative[col], via[col]
        tentative[col] = distance if distance < known else known
        via[col] = row if distance < known else before
    discounted, k = lists.discounted, lists.discounted.first[row]
    while k != NONE:
        col = discounted.cols[k]
        if base + discounted.costs[k] - prices[col] < tentative[col]:
            tentative[col], via[col] = base + discounted.costs[k] - prices[col], row
        k = discounted.following[k]


@inlined
def _nearest(tentative: Floats, zeros: Floats, owner: Ints) -> int:
    """Return the unreached column at the least finite distance, or NONE. A free one wins a tie."""
    n_cols, least = len(tentative), np.inf
    for col in range(n_cols - n_cols % vectors.LANES, n_cols):
        least = min(least, tentative[col])
    least = vectors.least(tentative, zeros, n_cols, least)
    nearest, limit = NONE, np.nextafter(least, np.inf)
    for at in range(0, n_cols, BLOCK):
        hits = block_below(tentative, zeros, at, limit)
        while hits:
            nearest = at + vectors.lowest_bit(hits)
            hits &= hits - np.uint64(1)
            if owner[nearest] == NONE:
                return nearest
    return nearest
