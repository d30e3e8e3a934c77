"""Match the easy rows by auction.

A bid costs a fraction of a step of a search, since the rows that bid next are known well ahead.
"""

import math

import numpy as np

from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.hints import prefetch
from streaming_mpm.matching.sparse.view import View, edge_key, fetch_ahead
from streaming_mpm.model.arrays import NONE, Ints

_ROUNDS_JUDGED = 8
_BIDS_PER_STEP = 40
"""With k of n rows free, the forest takes about √(n/k) steps for each."""


@kernel
def auction(view: View, queue: Ints, longest_bid: float) -> None:
    """`queue` holds distinct unmatched rows, and is overwritten. All get feasible duals."""
    count = before = len(queue)
    rounds = bids = 0
    while count:
        bids += count
        _bid(view, queue, count, longest_bid)
        count = _award(view.side, queue, count)
        rounds += 1
        if rounds % _ROUNDS_JUDGED == 0:
            steps_saved = (before - count) * math.sqrt(len(view.side.u) / before)
            if bids > _BIDS_PER_STEP * steps_saved:
                break
            before, bids = count, 0
    for k in range(count):
        _, least, _ = _cheapest(view, queue[k])
        view.side.u[queue[k]] = least if least < np.inf else 0.0


@inlined
def _bid(view: View, queue: Ints, count: int, longest_bid: float) -> None:
    """Each row claims its cheapest column, and lowers the price until its next is as good."""
    side = view.side
    for k in range(count):
        fetch_ahead(view, queue, k, count)
        row = queue[k]
        col, least, second = _cheapest(view, row)
        if col == NONE:
            side.u[row] = least if least < np.inf else 0.0
            continue
        drop = min(second - least, longest_bid)
        side.mate[row], side.u[row], side.v[col] = col, least + drop, side.v[col] - drop
        prefetch(side.owner, col)


@inlined
def _award(side: Side, queue: Ints, count: int) -> int:
    """A column goes to its last bidder. The rows that are outbid become the queue."""
    outbid = 0
    for k in range(count):
        row, col = queue[k], side.mate[queue[k]]
        if col != NONE:
            loser, side.owner[col] = side.owner[col], row
            if loser != NONE:
                side.mate[loser], queue[outbid] = NONE, loser
                outbid += 1
    return outbid


@inlined
def _cheapest(view: View, row: int) -> tuple[int, float, float]:
    """The cheapest column (NONE: staying unmatched), its key, and the next key."""
    favoured, best = view.favoured[row], NONE
    least = second = ceiling_of(view.side, row)
    for at in range(np.uint64(view.rows.start[row]), np.uint64(view.rows.stop[row])):
        key = edge_key(view, at, favoured)
        best = view.rows.cols[at] if key < least else best
        least, second = min(least, key), min(second, max(least, key))
    return best, least, second
