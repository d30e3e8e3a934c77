"""A few rounds of auction, which leave the searches fewer rows to match."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import UNREAD, Candidates
from streaming_mpm.matching.bipartite.favours import Favours
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.model.arrays import NONE

_ROUNDS = 4
_CHAIN = 4


@hot
def bid(favours: Favours, lists: Candidates, side: Side, most: float) -> None:
    """Each free row takes its cheapest column, and lowers that column's price until its second
    choice is as good, but by `most` at most. The row that loses the column bids next.
    """
    for _ in range(_ROUNDS if most > 0 else 0):
        for first in range(len(side.u)):
            row = first
            for _ in range(_CHAIN):
                if row == NONE or side.mate[row] != NONE or lists.floor[row] == UNREAD:
                    break
                if side.u[row] >= ceiling_of(side, row):
                    break
                col, least, second = _two_cheapest(favours, lists, side, row)
                if col == NONE:
                    break
                drop, loser = min(second - least, most), side.owner[col]
                side.u[row], side.v[col] = least + drop, side.v[col] - drop
                side.mate[row], side.owner[col] = col, row
                if loser != NONE:
                    side.mate[loser] = NONE
                row = loser


@inlined
def _two_cheapest(
    favours: Favours, lists: Candidates, side: Side, row: int
) -> tuple[int, float, float]:
    """The cheapest column, its cost − price, and a floor under the rest. NONE if staying unmatched,
    or a column that is no candidate, may be cheaper."""
    least = second = min(lists.floor[row], ceiling_of(side, row))
    best, k = NONE, favours.first[row]
    while k != NONE:
        key = favours.costs[k] - side.v[favours.cols[k]]
        best = favours.cols[k] if key < least else best
        least, second = min(least, key), min(second, max(least, key))
        k = favours.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        col = lists.cols[at]
        key = lists.costs[at] - side.v[np.uint64(col)]
        best = col if key < least else best
        least, second = min(least, key), min(second, max(least, key))
    return best, least, second
