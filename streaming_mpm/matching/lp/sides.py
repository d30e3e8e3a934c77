"""The least that a matching pays on one side of a stage, at given prices for its places.

A *place* is room for one more pair at a vertex. Filling it adds the vertex's price, and a vertex's
first place also saves its unmatched cost.
"""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel, inlined
from streaming_mpm.matching.costs.arithmetic import two_sum, value_of_rank
from streaming_mpm.model.arrays import Floats, Ints

ROUNDING = 64 * float(np.finfo(np.float64).eps)
"""Each value is lowered by this share of the size of its terms, more than rounding can add."""
OPTIONAL = -1
Side = tuple[Ints, Floats, int]
"""Each vertex's number of places and its unmatched cost, and how many places every matching leaves
empty, or OPTIONAL if that is free. Scratch must have a cell for each place."""


@hot
def level_of(side: Side, prices: Floats, scratch: Floats) -> float:
    """Return what the dearest place that must be filled adds, or 0 if none must be.

    Cutting each price to this plus its vertex's unmatched cost does not lower `least_paid`.
    """
    room, unmatched_cost, spare = side
    count = 0
    for vertex in range(0 if spare == OPTIONAL else len(room)):
        for place in range(room[vertex]):
            scratch[count] = prices[vertex] - (0.0 if place else unmatched_cost[vertex])
            count += 1
    return value_of_rank(scratch, count, count - spare - 1) if count > max(spare, 0) else 0.0


@hot
def least_paid(side: Side, prices: Floats, more: Floats, scratch: Floats) -> float:
    """Return the least that a matching pays on this side, less an allowance for rounding.

    The allowance also covers `more` for each place of a vertex, unless that is empty.
    """
    room, unmatched_cost, spare = side
    unfilled = -spare
    for count in room:
        unfilled += count
    level = -np.inf if not unfilled else level_of(side, prices, scratch) if spare else np.inf
    total = errors = size = 0.0
    for vertex in range(len(room)):
        paid, price, count = unmatched_cost[vertex], prices[vertex], room[vertex]
        size += paid
        if count:
            size += count * (abs(price) + (more[vertex] if len(more) else 0.0))
            paid, filled = _paid_below(price, paid, count, level)
            unfilled -= filled
        total, error = two_sum(total, paid)
        errors += error
    if spare != OPTIONAL and unfilled > 0:  # The other places that must be filled tie at the level.
        errors += unfilled * level
    return total + errors - ROUNDING * size


@inlined
def _paid_below(price: float, unmatched_cost: float, room: int, level: float) -> tuple[float, int]:
    """Fill a vertex's places that add less than `level`. Return what it pays, and their number."""
    filled = room if price < level else int(price - unmatched_cost < level)
    return filled * price if filled else unmatched_cost, filled


@hot_kernel
def level_and_paid(
    side: Side, prices: Floats, more: Floats, scratch: Floats, is_paid: bool
) -> float:
    """Give Python `least_paid`, or else `level_of`."""
    return least_paid(side, prices, more, scratch) if is_paid else level_of(side, prices, scratch)
