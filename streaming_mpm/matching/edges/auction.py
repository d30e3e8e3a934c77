"""Repair the duals of the changed rows, and match the easy rows by auction.

A bid costs a fraction of a step of a search, since the rows that bid next are known well ahead.
"""

import math

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.edges.view import View, edge_key, fetch_edges, fetch_row
from streaming_mpm.model.arrays import NONE, Ints

_AHEAD = 6
_ROUNDS_JUDGED = 8
_BIDS_PER_STEP = 10
"""With k of n rows free, the forest takes about √(n/k) steps for each."""
_ROUNDING = 2.0**-48
_WAITING = -np.inf
"""As a row's dual: it is in the queue."""


@kernel
def auction(view: View, queue: Ints, noise: float, longest_bid: float) -> None:
    """`queue` holds the distinct rows whose duals may be infeasible, and is overwritten.

    A matched pair counts as tight within rounding, up to `noise`.
    """
    for row in queue:
        view.side.u[row] = _WAITING
    count = before = len(queue)
    rounds = bids = 0
    while count:
        bids += count
        count = _round(view, queue, count, noise, longest_bid)
        rounds += 1
        if rounds % _ROUNDS_JUDGED == 0:
            steps_saved = (before - count) * math.sqrt(len(view.side.u) / before)
            if bids > _BIDS_PER_STEP * steps_saved:
                break
            before, bids = count, 0
    for k in range(count):
        _, least, _, _ = _cheapest(view, queue[k])
        view.side.u[queue[k]] = least if least < np.inf else 0.0


@inlined
def _round(view: View, queue: Ints, count: int, noise: float, longest_bid: float) -> int:
    """Visit the first `count` rows, and put those that are outbid in their place."""
    outbid = 0
    for k in range(count):
        fetch_row(view, queue[min(k + 2 * _AHEAD, count - 1)])
        fetch_edges(view, queue[min(k + _AHEAD, count - 1)])
        loser = _visit(view, queue[k], noise, longest_bid)
        if loser != NONE and view.side.u[loser] != _WAITING:
            view.side.u[loser], queue[outbid] = _WAITING, loser
            outbid += 1
    return outbid


@inlined
def _visit(view: View, row: int, noise: float, longest_bid: float) -> int:
    """Keep the row's pair if it is tight. Otherwise take the cheapest column, and lower its price
    until the second choice is as good. Returns the row that had it."""
    side, own = view.side, view.side.mate[row]
    col, least, second, held = _cheapest(view, row)
    if held < np.inf and held - least <= min(noise, _ROUNDING * (abs(held) + abs(side.v[own]))):
        side.u[row] = held
        return NONE
    if own != NONE:
        side.mate[row] = side.owner[own] = NONE
    if col == NONE:
        side.u[row] = least if least < np.inf else 0.0
        return NONE
    drop, loser = min(second - least, longest_bid), int(side.owner[col])
    side.u[row], side.v[col] = least + drop, side.v[col] - drop
    side.mate[row], side.owner[col] = col, row
    if loser != NONE:
        side.mate[loser] = NONE
    return loser


@inlined
def _cheapest(view: View, row: int) -> tuple[int, float, float, float]:
    """The cheapest column (NONE: staying unmatched), its key, the next key, and the row's own."""
    favoured, own = view.favoured[row], view.side.mate[row]
    least = second = view.side.row_ceiling[row]
    best, held = NONE, np.inf
    for at in range(np.uint64(view.rows.start[row]), np.uint64(view.rows.stop[row])):
        col, key = view.rows.cols[at], edge_key(view, at, favoured)
        best, held = col if key < least else best, key if col == own else held
        least, second = min(least, key), min(second, max(least, key))
    return best, least, second, held
