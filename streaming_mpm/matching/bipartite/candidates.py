"""Each row's cheapest columns, which a search tries before it reads the whole row."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.discounted import (
    DiscountedEdges,
    DiscountLists,
    apply_discounts,
    link_discounts,
)
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.costs.lines import INVALID, line_least
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.matching.costs.shortlist import Shortlist, shortlist_in
from streaming_mpm.matching.costs.source import (
    EDGES,
    FLIPPED,
    MATRIX,
    POINTS,
    CostSource,
    shortlist_row,
    write_column,
)
from streaming_mpm.model.arrays import NONE, Floats, Ints

_SHORT_ROW = 400
"""A matrix row of up to this many columns lists no candidates, and is always tried whole. Lists
cost more to make, and save time on longer rows. It was chosen on moving fleets.
"""
_ROWS_AHEAD, _CACHE_LINE = 4, 8
"""While a short row is read, the one this far ahead is fetched, this many costs at a time."""
_MATRIX_COUNTS = (7, 13, 16, 0)
"""The least number of candidates that a matrix row lists, at each size of list. 0 means that the
row is tried whole instead. Longer lists cost every search more, and shorter ones make searches read
the row again more often.
"""
_MATRIX_ROOMS = (14, 48, 128, 0)
"""The most candidates at each size. One vector pass finds a threshold with at least the count below
it, and this is the room for all that are.
"""
_POINT_COUNTS = (9, 24, 72, 240)
"""The number of candidates that a point lists at each size, with the same trade. A row that
outgrows the last size is tried whole.
"""
_SIZES = len(_POINT_COUNTS)
FIRST_ROOM = _MATRIX_ROOMS[0]
"""Each row's first list has a fixed place of this length, at the start of `cols`."""
_MOST_ROOM = _POINT_COUNTS[-1]
_POOL_PER_ROW = 192
"""Room is reserved for at most this many candidates a row, on average, and unused room is never
touched. Once it is full, a row that needs a longer list is tried whole.
"""
UNREAD = -np.inf
OUTGROWN = -2
"""`read_row` returns this if the row needs more candidates than a list can hold."""


class CandidateLists(NamedTuple):
    """Row i's candidates are cols[start[i]:stop[i]], and its discounted edges.

    In a list of edges, every edge is a candidate.
    """

    source: CostSource
    discounted: DiscountedEdges
    start: Ints
    stop: Ints
    cols: Ints
    costs: Floats
    rest_bound: Floats
    """A lower bound on the keys of each row's other columns, or UNREAD before the row is read."""
    size: Ints
    """Which size of list each row has, from 0, or NONE before its first."""
    read_in: Ints
    """The search in which each row was last read."""
    used: Ints
    """One number, which says how much of `cols` is taken."""
    best: Shortlist
    line: Floats
    """Scratch space with one entry for each column."""


def pool_size(kind: int, n_rows: int, n_cols: int) -> int:
    """Return the cells of scratch for the candidates of a source of this kind and shape."""
    if kind == EDGES or (kind != POINTS and n_cols <= _SHORT_ROW):
        return 0
    return 2 * (n_rows * min(_POOL_PER_ROW, FIRST_ROOM + n_cols // 3) + _MOST_ROOM)


@hot
def new_candidates(
    scratch: Floats, source: CostSource, discounts: DiscountLists, n_rows: int, n_cols: int
) -> CandidateLists:
    """The candidates take all the scratch that is left, which must be at least `pool_size`."""
    discounted, scratch = link_discounts(scratch, discounts, n_rows)
    best, scratch = shortlist_in(scratch, _MOST_ROOM)
    rest_bound, scratch = floats(scratch, n_rows)
    size, scratch = ints(scratch, n_rows)
    read_in, scratch = ints(scratch, n_rows)
    used, scratch = ints(scratch, 1)
    line, scratch = floats(scratch, n_cols)
    for row in range(n_rows):
        rest_bound[row], size[row] = UNREAD, NONE
    used[0] = FIRST_ROOM * n_rows
    if source.kind == EDGES:
        start, stop, cols, costs = source.rows
    else:
        start, scratch = ints(scratch, n_rows)
        stop, scratch = ints(scratch, n_rows)
        half = len(scratch) // 2
        cols, costs = scratch[:half].view(np.int64), scratch[half:]
    return CandidateLists(
        source, discounted, start, stop, cols, costs, rest_bound, size, read_in, used, best, line
    )


@inlined
def has_short_rows(source: CostSource, n_cols: int) -> bool:
    return n_cols <= _SHORT_ROW and source.kind != EDGES and source.kind != POINTS


@hot
def read_short_row(lists: CandidateLists, v: Floats, row: int) -> int:
    """Do as `read_row` does, but list nothing, so that `rest_bound` is the row's least key."""
    source = lists.source
    if source.kind == FLIPPED:
        write_column(source.matrix, row, lists.line)
    else:
        for at in range(_ROWS_AHEAD * len(v), (_ROWS_AHEAD + 1) * len(v), _CACHE_LINE):
            prefetch(source.matrix, row * len(v) + at)
    least = line_least(source.matrix[row] if source.kind == MATRIX else lists.line, v)
    apply_discounts(source, lists.discounted, row, lists.line)
    lists.rest_bound[row], lists.size[row], lists.start[row], lists.stop[row] = least, 0, 0, 0
    return INVALID if np.isnan(least) else 0


@inlined
def read_row(lists: CandidateLists, v: Floats, row: int, search: int) -> int:
    """List a row's candidates at the present prices. Return their number, INVALID or OUTGROWN.

    A search often reaches `rest_bound` only because prices have fallen since the row was read. So a
    list grows past its second size only when the row is read twice in one search.
    """
    source, size = lists.source, lists.size[row]
    is_first, grows = size == NONE, size < 1 or lists.read_in[row] == search
    if source.kind == EDGES:
        found, bound = lists.stop[row] - lists.start[row], np.inf
    else:
        tier = min(size + grows, _SIZES - 1)
        count = _POINT_COUNTS[tier] if source.kind == POINTS else _MATRIX_COUNTS[tier]
        room = count if source.kind == POINTS else _MATRIX_ROOMS[tier]
        at = FIRST_ROOM * row if is_first else lists.used[0] if grows else lists.start[row]
        if size + grows == _SIZES or not count or at + room > len(lists.cols):
            return OUTGROWN
        found, bound = shortlist_row(source, row, v, count, room, np.inf, lists.best, lists.line)
        for k in range(found):
            lists.cols[at + k], lists.costs[at + k] = lists.best.cols[k], lists.best.costs[k]
        lists.start[row], lists.stop[row] = at, at + found
        lists.used[0] = max(lists.used[0], at + room)
    if is_first:
        apply_discounts(source, lists.discounted, row, lists.line)
    lists.rest_bound[row], lists.size[row], lists.read_in[row] = bound, size + grows, search
    return int(found)
