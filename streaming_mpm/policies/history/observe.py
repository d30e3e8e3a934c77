"""Find the tracked pairs in a new stage, and bring their features up to date."""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.costs.rows import kernel_array
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph, PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.settings import LARGEST_PRICE
from streaming_mpm.policies import tuning
from streaming_mpm.policies.history import features
from streaming_mpm.policies.history.features import INVERSE_AGE, MEAN_GAP, SLACK, STEP, Float32s
from streaming_mpm.policies.history.tracked import ObservedPairs, TrackedPairs


def observe(tracked: TrackedPairs | None, problem: Problem, penalty: float) -> ObservedPairs:
    """Return the tracked pairs that are still allowed and still close to being worth a move."""
    if tracked is None:
        none, per_row = np.empty((2 * features.COUNT, 0), np.float32), tuning.FIRST_PAIRS_PER_ROW
        return ObservedPairs(NO_PAIRS, np.empty(0), none, none[0], NO_PAIRS.rows, penalty, per_row)
    remapped = tracked.pairing.remapped(problem)
    costs = costs_if_present(problem, remapped)
    steps = costs - tracked.costs
    sizes = np.abs(steps)
    unit = penalty + min(_median(sizes[sizes < np.inf]), LARGEST_PRICE)
    rescale = min(tracked.unit / unit, 1e30)
    distances = sizes / unit + np.abs(tracked.features[SLACK]) * rescale
    near = np.flatnonzero(distances < tuning.FEATURE_LIMIT)
    pairs, costs = remapped.take(near), costs[near]
    values = np.empty((2 * features.COUNT, len(near)), np.float32)
    before, after = values[: features.COUNT], values[features.COUNT :]
    tracked.features.take(near, axis=1, out=before, mode="clip")
    before[:INVERSE_AGE] *= rescale
    after[STEP] = steps[near] / unit
    after[SLACK], after[features.PRICE] = before[SLACK] + after[STEP], before[features.PRICE]
    after[features.NEXT_STEP] = _next_steps(tracked, problem, pairs, costs) / unit
    after[INVERSE_AGE] = before[INVERSE_AGE] / (1 + before[INVERSE_AGE])
    rates = np.maximum(after[INVERSE_AGE], tuning.RUNNING_MEAN_RATE)
    after[MEAN_GAP] = (before[MEAN_GAP] - after[STEP]) * (1 - rates)
    groups = tracked.pairing.pairs.rows[near]
    limit = _stability_limit(problem, pairs, after[STEP], penalty / unit)
    stability = np.minimum(tracked.stability[near] + tuning.STABILITY_GROWTH, limit)
    features.clip(values)
    return ObservedPairs(pairs, costs, values, stability, groups, unit, tracked.per_row)


def costs_if_present(problem: Problem, pairs: Pairs) -> Floats:
    """Return the pairs' costs, with inf for a pair that is forbidden or has an end that is NONE."""
    present = (pairs.rows | pairs.cols) >= 0
    if present.all():
        return _costs(problem.graph, pairs)
    costs = np.full(pairs.size, np.inf)
    costs[present] = _costs(problem.graph, pairs.take(present))
    return costs


def _costs(graph: Graph, pairs: Pairs) -> Floats:
    if isinstance(graph, EdgeGraph):
        return costs_at(source_of(graph), *map(kernel_array, pairs))
    return graph.at(*pairs)


def _median(values: Floats) -> float:
    """Return the upper median, or 0 if there are no values. This reorders `values`."""
    if not len(values):
        return 0.0
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


def _stability_limit(problem: Problem, pairs: Pairs, steps: Float32s, penalty: float) -> Float32s:
    """Return the most stages to judge each pair on, given the largest step at either of its ends.

    On a random walk the best number grows as (penalty ÷ step) ^ (2/3).
    """
    rows = np.zeros(len(problem.left), np.float32)
    cols = np.zeros(len(problem.right), np.float32) if problem.two_sided else rows
    sizes = np.abs(steps)
    np.maximum.at(rows, pairs.rows, sizes)
    np.maximum.at(cols, pairs.cols, sizes)
    rows, cols = (np.square(np.cbrt(penalty / side)) for side in (rows, cols))
    stages: Float32s = tuning.STABILITY_SCALE * np.minimum(rows[pairs.rows], cols[pairs.cols])
    return np.fmax(stages, 1)


def _next_steps(tracked: TrackedPairs, problem: Problem, pairs: Pairs, costs: Floats) -> Floats:
    """Return how each pair's cost will change if its points repeat their last move."""
    graph = problem.graph
    if not isinstance(graph, PointGraph) or not tracked.points or not pairs.size:
        return np.zeros_like(costs)
    if tracked.points[0].shape[1] != graph.row_points.shape[1]:
        return np.zeros_like(costs)
    rows = _extrapolated(tracked.pairing.left, tracked.points[0], problem.left, graph.row_points)
    cols = _extrapolated(tracked.pairing.right, tracked.points[1], problem.right, graph.col_points)
    return replace(graph, row_points=rows, col_points=cols, max_distance=np.inf).at(*pairs) - costs


def _extrapolated(old_ids: Ids, old_points: Floats, ids: Ids, points: Floats) -> Floats:
    """Return where each point will be if it repeats its last move."""
    old_to_new = old_ids.old_to_new(ids)
    if old_to_new is None:
        return 2 * points - old_points
    ahead, stayed = points.copy(), old_to_new != NONE
    ahead[old_to_new[stayed]] = 2 * points[old_to_new[stayed]] - old_points[stayed]
    return ahead
