"""Find the tracked pairs in a new stage, and bring their features up to date."""

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel, step
from streaming_mpm.matching.costs.source import PlainSource, cost_of, named_source
from streaming_mpm.matching.costs.tree import Metric, point_cost
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.features import (
    COUNT,
    INVERSE_AGE,
    MEAN_GAP,
    NEXT_STEP,
    PRICE,
    SLACK,
    STEP,
    Float32s,
    Observed,
    clipped,
)
from streaming_mpm.matching.tracking.order import value_of_rank
from streaming_mpm.model.arrays import Floats, Ints

_BOTH = 2 * COUNT
_LARGEST_STEP = 1e300
"""A larger median step counts as this, so that the unit stays finite."""
_LARGEST_RESCALE = 1e30
"""Old features are multiplied by at most this when the unit shrinks, so that 0 stays 0."""

Tracked = tuple[Ints, Floats, Float32s, Float32s, float]
"""The pairs' old rows, which ascend, and their costs, features, stability and unit."""
Ahead = tuple[tuple[int, float, float], Floats, Floats]
"""A metric, and where the rows' and the columns' points will be next. Both may be empty."""
NO_POINTS_AHEAD: Ahead = ((0, 0.0, 0.0), np.empty((0, 0)), np.empty((0, 0)))


@kernel
def observe(
    source: PlainSource,
    vertices: tuple[int, int],
    tracked: Tracked,
    rows: Ints,
    cols: Ints,
    ahead: Ahead,
    penalty: float,
) -> tuple[Observed, float, Floats]:
    """Return the pairs that are still allowed and close to being worth a move, and the new unit.

    Also return the evidence: for each of those pairs, its features before and after this change of
    costs, less their means over its old row. What a row's pairs share affects no choice.

    The tracked pairs are now at `rows` and `cols`, with NONE for an end that has left. `vertices`
    says how many there are, and which of them is the first column.
    """
    size = len(rows)
    costs, unit = _costs_and_unit(source, rows, cols, tracked[1], penalty)
    new_rows, new_cols = np.empty(size, np.int64), np.empty(size, np.int64)
    values, stability, evidence = np.empty((size, COUNT)), np.empty(size), np.empty((size, _BOTH))
    room = new_rows, new_cols, costs, values, stability
    count = _keep_near(tracked, rows, cols, ahead, unit, room, evidence, np.empty(_BOTH))
    observed = new_rows[:count], new_cols[:count], costs[:count], values[:count], stability[:count]
    _limit_stability(observed, np.empty(vertices[0]), vertices[1], penalty / unit)
    return observed, unit, evidence[:count]


@hot
def _keep_near(
    tracked: Tracked,
    rows: Ints,
    cols: Ints,
    ahead: Ahead,
    unit: float,
    observed: Observed,
    evidence: Floats,
    sums: Floats,
) -> int:
    """Fill in `observed` and `evidence`, and return the number of pairs. `sums` is scratch.

    `observed` comes holding the present costs of all the tracked pairs.
    """
    groups, old_costs, old, old_stability, old_unit = tracked
    new_rows, new_cols, costs, values, stability = observed
    rescale, metric = min(old_unit / unit, _LARGEST_RESCALE), Metric(*ahead[0])
    count = first = 0
    for k in range(len(rows)):
        row, col, cost, change = rows[k], cols[k], costs[k], (costs[k] - old_costs[k]) / unit
        if abs(change) + abs(old[SLACK, k]) * rescale < tuning.FEATURE_LIMIT:
            at = np.uint64(count)
            later = point_cost(metric, ahead[1], row, ahead[2], col) if len(ahead[1]) else cost
            _advance(old, k, rescale, change, (later - cost) / unit, evidence[at], values[at])
            new_rows[at], new_cols[at], costs[at] = row, col, cost
            stability[at], count = old_stability[k] + tuning.STABILITY_GROWTH, count + 1
        if count > first and (k + 1 == len(rows) or groups[k + 1] != groups[k]):
            _centre(evidence[first:count], sums)
            first = count
    return count


@step
def _costs_and_unit(
    plain: PlainSource, rows: Ints, cols: Ints, old_costs: Floats, penalty: float
) -> tuple[Floats, float]:
    """Return the pairs' costs, and the penalty plus the upper median of their finite changes."""
    source, costs, sizes, count = named_source(plain), np.empty(len(rows)), np.empty(len(rows)), 0
    for k in range(len(rows)):
        costs[k] = cost_of(source, rows[k], cols[k]) if rows[k] | cols[k] >= 0 else np.inf
        sizes[count] = abs(costs[k] - old_costs[k])
        count += sizes[count] < np.inf
    median = value_of_rank(sizes, count, count // 2) if count else 0.0
    return costs, penalty + min(median, _LARGEST_STEP)


@inlined
def _advance(
    old: Float32s,
    k: int,
    rescale: float,
    change: float,
    next_change: float,
    both: Floats,
    new: Floats,
) -> None:
    """Write pair k's `new` features, and in `both` its old ones before those. The duals are old."""
    slack, price, gap = old[SLACK, k] * rescale, old[PRICE, k] * rescale, old[MEAN_GAP, k] * rescale
    inverse_age = old[INVERSE_AGE, k] / (1.0 + old[INVERSE_AGE, k])
    gap = (gap - change) * (1 - max(inverse_age, tuning.RUNNING_MEAN_RATE))
    new[SLACK], new[PRICE], new[STEP] = clipped(slack + change), clipped(price), change
    new[NEXT_STEP], new[MEAN_GAP], new[INVERSE_AGE] = (
        clipped(next_change),
        clipped(gap),
        inverse_age,
    )
    for a in range(COUNT):
        both[a], both[COUNT + a] = (
            clipped(old[a, k] * (rescale if a < INVERSE_AGE else 1.0)),
            new[a],
        )


@inlined
def _centre(evidence: Floats, sums: Floats) -> None:
    """Take each column's mean off it."""
    share = 1 / len(evidence)
    for a in range(_BOTH):
        sums[a] = 0.0
    for k in range(len(evidence)):
        for a in range(_BOTH):
            sums[a] += evidence[k, a]
    for k in range(len(evidence)):
        for a in range(_BOTH):
            evidence[k, a] -= share * sums[a]


@hot
def _limit_stability(observed: Observed, limits: Floats, first_col: int, penalty: float) -> None:
    """Cut each pair's stability to suit the largest step at either of its ends.

    On a random walk the best number of stages grows as (penalty ÷ step) ^ (2/3).
    """
    rows, cols, _, values, stability = observed
    for vertex in range(len(limits)):
        limits[vertex] = 0.0
    for k in range(len(rows)):
        row, col, size = np.uint64(rows[k]), np.uint64(first_col + cols[k]), abs(values[k, STEP])
        limits[row], limits[col] = max(limits[row], size), max(limits[col], size)
    for vertex in range(len(limits)):
        ratio = tuning.STABILITY_SCALE**1.5 * penalty / limits[vertex]
        limits[vertex] = ratio ** (2 / 3) if 1 < ratio < np.inf else ratio if ratio > 1 else 1.0
    for k in range(len(rows)):
        stability[k] = min(stability[k], limits[rows[k]], limits[first_col + cols[k]])
