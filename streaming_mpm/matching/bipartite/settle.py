"""The kernel's entry point: make the duals feasible, then match or settle every row."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.bids import bid
from streaming_mpm.matching.bipartite.candidates import Candidates, new_candidates, read_row
from streaming_mpm.matching.bipartite.columns import list_by_slack
from streaming_mpm.matching.bipartite.dense_search import search_rows
from streaming_mpm.matching.bipartite.favours import Favours, link_favours
from streaming_mpm.matching.bipartite.paths import SCANS, WASTE, End, Paths, finish, new_paths
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.bipartite.sparse_search import search_candidates
from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.lines import INVALID
from streaming_mpm.matching.costs.source import FLIPPED, POINTS, CostSource, cost_of
from streaming_mpm.matching.costs.tree import note_prices
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.model.arrays import NONE, Ints

SETTLED, BAD_COST, STALE, OVERFLOW = range(4)
_SAMPLE = 32
_FITTING_AT_LEAST = 8
"""Duals are stale if fewer of a sample of rows have their old column among their candidates."""
_CELLS_PER_POINT = 8
_NOTES_PER_PASS = 4
"""A tree whose prices have fallen prunes less, so they are noted again as the searches go on."""
_ROUNDING = 2.0**-48


class Effort(NamedTuple):
    noise: float
    """A matched pair counts as tight within rounding, up to this."""
    longest_bid: float
    grow: bool = False
    """Go on to raise the rows' ceiling until no larger matching exists. Needs every unmatched
    column to be at its ceiling."""


@kernel
def settle(
    source: CostSource, discounts: Discounts, side: Side, changed: Ints, effort: Effort
) -> int:
    """Repair the `changed` rows, then search from each unmatched row that is below its ceiling."""
    noise, longest_bid, grow = effort
    n_rows, n_cols = len(side.u), len(side.v)
    favours = link_favours(discounts, n_rows)
    lists, paths = new_candidates(source, n_rows, n_cols), new_paths(n_rows, n_cols)
    note_prices(source.places.tree, side.v)
    if source.kind == FLIPPED and not len(changed):
        list_by_slack(source, favours, lists, side)
    outcome = _repair(source, favours, lists, side, changed, noise)
    if outcome != SETTLED:
        return outcome
    bid(favours, lists, side, longest_bid)
    rise = 0.0
    while True:
        if not _settle_rows(source, favours, lists, side, paths):
            return OVERFLOW
        if not grow:
            return SETTLED
        end = _search(source, favours, lists, side, paths, _list_unmatched(side, paths), False)
        if end.row == NONE:
            return SETTLED
        rise = max(end.distance, 2 * rise)
        side.row_ceiling[0] = side.row_ceiling[0] + end.distance + rise


@hot
def _repair(
    source: CostSource, favours: Favours, lists: Candidates, side: Side, changed: Ints, noise: float
) -> int:
    """Give each row the highest feasible dual, and free it if its pair is then not tight."""
    sampled, fitting = 0 if len(changed) == len(side.u) else _SAMPLE, 0
    for row in changed:
        if read_row(source, favours, lists, side.v, row, NONE) == INVALID:
            return BAD_COST
        col = side.mate[row]
        least, held = _least_and_held(favours, lists, side, row)
        if col != NONE and held == np.inf and lists.floor[row] <= least:
            held = cost_of(source, row, col) - side.v[col]
        if col != NONE and sampled < _SAMPLE:
            sampled += 1
            fitting += held < np.inf and held <= lists.floor[row]
            if sampled == _SAMPLE and fitting < _FITTING_AT_LEAST:
                return STALE
        least = min(least, ceiling_of(side, row))
        if held < np.inf and held - least <= min(noise, _ROUNDING * (abs(held) + abs(side.v[col]))):
            side.u[row] = held
            continue
        side.u[row] = least if least < np.inf else 0.0
        if col != NONE:
            side.mate[row] = side.owner[col] = NONE
    return SETTLED


@inlined
def _least_and_held(
    favours: Favours, lists: Candidates, side: Side, row: int
) -> tuple[float, float]:
    """The row's least cost − price, and that of its own column (inf if it is no candidate)."""
    least = held = np.inf
    mate, k = side.mate[row], favours.first[row]
    while k != NONE:
        key = favours.costs[k] - side.v[favours.cols[k]]
        least, held = min(least, key), min(held, key if favours.cols[k] == mate else np.inf)
        k = favours.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        key = lists.costs[at] - side.v[np.uint64(lists.cols[at])]
        least, held = min(least, key), min(held, key if lists.cols[at] == mate else np.inf)
    return least, held


@hot
def _settle_rows(
    source: CostSource, favours: Favours, lists: Candidates, side: Side, paths: Paths
) -> bool:
    """A search with no end shows that some row must stay unmatched, so the ceiling comes down.

    False if that had happened already: only overflow then leaves a search without an end.
    """
    for row in range(len(side.u)):
        while side.mate[row] == NONE and side.u[row] < ceiling_of(side, row):
            paths.rows[0] = row
            end = _search(source, favours, lists, side, paths, 1, True)
            if end.row == NONE:
                if ceiling_of(side, row) < np.inf:
                    return False
                side.row_ceiling[0] = _highest_dual(side)
    return True


@hot
def _search(
    source: CostSource,
    favours: Favours,
    lists: Candidates,
    side: Side,
    paths: Paths,
    roots: int,
    may_leave: bool,
) -> End:
    """Search whole rows once reading rows again has cost more than that would have."""
    row_cells = len(side.v) * (_CELLS_PER_POINT if source.kind == POINTS else 1)
    if paths.work[WASTE] > (paths.work[SCANS] + len(side.u)) * row_cells:
        reached, end = search_rows(source, favours, lists, side, paths, roots, may_leave)
    else:
        reached, end = search_candidates(source, favours, lists, side, paths, roots, may_leave)
    finish(side, paths, reached, end)
    period = len(side.v) // _NOTES_PER_PASS + 1
    if paths.work[SCANS] // period > (paths.work[SCANS] - reached) // period:
        note_prices(source.places.tree, side.v)
    return end


@inlined
def _list_unmatched(side: Side, paths: Paths) -> int:
    count = 0
    for row in range(len(side.u)):
        if side.mate[row] == NONE:
            paths.rows[count] = row
            count += 1
    return count


@inlined
def _highest_dual(side: Side) -> float:
    highest = -np.inf
    for dual in side.u:
        highest = max(highest, dual)
    return highest
