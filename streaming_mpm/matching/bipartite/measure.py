"""Find what a finished solve's pairs cost, and how large its numbers are."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.arithmetic import two_sum
from streaming_mpm.matching.costs.source import CostSource, cost_of
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.model.arrays import NONE, Floats, Ints, Tally

_INF_BITS = 0x7FF << 52
_SIGNLESS = 2**63 - 1
_LONGEST_SUM = 1024
"""Longer lists of costs are left to NumPy, which adds them sooner."""
_BLOCK = 64
"""Several loops run over this many rows in turn, so that each row comes from memory only once."""


@hot
def measure(
    source: CostSource,
    current: PrimalDual,
    first_prices: Floats,
    penalty: float,
    known: Ints,
    costs: Floats,
) -> tuple[int, tuple[float, float, float, float]]:
    """Return the number of pairs and the fields of their `Magnitudes`, and complete `costs`.

    On entry, `costs` holds the cost of each row's `known` column, or NaN, unless `known` is empty.
    On return it holds the cost of each row's pair, or 0.
    """
    mate, _, u, v, _, _ = current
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


@hot
def tally(mate: Ints, costs: Floats, previous_rows: Ints, previous_cols: Ints) -> Tally:
    """Return the answer's `Tally`. `costs` has each row's cost, or 0."""
    kept = 0
    for k in range(len(previous_rows)):
        kept += mate[np.uint64(previous_rows[k])] == previous_cols[k]
    return _rounded_sum(costs) if len(costs) <= _LONGEST_SUM else np.nan, kept


@inlined
def _rounded_sum(values: Floats) -> float:
    """Return the float nearest to the exact sum, or NaN in the rare case that it is in doubt.

    The error of each addition is found exactly, so only the sum of those errors is rounded.
    """
    total = errors = sizes = 0.0
    for value in values:
        total, error = two_sum(total, value)
        errors, sizes = errors + error, sizes + abs(error)
    doubt = sizes * (len(values) + 2) * 2.0**-52
    low, high = total + (errors - doubt), total + (errors + doubt)
    return low if low == high else np.nan


@inlined
def _look_up(
    source: CostSource, mate: Ints, known: Ints, costs: Floats, first: np.uint64, end: np.uint64
) -> int:
    """Complete the costs of a block of rows, and count its pairs."""
    stale, count = int(not len(known)), 0
    for row in range(first, end):
        count += mate[row] != NONE
    for row in range(first, first if stale else end):
        stale += _is_stale(mate[row], known[row], costs[row])
    for row in range(first, end if stale else first):
        if not len(known) or _is_stale(mate[row], known[row], costs[row]):
            col = mate[row]
            costs[row] = 0.0 if col == NONE else cost_of(source, int(np.int64(row)), col)
    return count


@inlined
def _is_stale(col: int, known: int, cost: float) -> bool:
    """A row whose column has left is known to have none, but still holds that pair's cost."""
    return (col != known) | (cost != cost) | ((col == NONE) & (cost != 0))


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
