"""The columns that a search tries first in each row."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.favours import Favours, price_favours
from streaming_mpm.matching.compiled import hot, step
from streaming_mpm.matching.costs.shortlist import Shortlist, new_shortlist
from streaming_mpm.matching.costs.source import EDGES, Source, shortlist_row
from streaming_mpm.model.arrays import Floats, Ints

FIRST_COUNT = 7
"""How many candidates a row starts with."""
GROWTH = 2
MOST_COUNT = 256
"""A row that needs more is scanned whole."""
_POOL_PER_ROW = 128
"""Room is reserved for this many candidates a row, on average; unused room is never touched."""
UNREAD = -np.inf


class Candidates(NamedTuple):
    """Row i's candidates are cols[start[i]:stop[i]]. A list of edges is its own candidates."""

    start: Ints
    stop: Ints
    cols: Ints
    costs: Floats
    floor: Floats
    """No other column has a lower cost − price. UNREAD until the row has been read."""
    used: Ints
    """One number: how much of `cols` is taken."""
    best: Shortlist
    line: Floats
    """Scratch, as long as a row."""


@step
def new_candidates(source: Source, height: int, width: int) -> Candidates:
    floor, used = np.empty(height), np.empty(1, np.int64)
    for row in range(height):
        floor[row] = UNREAD
    used[0] = 0
    best, line = new_shortlist(2 * MOST_COUNT), np.empty(width)
    if source.kind == EDGES:
        start, stop, cols, costs = source.rows
    else:
        start, stop = np.empty(height, np.int64), np.empty(height, np.int64)
        room = height * min(_POOL_PER_ROW, 2 * FIRST_COUNT + width // 4)
        cols, costs = np.empty(room, np.int64), np.empty(room)
    return Candidates(start, stop, cols, costs, floor, used, best, line)


@hot
def read_row(source: Source, favours: Favours, lists: Candidates, v: Floats, row: int) -> int:
    """List a row's first candidates, or more of them. Returns how many, or INVALID.

    Returns 0 and leaves the floor as it was if there is no room for more.
    """
    is_first = lists.floor[row] == UNREAD
    if source.kind == EDGES:
        price_favours(source, favours, row, lists.line)
        lists.floor[row] = np.inf
        return int(lists.stop[row] - lists.start[row])
    if is_first:
        count, at = FIRST_COUNT, 2 * FIRST_COUNT * row
    else:
        count = GROWTH * max(lists.stop[row] - lists.start[row], FIRST_COUNT)
        at = 2 * FIRST_COUNT * len(lists.floor) + lists.used[0]
        if count > MOST_COUNT or at + 2 * count > len(lists.cols):
            return 0
    size, lists.floor[row] = shortlist_row(source, row, v, count, 2 * count, lists.best, lists.line)
    for k in range(size):
        lists.cols[at + k], lists.costs[at + k] = lists.best.cols[k], lists.best.costs[k]
    lists.start[row], lists.stop[row] = at, at + size
    if is_first:
        price_favours(source, favours, row, lists.line)
    else:
        lists.used[0] += size
    return size
