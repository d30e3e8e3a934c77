"""Better column prices in a few sweeps, without solving the matching problem.

With all other prices fixed, a column's best price is anywhere between what its keenest and its
second keenest row would give for it. Every column moves towards the middle of that range at once.
"""

import numpy as np

from streaming_mpm.matching.compiled import hot, kernel
from streaming_mpm.matching.lp.offers import Offers
from streaming_mpm.model.arrays import Floats, Ints

_DAMPING = 0.8


def balance(
    offers: Offers, ceiling: float, least: Floats | float, most: Floats, sweeps: int
) -> Floats:
    """How much to raise each price, from `least` to `most`. No row pays past the `ceiling`."""
    rises, keenest, second, lowest = np.zeros((4, len(most)))
    lowest[:] = least
    _sweep(*offers, float(ceiling), lowest, most, sweeps, rises, keenest, second)
    return rises


@kernel
def _sweep(
    start: Ints,
    cols: Ints,
    values: Floats,
    floor: Floats,
    ceiling: float,
    least: Floats,
    most: Floats,
    sweeps: int,
    rises: Floats,
    keenest: Floats,
    second: Floats,
) -> None:
    """A bid is how far the price would have to rise for the row to take that column.

    Rows that made no offer for a column are taken to want it once it has risen by `reach`.
    """
    reach = _typical_range(start, values)
    for _ in range(sweeps):
        for j in range(len(rises)):
            keenest[j] = second[j] = reach - rises[j]
        for i in range(len(floor)):
            best = runner_up = min(floor[i], ceiling)
            for k in range(start[i], start[i + 1]):
                value = values[k] - rises[cols[k]]
                best, runner_up = min(best, value), min(runner_up, max(best, value))
            if best == np.inf:
                continue
            runner_up = min(runner_up, best + reach)
            for k in range(start[i], start[i + 1]):
                j = cols[k]
                value = values[k] - rises[j]
                bid = value - (runner_up if value == best else best)
                keenest[j], second[j] = min(keenest[j], bid), min(second[j], max(keenest[j], bid))
        for j in range(len(rises)):
            rise = rises[j] + _DAMPING * (keenest[j] + second[j]) / 2
            rises[j] = min(max(rise, least[j]), most[j])


@hot
def _typical_range(start: Ints, values: Floats) -> float:
    """The geometric mean of the rows' ranges of values, which a few huge ones do not sway."""
    logs, count = 0.0, 0
    for i in range(len(start) - 1):
        low, high = np.inf, -np.inf
        for k in range(start[i], start[i + 1]):
            low, high = min(low, values[k]), max(high, values[k])
        if 0 < high - low < np.inf:
            logs, count = logs + np.log(high - low), count + 1
    return np.exp(logs / count) if count else 0.0
