"""Dijkstra's search over whole rows: short ones, or those where a few candidates are too few."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import CandidateLists
from streaming_mpm.matching.bipartite.discounted import apply_discounts
from streaming_mpm.matching.bipartite.paths import PathEnd, ShortestPaths
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs import vectors
from streaming_mpm.matching.costs.hints import choose
from streaming_mpm.matching.costs.lines import next_above
from streaming_mpm.matching.costs.source import MATRIX, write_row
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE, Floats, Ints

_LAST_BIT = np.uint64(1 << 63)


@hot
def search_rows(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, roots: int, may_leave: bool
) -> tuple[int, PathEnd]:
    """Search as `search_candidates` does, with O(n_cols) vector work for each row reached."""
    tentative, prices, zeros = paths.tentative, paths.prices, paths.zeros
    for col in range(len(prices)):
        tentative[col], prices[col] = np.inf, current.v[col]
    end, reached, scanned, now = PathEnd(np.inf, NONE, NONE), roots, 0, 0.0
    least = np.inf
    while True:
        while scanned < reached:
            row = paths.rows[scanned]
            scanned += 1
            base = now - current.u[row]
            if may_leave and base + cap_of(current, row) < end.distance:
                end = PathEnd(max(base + cap_of(current, row), now), row, NONE)
            least = _try_row(lists, paths, row, base)
        col = _nearest(tentative, zeros, current.owner, least)
        if col == NONE or not tentative[col] < end.distance:
            return reached, end
        now = max(tentative[col], now)
        if current.owner[col] == NONE:
            return reached, PathEnd(now, paths.via[col], col)
        paths.distance[col], tentative[col], prices[col] = now, np.inf, -np.inf
        paths.rows[reached] = current.owner[col]
        reached += 1


@inlined
def _try_row(lists: CandidateLists, paths: ShortestPaths, row: int, base: float) -> float:
    """Relax all the row's edges, and return the least tentative distance of any column.

    `base` is the row's distance less its dual.
    """
    tentative, prices, via = paths.tentative, paths.prices, paths.via
    if lists.size[row] == NONE:
        apply_discounts(lists.source, lists.discounted, row, lists.line)
        lists.size[row] = 0
    discounted, k = lists.discounted, lists.discounted.first[row]
    while k != NONE:
        col = np.uint64(discounted.cols[k])
        distance, known = base + discounted.costs[k] - prices[col], tentative[col]
        tentative[col], via[col] = min(known, distance), choose(distance < known, row, via[col])
        k = discounted.following[k]
    if lists.source.kind != MATRIX:
        write_row(lists.source, row, lists.line)
    costs = lists.source.matrix[row] if lists.source.kind == MATRIX else lists.line
    if len(costs) >= vectors.LANES:
        return vectors.relax(costs, prices, tentative, via, len(costs), base, row)
    least = np.inf
    for at in range(len(costs)):
        if base + costs[at] - prices[at] < tentative[at]:
            tentative[at], via[at] = base + costs[at] - prices[at], row
        least = min(least, tentative[at])
    return least


@inlined
def _nearest(tentative: Floats, zeros: Floats, owner: Ints, least: float) -> int:
    """Return an unreached column at the distance `least`, or NONE. A free one wins a tie."""
    nearest, limit, count = NONE, next_above(least), 0
    # Without ties, no branch in this loop depends on the data.
    for at in range(0, len(owner), vectors.LANES):
        hits = vectors.below(tentative, zeros, at, limit)
        nearest = choose(hits != 0, at + vectors.lowest_bit(hits | _LAST_BIT), nearest)
        count += vectors.count_bits(hits)
        if count > 1:
            break
    for at in range(0, len(owner) if count > 1 else 0, vectors.LANES):
        hits = vectors.below(tentative, zeros, at, limit)
        while hits:
            nearest = at + vectors.lowest_bit(hits)
            hits &= hits - np.uint64(1)
            if owner[nearest] == NONE:
                return nearest
    return nearest
