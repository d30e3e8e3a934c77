"""The cheapest few columns seen so far in one row."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import hot, inlined, step
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.model.arrays import Floats, Ints

HASH_16 = 40503
"""2^16 over the golden ratio. Multiplying by it scatters rows, so that each breaks ties its way."""


class Shortlist(NamedTuple):
    """Entries are in no order until the list is full, and from then on a max-heap by key."""

    keys: Floats
    """Each entry's cost minus its column's price."""
    cols: Ints
    costs: Floats
    words: NDArray[np.uint64]
    """Scratch for `lines.shortlist_line`: one bit mask for each of 64 blocks."""


@step
def new_shortlist(room: int) -> Shortlist:
    return Shortlist(
        np.empty(room), np.empty(room, np.int64), np.empty(room), np.empty(64, np.uint64)
    )


@hot
def shortlist_in(scratch: Floats, room: int) -> tuple[Shortlist, Floats]:
    """Do as `new_shortlist` does in 3 × room + 96 cells of scratch, and return the rest too."""
    keys, scratch = floats(scratch, room)
    cols, scratch = ints(scratch, room)
    costs, scratch = floats(scratch, room)
    words, scratch = floats(scratch, 64)
    return Shortlist(keys, cols, costs, words.view(np.uint64)), scratch


@inlined
def offer(
    best: Shortlist, size: int, room: int, limit: float, key: float, col: int, cost: float
) -> tuple[int, float]:
    """Add an entry whose key is below `limit`. Returns the new size and the new limit.

    Every column that was passed over or pushed out has a key of at least the limit.
    """
    at = np.uint64(size if size < room else 0)
    best.keys[at], best.cols[at], best.costs[at] = key, col, cost
    if size + 1 < room:
        return size + 1, limit
    _restore_heap(best, room // 2 if size < room else 0, room)
    return room, best.keys[0]


@hot
def _restore_heap(best: Shortlist, last_parent: int, size: int) -> None:
    keys, cols, costs, _ = best
    for parent in range(last_parent, -1, -1):
        at, key, col, cost = parent, keys[parent], cols[parent], costs[parent]
        while 2 * at + 1 < size:
            child = 2 * at + 1
            child += keys[min(child + 1, size - 1)] > keys[child]
            if keys[child] <= key:
                break
            keys[at], cols[at], costs[at] = keys[child], cols[child], costs[child]
            at = child
        keys[at], cols[at], costs[at] = key, col, cost
