"""Better column prices in a few sweeps, without solving the matching problem.

With all other prices fixed, a column's best price is anywhere between the highest and the second
highest that a row would pay for it. Every column moves towards the middle of that range at once.
"""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel
from streaming_mpm.matching.costs.scratch import floats
from streaming_mpm.matching.lp.reduced_costs import PlainReducedCosts, ReducedCosts
from streaming_mpm.model.arrays import Floats, Ints

_DAMPING = 0.8
"""The share of the way that a price moves in one sweep. Whole moves, made all at once, overshoot.
"""


def balance(
    reduced: ReducedCosts, row_cap: float, least: Floats | float, most: Floats, sweeps: int
) -> Floats:
    """Return how much to raise each price, from `least` to `most`. No row pays over `row_cap`."""
    rises, lower = np.empty(len(most)), np.empty(len(most))
    lower[:] = least
    _balance(reduced[:], float(row_cap), (lower, most), sweeps, rises, np.empty(2 * len(most) + 16))
    return rises


@hot_kernel
def _balance(
    reduced: PlainReducedCosts,
    row_cap: float,
    limits: tuple[Floats, Floats],
    sweeps: int,
    rises: Floats,
    scratch: Floats,
) -> None:
    sweep(reduced, row_cap, limits, sweeps, rises, scratch)


@hot
def sweep(
    reduced: PlainReducedCosts,
    row_cap: float,
    limits: tuple[Floats, Floats],
    sweeps: int,
    rises: Floats,
    scratch: Floats,
) -> None:
    """Fill in `rises`. A column's *bids* are the rises at which rows would take it.

    Only the lowest two of each column are kept. A row that does not list a column is taken to want
    it after a rise of `typical`.
    """
    (start, cols, values, rest_bound), (least, most) = reduced, limits
    lowest, scratch = floats(scratch, len(rises))
    second, _ = floats(scratch, len(rises))
    for j in range(len(rises)):
        rises[j] = 0.0
    typical = _typical_range(start, values)
    for _ in range(sweeps):
        for j in range(len(rises)):
            lowest[j] = second[j] = typical - rises[j]
        for i in range(len(rest_bound)):
            best = runner_up = min(rest_bound[i], row_cap)
            listed = range(np.uint64(start[i]), np.uint64(start[i + 1]))
            for k in listed:
                value = values[k] - rises[np.uint64(cols[k])]
                best, runner_up = min(best, value), min(runner_up, max(best, value))
            if best == np.inf:
                continue
            runner_up = min(runner_up, best + typical)
            for k in listed:
                col = np.uint64(cols[k])
                value, low = values[k] - rises[col], lowest[col]
                bid = value - (runner_up if value == best else best)
                lowest[col], second[col] = min(low, bid), min(second[col], max(low, bid))
        for j in range(len(rises)):
            rise = rises[j] + _DAMPING * (lowest[j] + second[j]) / 2
            rises[j] = min(max(rise, least[j]), most[j])


@hot
def _typical_range(start: Ints, values: Floats) -> float:
    """Return the geometric mean of the rows' ranges, which a few huge values do not sway."""
    logs, count = 0.0, 0
    for i in range(len(start) - 1):
        low, high = np.inf, -np.inf
        for k in range(start[i], start[i + 1]):
            low, high = min(low, values[k]), max(high, values[k])
        if 0 < high - low < np.inf:
            logs, count = logs + np.log(high - low), count + 1
    return np.exp(logs / count) if count else 0.0
