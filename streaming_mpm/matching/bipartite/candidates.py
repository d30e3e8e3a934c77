"""The columns that a search tries first in each row."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.favours import Favours, price_favours
from streaming_mpm.matching.compiled import inlined, step
from streaming_mpm.matching.costs.shortlist import Shortlist, new_shortlist
from streaming_mpm.matching.costs.source import EDGES, POINTS, CostSource, shortlist_row
from streaming_mpm.model.arrays import NONE, Floats, Ints

_COUNTS = (7, 13, 16, 0, 9, 24, 72, 240)
_ROOMS = (14, 48, 128, 0, 9, 24, 72, 240)
"""The least and the most candidates that a row gets at each of four sizes of list: in a matrix,
then among points. A row that needs more is tried whole."""
_SIZES = 4
FIRST_ROOM = 14
_POOL_PER_ROW = 192
"""Room is reserved for this many candidates a row, on average; unused room is never touched."""
UNREAD = -np.inf
OUTGROWN = -2


class Candidates(NamedTuple):
    """Row i's candidates are cols[start[i]:stop[i]]. A list of edges is its own candidates."""

    start: Ints
    stop: Ints
    cols: Ints
    costs: Floats
    floor: Floats
    """No other column has a lower cost − price. UNREAD until the row has been read."""
    size: Ints
    """Which size of list each row has; NONE before its first."""
    read_in: Ints
    """The search in which each row was last read."""
    used: Ints
    """One number: how much of `cols` is taken."""
    best: Shortlist
    line: Floats
    """Scratch, as long as a row."""


@step
def new_candidates(source: CostSource, n_rows: int, n_cols: int) -> Candidates:
    floor, used = np.empty(n_rows), np.empty(1, np.int64)
    size, read_in = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
    for row in range(n_rows):
        floor[row], size[row] = UNREAD, NONE
    used[0] = FIRST_ROOM * n_rows
    best, line = new_shortlist(_ROOMS[-1]), np.empty(n_cols)
    if source.kind == EDGES:
        start, stop, cols, costs = source.rows
    else:
        start, stop = np.empty(n_rows, np.int64), np.empty(n_rows, np.int64)
        room = n_rows * min(_POOL_PER_ROW, FIRST_ROOM + n_cols // 3) + _ROOMS[-1]
        cols, costs = np.empty(room, np.int64), np.empty(room)
    return Candidates(start, stop, cols, costs, floor, size, read_in, used, best, line)


@inlined
def read_row(
    source: CostSource, favours: Favours, lists: Candidates, v: Floats, row: int, search: int
) -> int:
    """List a row's candidates at today's prices. Returns how many, INVALID or OUTGROWN.

    A floor is often reached only because prices have fallen since, so a list grows past its second
    size only when it is needed twice in one search.
    """
    size = lists.size[row]
    is_first, grows = size == NONE, size < 1 or lists.read_in[row] == search
    if source.kind == EDGES:
        found, lists.floor[row] = lists.stop[row] - lists.start[row], np.inf
    else:
        plan = min(size + grows, _SIZES - 1) + _SIZES * (source.kind == POINTS)
        count, room = _COUNTS[plan], _ROOMS[plan]
        at = FIRST_ROOM * row if is_first else lists.used[0] if grows else lists.start[row]
        if size + grows == _SIZES or not count or at + room > len(lists.cols):
            return OUTGROWN
        found, lists.floor[row] = shortlist_row(source, row, v, count, room, lists.best, lists.line)
        for k in range(found):
            lists.cols[at + k], lists.costs[at + k] = lists.best.cols[k], lists.best.costs[k]
        lists.start[row], lists.stop[row] = at, at + found
        lists.used[0] = max(lists.used[0], at + room)
    if is_first:
        price_favours(source, favours, row, lists.line)
    lists.size[row], lists.read_in[row] = size + grows, search
    return int(found)
