"""Match the easy rows by auction.

A bid costs a fraction of a step of a search, since the rows that bid next are known well ahead.
"""

import math

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.matching.sparse.view import EdgeView, edge_key, fetch_ahead
from streaming_mpm.model.arrays import NONE, Ints

_ROUNDS_JUDGED = 8
_BIDS_PER_STEP = 40
"""Every _ROUNDS_JUDGED rounds, the auction stops if it made more than this many bids for each step
that it saved the forest. With k of n rows free, the forest takes about √(n/k) steps for each.
"""


@kernel
def auction(view: EdgeView, queue: Ints, max_bid: float) -> None:
    """Let the distinct unmatched rows in `queue` bid, and give them all feasible duals.

    `queue` is overwritten.
    """
    count = before = len(queue)
    rounds = bids = 0
    while count:
        bids += count
        _bid(view, queue, count, max_bid)
        count = _award(view.current, queue, count)
        rounds += 1
        if rounds % _ROUNDS_JUDGED == 0:
            steps_saved = (before - count) * math.sqrt(len(view.current.u) / before)
            if bids > _BIDS_PER_STEP * steps_saved:
                break
            before, bids = count, 0
    for k in range(count):
        _, least, _ = _cheapest(view, queue[k])
        view.current.u[queue[k]] = least if least < np.inf else 0.0


@inlined
def _bid(view: EdgeView, queue: Ints, count: int, max_bid: float) -> None:
    """Let each row claim its cheapest column, and lower the price until its next is as good."""
    current = view.current
    for k in range(count):
        fetch_ahead(view, queue, k, count)
        row = queue[k]
        col, least, second = _cheapest(view, row)
        if col == NONE:
            current.u[row] = least if least < np.inf else 0.0
            continue
        drop = min(second - least, max_bid)
        current.mate[row], current.u[row], current.v[col] = col, least + drop, current.v[col] - drop
        prefetch(current.owner, col)


@inlined
def _award(current: PrimalDual, queue: Ints, count: int) -> int:
    """Give each column to its last bidder. Queue the outbid rows, and return their number."""
    outbid = 0
    for k in range(count):
        row, col = queue[k], current.mate[queue[k]]
        if col != NONE:
            loser, current.owner[col] = current.owner[col], row
            if loser != NONE:
                current.mate[loser], queue[outbid] = NONE, loser
                outbid += 1
    return outbid


@inlined
def _cheapest(view: EdgeView, row: int) -> tuple[int, float, float]:
    """Return the cheapest column (NONE for staying unmatched), its key, and the next key."""
    previous_col, best = view.previous_mates[row], NONE
    least = second = cap_of(view.current, row)
    for at in range(np.uint64(view.rows.start[row]), np.uint64(view.rows.stop[row])):
        key = edge_key(view, at, previous_col)
        best = view.rows.cols[at] if key < least else best
        least, second = min(least, key), min(second, max(least, key))
    return best, least, second
