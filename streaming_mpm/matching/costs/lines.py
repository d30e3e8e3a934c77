"""The cheapest columns of one contiguous row of costs."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs import vectors
from streaming_mpm.matching.costs.shortlist import HASH_16, Shortlist, offer
from streaming_mpm.matching.costs.vectors import LANES
from streaming_mpm.model.arrays import Floats

INVALID = -1
"""This is returned in place of a shortlist's size if the row holds NaN or −inf."""
BLOCK = 64
"""A block is this many columns, one for each bit of a word. A stretch is this many blocks."""
_ONE = np.uint64(1)


@inlined
def next_above(value: float) -> float:
    """Return what `np.nextafter(value, inf)` does, without a call into the C library."""
    bits = np.float64(value + 0.0).view(np.int64)  # Adding 0.0 turns −0.0 into 0.0.
    return float(np.int64(bits + (bits >> 63 | 1)).view(np.float64)) if value < np.inf else value


@hot
def line_threshold(costs: Floats, prices: Floats, count: int) -> float:
    """Return a limit that at least `count` columns are below, found in one vector pass."""
    return next_above(vectors.threshold(costs, prices, len(costs), float(count)))


@inlined
def line_least(costs: Floats, prices: Floats) -> float:
    """Return the least of costs − prices, or NaN if the row holds NaN or −inf."""
    least = vectors.least(costs, prices, len(costs), -np.inf) if len(costs) >= LANES else -np.inf
    return float(least) if least > -np.inf else _checked_least(costs, prices)


@hot
def _checked_least(costs: Floats, prices: Floats) -> float:
    least = np.inf
    for col in range(len(costs)):
        if not costs[col] > -np.inf:
            return np.nan
        least = min(least, costs[col] - prices[col])
    return least


@hot
def shortlist_line(
    costs: Floats, row: int, prices: Floats, limit: float, room: int, best: Shortlist
) -> tuple[int, float]:
    """Fill `best` with the cheapest columns below `limit`.

    Returns how many, and a lower bound on the keys of the others. One loop visits the columns found
    in a whole stretch, because a loop for each block would mispredict its exit every time. Each row
    begins at a different block, so that rows full of ties list different columns.
    """
    n_cols, words, size = len(costs), best.words, 0
    for stretch in range(0, n_cols, BLOCK * BLOCK):
        blocks, busy = min((n_cols - stretch + BLOCK - 1) // BLOCK, BLOCK), np.uint64(0)
        for k in range(blocks):
            words[k] = block_below(costs, prices, stretch + k * BLOCK, limit)
            busy |= np.uint64(words[k] != 0) << np.uint64(k)
        later = ~np.uint64(0) << np.uint64((row * HASH_16 & 0xFFFF) * blocks >> 16)
        while busy:
            k = vectors.lowest_bit(busy & later if busy & later else busy)
            hits = words[np.uint64(k)]
            col = stretch + k * BLOCK + vectors.lowest_bit(hits)
            cost, hits = costs[np.uint64(col)], hits & (hits - _ONE)
            key = cost - prices[np.uint64(col)]
            if not cost > -np.inf:
                return INVALID, limit
            if key < limit:
                size, limit = offer(best, size, room, limit, key, col, cost)
            else:
                hits &= block_below(costs, prices, stretch + k * BLOCK, limit)
            words[np.uint64(k)] = hits
            busy ^= np.uint64(hits == 0) << np.uint64(k)
    return size, limit


@inlined
def block_below(costs: Floats, prices: Floats, at: int, limit: float) -> np.uint64:
    """Return `vectors.below` for the columns from `at` to the end of the block or of the row."""
    hits, left = np.uint64(0), len(costs) - at
    if left >= BLOCK:
        for k in range(0, BLOCK, LANES):
            hits |= vectors.below(costs, prices, at + k, limit) << np.uint64(k)
    elif len(costs) < LANES:
        for k in range(left):
            hits |= np.uint64(not costs[k] - prices[k] >= limit) << np.uint64(k)
    else:
        for k in range(0, left, LANES):
            overlap = max(k + LANES - left, 0)
            found = vectors.below(costs, prices, at + k - overlap, limit)
            hits |= found >> np.uint64(overlap) << np.uint64(k)
    return hits
