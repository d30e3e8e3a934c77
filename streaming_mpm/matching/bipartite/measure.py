"""Find what a finished solve's pairs cost, and how large its numbers are."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel
from streaming_mpm.matching.costs.source import CostSource, PlainSource, cost_of, named_source
from streaming_mpm.matching.primal_dual.iterate import PlainPrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints

_INF_BITS = 0x7FF << 52
_SIGNLESS = 2**63 - 1
_BLOCK = 64
"""Several loops run over this many rows in turn, so that each row comes from memory only once."""


@kernel
def measure(
    plain_source: PlainSource,
    current: PlainPrimalDual,
    first_prices: Floats,
    penalty: float,
    known: Ints,
    costs: Floats,
) -> tuple[int, tuple[float, float, float, float]]:
    """Return the number of pairs and the fields of their `Magnitudes`, and complete `costs`.

    On entry, `costs` holds the cost of each row's `known` column, or NaN. On return it holds the
    cost of each row's pair, or 0.
    """
    source, (mate, _, u, v, _, _) = named_source(plain_source), current
    count, mean, least, largest = 0, 0.0, _INF_BITS, 0
    for begin in range(0, len(costs), _BLOCK):
        first, end = np.uint64(begin), np.uint64(min(begin + _BLOCK, len(costs)))
        count += _look_up(source, mate, known, costs, first, end)
        for row in range(first, end):
            size = _size_bits(costs[row])
            least, largest = min(least, size if size else _INF_BITS), max(largest, size)
        mean += _share_of_sizes(costs, begin, min(begin + _BLOCK, len(costs)), 1 / len(costs))
    duals = max(_largest(u, penalty), _largest(v, penalty))
    duals = max(duals, _largest(first_prices, 0.0))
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
            col = mate[row]
            costs[row] = 0.0 if col == NONE else cost_of(source, int(np.int64(row)), col)
    return count


@inlined
def _share_of_sizes(costs: Floats, begin: int, end: int, share: float) -> float:
    """Return `share` of the sum of the sizes, added in an order that no processor changes."""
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
    """Return the bits of abs(value), which sort as the sizes do, with NaN above inf.

    The compiler vectorises the maximum of integers, but not of floats.
    """
    return int(np.float64(value).view(np.int64) & _SIGNLESS)


@hot
def _largest(values: Floats, off: float) -> float:
    """Return the largest size among the values, each with `off` added if that makes it smaller."""
    largest = 0
    for k in range(len(values)):
        largest = max(largest, min(_size_bits(values[k]), _size_bits(values[k] + off)))
    return _size(largest)
