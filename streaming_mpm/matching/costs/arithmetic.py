"""Order statistics and exact sums, for compiled code."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.model.arrays import Floats

_HASH_32 = 2654435761
"""2^32 over the golden ratio. It picks pivots in place of a random generator."""


@inlined
def two_sum(a: float, b: float) -> tuple[float, float]:
    """Return a + b as a float, and exactly what rounding took off it."""
    total = a + b
    added = total - a
    return total, (a - (total - added)) + (b - added)


@hot
def value_of_rank(values: Floats, count: int, rank: int) -> float:
    """Return what sorting would put at `rank` among the first `count` values, none of them NaN.

    This is quickselect, with no branch on a value in its loops. It overwrites `values`.
    """
    while True:
        pivot, below, above = values[(count + rank) * _HASH_32 % count], 0, 0
        for k in range(count):
            below += values[k] < pivot
            above += values[k] > pivot
        if below <= rank < count - above:
            return float(pivot)
        sign, kept = 1.0 if rank < below else -1.0, 0
        for k in range(count):
            value = values[np.uint64(kept)] = values[k]
            kept += sign * value < sign * pivot
        rank, count = rank if rank < below else rank - (count - above), kept
