"""Find the tracked pairs in a new stage, and bring their features up to date."""

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel, inlined
from streaming_mpm.matching.costs.arithmetic import value_of_rank
from streaming_mpm.matching.costs.source import CostSource, PlainSource, cost_of, hot_source
from streaming_mpm.matching.costs.tree import Metric, point_cost
from streaming_mpm.matching.costs.vectors import adder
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
from streaming_mpm.model.arrays import Floats, Ints

_BOTH = 2 * COUNT
_add = adder(_BOTH)
_LARGEST_STEP = 1e300
"""A larger median step counts as this, so that the unit stays finite."""
_LARGEST_RESCALE = 1e30
"""Old features are multiplied by at most this when the unit shrinks, so that 0 stays 0."""

Tracked = tuple[Ints, Floats, Float32s, Float32s, float]
"""The pairs' old rows, which ascend, and their costs, features, stability and unit."""
Ahead = tuple[tuple[int, float, float], Floats, Floats]
"""A metric, and where the rows' and the columns' points will be next. Both may be empty."""
NO_POINTS_AHEAD: Ahead = ((0, 0.0, 0.0), np.empty((0, 0)), np.empty((0, 0)))


@hot_kernel
def extrapolate(old_points: Floats, old_to_new: Ints, points: Floats) -> None:
    """Repeat the last move of each point that had one. An empty map keeps the order."""
    for was in range(len(old_points)):
        now = old_to_new[was] if len(old_to_new) else was
        for axis in range(points.shape[1] if now >= 0 else 0):
            points[now, axis] = 2 * points[now, axis] - old_points[was, axis]


def observe(
    source: PlainSource,
    vertices: tuple[int, int],
    tracked: Tracked,
    now: tuple[Ints, Ints],
    ahead: Ahead,
    penalty: float,
    moments: Floats,
) -> tuple[Observed, float]:
    """Return the pairs that are still allowed and close to being worth a move, and the new unit.

    Their *evidence* is their features before and after this change of costs, less the means over
    their old row, since what a row's pairs share affects no choice. Its products are added to
    `moments`.

    The tracked pairs are `now` at these rows and columns, with NONE for an end that has left.
    `vertices` says how many there are, and which of them is the first column.
    """
    size = len(now[0])
    rows, cols, costs = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
    values, stability = np.empty((size, COUNT)), np.empty(size)
    seen, evidence = (rows, cols, costs, values, stability), np.empty((size, _BOTH))
    scratch = np.empty(max(size, vertices[0], _BOTH))
    end, unit = _observe(source, vertices, tracked, now, ahead, penalty, seen, evidence, scratch)
    moments += evidence.T[:COUNT, :end] @ evidence[:end]
    if end < size:
        seen = rows[:end], cols[:end], costs[:end], values[:end], stability[:end]
    return seen, unit


@hot_kernel
def _observe(
    source: PlainSource,
    vertices: tuple[int, int],
    tracked: Tracked,
    now: tuple[Ints, Ints],
    ahead: Ahead,
    penalty: float,
    observed: Observed,
    evidence: Floats,
    scratch: Floats,
) -> tuple[int, float]:
    unit = penalty + _median_step(hot_source(source), now, tracked[1], observed[2], scratch)
    count = _keep_near(tracked, now, ahead, unit, observed, evidence, scratch)
    _limit_stability(observed, count, scratch[: vertices[0]], vertices[1], penalty / unit)
    return count, unit


@hot
def _median_step(
    source: CostSource, now: tuple[Ints, Ints], old_costs: Floats, costs: Floats, sizes: Floats
) -> float:
    """Write the pairs' costs, and return the upper median of their finite changes."""
    (rows, cols), count = now, 0
    for k in range(len(rows)):
        costs[k] = cost_of(source, rows[k], cols[k]) if rows[k] | cols[k] >= 0 else np.inf
        size = sizes[np.uint64(count)] = abs(costs[k] - old_costs[k])
        count += size < np.inf
    return min(value_of_rank(sizes, count, count // 2), _LARGEST_STEP) if count else 0.0


@hot
def _keep_near(
    tracked: Tracked,
    now: tuple[Ints, Ints],
    ahead: Ahead,
    unit: float,
    observed: Observed,
    evidence: Floats,
    sums: Floats,
) -> int:
    """Fill in `observed` and `evidence`, and return the number of pairs. `sums` is scratch.

    `observed` comes holding the present costs of all the tracked pairs.
    """
    (groups, old_costs, old, old_stability, old_unit), (rows, cols) = tracked, now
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
    both[SLACK], both[PRICE] = clipped(slack), clipped(price)
    both[STEP] = clipped(old[STEP, k] * rescale)
    both[NEXT_STEP] = clipped(old[NEXT_STEP, k] * rescale)
    both[MEAN_GAP] = clipped(old[MEAN_GAP, k] * rescale)
    both[INVERSE_AGE] = clipped(old[INVERSE_AGE, k] * 1.0)
    after = both[COUNT:]
    after[SLACK], after[PRICE], after[STEP] = new[SLACK], new[PRICE], new[STEP]
    after[NEXT_STEP], after[MEAN_GAP] = new[NEXT_STEP], new[MEAN_GAP]
    after[INVERSE_AGE] = inverse_age


@inlined
def _centre(evidence: Floats, sums: Floats) -> None:
    """Take each column's mean off it."""
    for a in range(_BOTH):
        sums[a] = 0.0
    for k in range(len(evidence)):
        _add(sums, evidence[k], 0, 1.0)
    for k in range(len(evidence)):
        _add(evidence[k], sums, 0, -1 / len(evidence))


@hot
def _limit_stability(
    observed: Observed, count: int, limits: Floats, first_col: int, penalty: float
) -> None:
    """Cut each pair's stability to suit the largest step at either of its ends.

    On a random walk the best number of stages grows as (penalty ÷ step) ^ (2/3).
    """
    rows, cols, _, values, stability = observed
    for vertex in range(len(limits)):
        limits[vertex] = 0.0
    for k in range(count):
        row, col, size = np.uint64(rows[k]), np.uint64(first_col + cols[k]), abs(values[k, STEP])
        limits[row], limits[col] = max(limits[row], size), max(limits[col], size)
    for vertex in range(len(limits)):
        ratio = tuning.STABILITY_SCALE**1.5 * penalty / limits[vertex]
        limits[vertex] = ratio ** (2 / 3) if 1 < ratio < np.inf else ratio if ratio > 1 else 1.0
    for k in range(count):
        stability[k] = min(
            stability[k], limits[np.uint64(rows[k])], limits[np.uint64(first_col + cols[k])]
        )
