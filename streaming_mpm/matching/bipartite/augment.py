"""Make the duals feasible, then search from every root among the rows."""

from functools import lru_cache

import numpy as np

from streaming_mpm.matching.bipartite.auction import bid
from streaming_mpm.matching.bipartite.candidates import (
    CandidateLists,
    has_short_rows,
    new_candidates,
    pool_size,
    read_row,
    read_short_row,
)
from streaming_mpm.matching.bipartite.column_pass import list_by_slack
from streaming_mpm.matching.bipartite.dense_search import search_rows
from streaming_mpm.matching.bipartite.discounted import DiscountLists
from streaming_mpm.matching.bipartite.heap_search import search_candidates
from streaming_mpm.matching.bipartite.paths import (
    REREADING,
    SCANS,
    WHOLE_ROWS,
    PathEnd,
    ShortestPaths,
    finish,
    new_paths,
)
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.lines import INVALID
from streaming_mpm.matching.costs.source import FLIPPED, POINTS, CostSource, cost_of
from streaming_mpm.matching.costs.tree import set_prices
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of, is_tight, lower_level
from streaming_mpm.model.arrays import NONE, Floats, Ints

SOLVED, BAD_COST, STALE, SLOW, OVERFLOW = range(5)
"""The outcomes of `augment`. BAD_COST means that a cost is NaN or −inf, STALE that the old prices
are not worth starting from, SLOW that the searches would take longer than an auction, and OVERFLOW
that a distance passed the range of float64.
"""
PERSIST, QUIT_IF_SLOW, QUIT_IF_UNDONE = range(3)
"""When `augment` gives up, besides on duals that are stale. The last is for a caller that can
reprice the columns."""
_SAMPLE = 32
_LEAST_FITTING = 8
"""The duals are stale if fewer than this many of the first _SAMPLE matched rows still have their
column among their candidates. A higher value gives up on a warm start sooner.
"""
_LEAST_KEPT = 8
"""QUIT_IF_UNDONE also counts as stale if fewer than this many of those rows keep their pair. A
higher value pays for repricing where it saves less."""
_READS_PER_CHECK, _MOST_READS = 2, 50
"""In the time of reading every row whole, QUIT_IF_SLOW checks on the searches at these intervals,
and stops if at their latest rate the other roots would take _MOST_READS. An auction takes about
100, and later searches take about twice as long as earlier ones.
"""
_CELLS_PER_SCAN = 600
"""The time to try one row's candidates, in cells of a dense search."""
_CELLS_PER_POINT = 3
"""Computing one distance is taken to cost as much as reading this many matrix cells."""
_NOTES_PER_PASS = 4
"""The k-d tree's price bounds are refreshed this many times for every n_cols rows reached. Each
refresh is a pass over the tree, but outdated bounds prune less.
"""


@lru_cache(1024)
def scratch_size(kind: int, n_rows: int, n_cols: int) -> int:
    """Return the cells that `augment` needs from either side, besides four for each discount."""
    pools = pool_size(kind, n_rows, n_cols), pool_size(kind, n_cols, n_rows) * (kind != POINTS)
    return 10 * (n_rows + n_cols) + 1200 + max(pools)


@hot
def augment(
    scratch: Floats,
    source: CostSource,
    discounts: DiscountLists,
    current: PrimalDual,
    changed: Ints,
    tolerance: float,
    max_bid: float,
    grow: bool,
    effort: int,
) -> int:
    """Repair the `changed` rows, then search from each root. Changes the iterate in place.

    `tolerance` is the most slack that rounding may leave on a matched pair. One bid lowers a price
    by at most `max_bid`, and with 0 there is no auction. With `grow`, which needs every unmatched
    column at its cap, the rows' dual cap is raised until no larger matching exists. `effort` says
    when to give up.

    Returns one of the outcomes above. The worst case is O(n³) for n rows and columns.
    """
    n_rows, n_cols = len(current.u), len(current.v)
    paths, scratch = new_paths(scratch, n_rows, n_cols)
    lists = new_candidates(scratch, source, discounts, n_rows, n_cols)
    set_prices(source.places.tree, current.v)
    if source.kind == FLIPPED and not len(changed) and not has_short_rows(source, n_cols):
        list_by_slack(lists, current)
    outcome = _repair(lists, current, changed, tolerance, effort)
    if outcome != SOLVED:
        return outcome
    bid(lists, current, max_bid)
    rise = 0.0
    while True:
        outcome = _augment_rows(lists, current, paths, effort)
        if outcome != SOLVED or not grow:
            return outcome
        end = _search(lists, current, paths, _list_unmatched(current, paths), False)
        if end.row == NONE:
            return SOLVED
        rise = max(end.distance, 2 * rise)
        current.row_cap[0] = current.row_cap[0] + end.distance + rise


@hot
def _repair(
    lists: CandidateLists, current: PrimalDual, changed: Ints, tolerance: float, effort: int
) -> int:
    """Give each row the highest feasible dual, and free it if its pair is then not tight."""
    sampled, fitting, kept = 0 if len(changed) == len(current.u) else _SAMPLE, 0, 0
    for row in changed:
        if has_short_rows(lists.source, len(current.v)):
            found = read_short_row(lists, current.v, row)
        else:
            found = read_row(lists, current.v, row, NONE)
        if found == INVALID:
            return BAD_COST
        col = current.mate[row]
        least, own_key = _least_and_own(lists, current, row)
        if col != NONE and own_key == np.inf and lists.rest_bound[row] <= least:
            own_key = cost_of(lists.source, row, col) - current.v[col]
        least = min(least, lists.rest_bound[row], cap_of(current, row))
        is_kept = own_key < np.inf and is_tight(own_key, least, current.v[col], tolerance)
        if col != NONE and sampled < _SAMPLE:
            sampled, kept = sampled + 1, kept + is_kept
            fitting += own_key < np.inf and own_key <= lists.rest_bound[row]
            is_undone = effort == QUIT_IF_UNDONE and kept < _LEAST_KEPT
            if sampled == _SAMPLE and (fitting < _LEAST_FITTING or is_undone):
                return STALE
        if is_kept:
            current.u[row] = own_key
            continue
        current.u[row] = least if least < np.inf else 0.0
        if col != NONE:
            current.mate[row] = current.owner[col] = NONE
    return SOLVED


@inlined
def _least_and_own(lists: CandidateLists, current: PrimalDual, row: int) -> tuple[float, float]:
    """Return the row's least key, and the key of its own column (inf if that is no candidate)."""
    least = own_key = np.inf
    mate, discounted, k = current.mate[row], lists.discounted, lists.discounted.first[row]
    while k != NONE:
        col = discounted.cols[k]
        key = discounted.costs[k] - current.v[col]
        least, own_key = min(least, key), min(own_key, key if col == mate else np.inf)
        k = discounted.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        key = lists.costs[at] - current.v[np.uint64(lists.cols[at])]
        least, own_key = min(least, key), min(own_key, key if lists.cols[at] == mate else np.inf)
    return least, own_key


@hot
def _augment_rows(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, effort: int
) -> int:
    """Search from each root until it is matched or at its dual cap. Return an outcome.

    A search that finds no end shows that some row must stay unmatched, so the cap is lowered from
    inf. Under a finite cap, only overflow leaves a search without an end.
    """
    n_rows, searches, checked = len(current.u), 0, 0.0
    for row in range(n_rows):
        while current.mate[row] == NONE and current.u[row] < cap_of(current, row):
            reads = _reads(lists, current, paths) - checked if effort == QUIT_IF_SLOW else 0.0
            if reads > _READS_PER_CHECK:
                if reads * count_roots(current) > _MOST_READS * searches:
                    return SLOW
                searches, checked = 0, checked + reads
            searches += 1
            paths.rows[0] = row
            end = _search(lists, current, paths, 1, True)
            if end.row == NONE:
                if cap_of(current, row) < np.inf:
                    return OVERFLOW
                lower_level(current)
    return SOLVED


@inlined
def _reads(lists: CandidateLists, current: PrimalDual, paths: ShortestPaths) -> float:
    """Estimate the searches' time so far, in that of reading every row whole."""
    cells = paths.work[REREADING] + _CELLS_PER_SCAN * paths.work[SCANS]
    return float((paths.work[WHOLE_ROWS] + cells / _row_cells(lists, current)) / len(current.u))


@inlined
def _row_cells(lists: CandidateLists, current: PrimalDual) -> int:
    return len(current.v) * (_CELLS_PER_POINT if lists.source.kind == POINTS else 1)


@inlined
def count_roots(current: PrimalDual) -> int:
    count = 0
    for row in range(len(current.u)):
        count += current.mate[row] == NONE and current.u[row] < cap_of(current, row)
    return count


@hot
def _search(
    lists: CandidateLists, current: PrimalDual, paths: ShortestPaths, roots: int, may_leave: bool
) -> PathEnd:
    """Run one search from the first `roots` of `paths.rows`, and augment along its path.

    With `may_leave`, a path may end by leaving a row unmatched. The search runs over whole rows if
    they are short, or once listing candidates again has taken more time than they would have.
    """
    is_slow = paths.work[REREADING] > (paths.work[SCANS] + len(current.u)) * _row_cells(
        lists, current
    )
    if is_slow or has_short_rows(lists.source, len(current.v)):
        reached, end = search_rows(lists, current, paths, roots, may_leave)
        paths.work[WHOLE_ROWS] += reached
    else:
        reached, end = search_candidates(lists, current, paths, roots, may_leave)
    finish(current, paths, reached, end)
    period, scans = len(current.v) // _NOTES_PER_PASS + 1, paths.work[SCANS]
    if lists.source.kind == POINTS and scans // period > (scans - reached) // period:
        set_prices(lists.source.places.tree, current.v)
    return end


@inlined
def _list_unmatched(current: PrimalDual, paths: ShortestPaths) -> int:
    """Put the unmatched rows in `paths.rows`, and return their number."""
    count = 0
    for row in range(len(current.u)):
        if current.mate[row] == NONE:
            paths.rows[count] = row
            count += 1
    return count
