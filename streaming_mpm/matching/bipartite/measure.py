"""What a finished solve's pairs cost, and how large its numbers are."""

import numpy as np

from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.source import Source, cost_of
from streaming_mpm.model.arrays import NONE, Floats, Ints

_INF_BITS = 0x7FF << 52
_SIGNLESS = 2**63 - 1
_BLOCK = 32


@kernel
def measure(
    source: Source, side: Side, first_prices: Floats, penalty: float, known: Ints, costs: Floats
) -> tuple[int, tuple[float, float, float, float]]:
    """The number of pairs and their `Scales`. Gives each row the cost of its pair, or 0, in
    `costs`, which holds that of its `known` column or NaN."""
    mate = side.mate
    for begin in range(0, len(mate), _BLOCK):
        end, is_stale = min(begin + _BLOCK, len(mate)), False
        for row in range(np.uint64(begin), np.uint64(end)):
            is_stale |= (mate[row] != known[row]) | (costs[row] != costs[row])
        for row in range(begin, end if is_stale else begin):
            if mate[row] != known[row] or costs[row] != costs[row]:
                costs[row] = 0.0 if mate[row] == NONE else cost_of(source, row, mate[row])
    count, least, mean = 0, _INF_BITS, 0.0
    for row in range(len(mate)):
        size = _size_bits(costs[row])
        count, least = count + (mate[row] != NONE), min(least, size if size else _INF_BITS)
    share = 1 / max(count, 1)
    for row in range(0, len(mate) - 1, 2):
        mean += abs(costs[row]) * share + abs(costs[row + 1]) * share
    mean += abs(costs[-1]) * share if len(mate) % 2 else 0.0
    duals = max(_largest(side.u, penalty), _largest(side.v, penalty), _largest(first_prices, 0.0))
    return count, (mean, np.int64(least).view(np.float64), _largest(costs, 0.0), duals)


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
    return float(np.int64(min(largest, _INF_BITS)).view(np.float64))
