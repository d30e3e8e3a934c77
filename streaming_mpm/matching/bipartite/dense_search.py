"""Dijkstra's search over whole rows, for costs on which a few candidates are never enough."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import UNREAD, Candidates, read_row
from streaming_mpm.matching.bipartite.favours import Favours
from streaming_mpm.matching.bipartite.paths import End, Paths
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs import vectors
from streaming_mpm.matching.costs.lines import BLOCK, block_below
from streaming_mpm.matching.costs.source import MATRIX, CostSource, write_row
from streaming_mpm.model.arrays import NONE, Floats, Ints


@hot
def search_rows(
    source: CostSource,
    favours: Favours,
    lists: Candidates,
    side: Side,
    paths: Paths,
    roots: int,
    may_leave: bool,
) -> tuple[int, End]:
    """As `search_candidates`, in O(width) vector work for each row reached."""
    waiting, prices, zeros = paths.waiting, paths.prices, paths.zeros
    for col in range(len(prices)):
        waiting[col], prices[col] = np.inf, side.v[col]
    end, reached, scanned, now = End(np.inf, NONE, NONE), roots, 0, 0.0
    while True:
        while scanned < reached:
            row = paths.rows[scanned]
            scanned += 1
            base = now - side.u[row]
            if may_leave and base + ceiling_of(side, row) < end.distance:
                end = End(max(base + ceiling_of(side, row), now), row, NONE)
            if lists.floor[row] == UNREAD:
                read_row(source, favours, lists, side.v, row, NONE)
            _try_row(source, favours, lists.line, paths, row, base)
        col = _nearest(waiting, zeros, side.owner)
        if col == NONE or not waiting[col] < end.distance:
            return reached, end
        now = max(waiting[col], now)
        if side.owner[col] == NONE:
            return reached, End(now, paths.via[col], col)
        paths.distance[col], waiting[col], prices[col] = now, np.inf, -np.inf
        paths.rows[reached] = side.owner[col]
        reached += 1


@inlined
def _try_row(
    source: CostSource, favours: Favours, line: Floats, paths: Paths, row: int, base: float
) -> None:
    waiting, prices, via = paths.waiting, paths.prices, paths.via
    if source.kind != MATRIX:
        write_row(source, row, line)
    costs = source.matrix[row] if source.kind == MATRIX else line
    for col in range(len(costs)):
        distance, known, before = base + costs[col] - prices[col], waiting[col], via[col]
        waiting[col] = distance if distance < known else known
        via[col] = row if distance < known else before
    k = favours.first[row]
    while k != NONE:
        col = favours.cols[k]
        if base + favours.costs[k] - prices[col] < waiting[col]:
            waiting[col], via[col] = base + favours.costs[k] - prices[col], row
        k = favours.following[k]


@inlined
def _nearest(waiting: Floats, zeros: Floats, owner: Ints) -> int:
    """The unreached column at the least finite distance: a free one, if one ties."""
    n_cols, least = len(waiting), np.inf
    for col in range(n_cols - n_cols % vectors.LANES, n_cols):
        least = min(least, waiting[col])
    least = vectors.least(waiting, zeros, n_cols, least)
    nearest, limit = NONE, np.nextafter(least, np.inf)
    for at in range(0, n_cols, BLOCK):
        hits = block_below(waiting, zeros, at, limit)
        while hits:
            nearest = at + vectors.lowest_bit(hits)
            hits &= hits - np.uint64(1)
            if owner[nearest] == NONE:
                return nearest
    return nearest
