"""What a finished solve's pairs cost, and how large its numbers are."""

import numpy as np

from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.source import CostSource, cost_of
from streaming_mpm.model.arrays import NONE, Floats, Ints

_INF_BITS = 0x7FF << 52
_SIGNLESS = 2**63 - 1
_BLOCK = 64
"""Rows are read from memory once, a block at a time."""


@kernel
def measure(
    source: CostSource, side: Side, first_prices: Floats, penalty: float, known: Ints, costs: Floats
) -> tuple[int, tuple[float, float, float, float]]:
    """The number of pairs and their `Scales`. Gives each row the cost of its pair, or 0, in
    `costs`, which holds that of its `known` column or NaN."""
    count, mean, least, largest = 0, 0.0, _INF_BITS, 0
    for begin in range(0, len(costs), _BLOCK):
        first, end = np.uint64(begin), np.uint64(min(begin + _BLOCK, len(costs)))
        count += _look_up(source, side.mate, known, costs, first, end)
        for row in range(first, end):
            size = _size_bits(costs[row])
            least, largest = min(least, size if size else _INF_BITS), max(largest, size)
        mean += _share_of_sizes(costs, begin, min(begin + _BLOCK, len(costs)), 1 / len(costs))
    duals = max(_largest(side.u, penalty), _largest(side.v, penalty), _largest(first_prices, 0.0))
    return count, (mean * (len(costs) / max(count, 1)), _size(least), _size(largest), duals)


@inlined
def _look_up(
    source: CostSource, mate: Ints, known: Ints, costs: Floats, first: np.uint64, end: np.uint64
) -> int:
    """Complete the costs of a block of rows, and count its pairs."""
    stale = count = 0
    for row in range(first, end):
        stale += (mate[row] != known[row]) | (costs[row] != costs[row])
        count += mate[row] != NONE
    for row in range(first, end if stale else first):
        if mate[row] != known[row] or costs[row] != costs[row]:
            costs[row] = (
                0.0 if mate[row] == NONE else cost_of(source, int(np.int64(row)), mate[row])
            )
    return count


@inlined
def _share_of_sizes(costs: Floats, begin: int, end: int, share: float) -> float:
    """`share` of their sum. Added in a fixed order, so it is the same on every processor."""
    even = odd = 0.0
    for row in range(begin, end - 1, 2):
        even += abs(costs[np.uint64(row)]) * share
        odd += abs(costs[np.uint64(row + 1)]) * share
    return float(even + odd + (abs(costs[end - 1]) * share if (end - begin) % 2 else 0.0))


@inlined
def _size(bits: int) -> float:
    return float(np.int64(min(bits, _INF_BITS)).view(np.float64))


@inlined
def _size_bits(value: float) -> int:
    """Sizes compare as their bits do, NaN above inf, and only integer maxima are vectorised."""
    return int(np.float64(value).view(np.int64) & _SIGNLESS)


@hot
def _largest(values: Floats, off: float) -> float:
    """Of the sizes, each taken with or without `off` added, whichever is less."""
    largest = 0
    for k in range(len(values)):
        largest = max(largest, min(_size_bits(values[k]), _size_bits(values[k] + off)))
    return _size(largest)
