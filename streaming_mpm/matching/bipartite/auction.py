"""A few rounds of auction over the candidates, which leave the searches fewer rows to match."""

import numpy as np

from streaming_mpm.matching.bipartite.candidates import UNREAD, CandidateLists
from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE

_ROUNDS = 4
_CHAIN = 4
"""There are _ROUNDS passes over the rows, in which each free row starts a chain of at most this
many bids. Bids are cheaper than searches, but rows can outbid each other for long with no progress.
"""


@hot
def bid(lists: CandidateLists, current: PrimalDual, most: float) -> None:
    """Let each free row take its cheapest column. The row that loses the column bids next.

    A bid lowers the column's price until the row's second choice is as good, but by at most `most`.
    """
    for _ in range(_ROUNDS if most > 0 else 0):
        for first in range(len(current.u)):
            row = first
            for _ in range(_CHAIN):
                if row == NONE or current.mate[row] != NONE or lists.rest_bound[row] == UNREAD:
                    break
                if current.u[row] >= cap_of(current, row):
                    break
                col, least, second = _two_cheapest(lists, current, row)
                if col == NONE:
                    break
                drop, loser = min(second - least, most), current.owner[col]
                current.u[row], current.v[col] = least + drop, current.v[col] - drop
                current.mate[row], current.owner[col] = col, row
                if loser != NONE:
                    current.mate[loser] = NONE
                row = loser


@inlined
def _two_cheapest(lists: CandidateLists, current: PrimalDual, row: int) -> tuple[int, float, float]:
    """Return the row's cheapest column, its key, and a lower bound on the other keys.

    The column is NONE if staying unmatched, or a column that is no candidate, may be cheaper.
    """
    least = second = min(lists.rest_bound[row], cap_of(current, row))
    best, discounted, k = NONE, lists.discounted, lists.discounted.first[row]
    while k != NONE:
        key = discounted.costs[k] - current.v[discounted.cols[k]]
        best = discounted.cols[k] if key < least else best
        least, second = min(least, key), min(second, max(least, key))
        k = discounted.following[k]
    for at in range(np.uint64(lists.start[row]), np.uint64(lists.stop[row])):
        col = lists.cols[at]
        key = lists.costs[at] - current.v[np.uint64(col)]
        best = col if key < least else best
        least, second = min(least, key), min(second, max(least, key))
    return best, least, second
