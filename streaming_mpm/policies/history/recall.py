"""Find the remembered pairs in a new stage, and bring their signs up to date."""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.costs.rows import plain
from streaming_mpm.matching.costs.source import costs_at, source_of
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph, PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Problem
from streaming_mpm.model.settings import LARGEST_PRICE
from streaming_mpm.policies.history.memory import (
    COURSE,
    PRICE,
    REACH,
    SIGNS,
    SLACK,
    STEP,
    USUAL,
    YOUTH,
    Memory,
    Recalled,
    Signs,
    within_reach,
)

_MEAN_RATE = 0.15
_FIRST_BREADTH = 6.0
_CALM_GROWTH = 0.5
"""A saving that has stood for some stages is expected to stand for this share of them more."""
_STILLNESS_SCALE = 0.7


def recall(memory: Memory | None, problem: Problem, penalty: float) -> Recalled:
    if memory is None:
        no_signs = np.empty((2 * SIGNS, 0), np.float32)
        return Recalled(
            NO_PAIRS, np.empty(0), no_signs, no_signs[0], NO_PAIRS.rows, penalty, _FIRST_BREADTH
        )
    carried = memory.pairing.remapped(problem)
    costs = costs_if_present(problem, carried)
    steps = costs - memory.costs
    sizes = np.abs(steps)
    unit = penalty + min(_median(sizes[sizes < np.inf]), LARGEST_PRICE)
    rescale = min(memory.unit / unit, 1e30)
    near = np.flatnonzero(sizes / unit + np.abs(memory.signs[SLACK]) * rescale < REACH)
    pairs, costs = carried.take(near), costs[near]
    signs = np.empty((2 * SIGNS, len(near)), np.float32)
    before, after = signs[:SIGNS], signs[SIGNS:]
    memory.signs.take(near, axis=1, out=before, mode="clip")
    before[:YOUTH] *= rescale
    after[STEP] = steps[near] / unit
    after[SLACK], after[PRICE] = before[SLACK] + after[STEP], before[PRICE]
    after[COURSE] = _course(memory, problem, pairs, costs) / unit
    after[YOUTH] = before[YOUTH] / (1 + before[YOUTH])
    after[USUAL] = (before[USUAL] - after[STEP]) * (1 - np.maximum(after[YOUTH], _MEAN_RATE))
    groups = memory.pairing.pairs.rows[near]
    calm = np.minimum(
        memory.calm[near] + _CALM_GROWTH, _stillness(problem, pairs, after[STEP], penalty / unit)
    )
    return Recalled(pairs, costs, within_reach(signs), calm, groups, unit, memory.breadth)


def costs_if_present(problem: Problem, pairs: Pairs) -> Floats:
    """inf for a pair that is forbidden, or has an end that is NONE."""
    present = (pairs.rows | pairs.cols) >= 0
    if present.all():
        return _costs(problem.graph, pairs)
    costs = np.full(pairs.size, np.inf)
    costs[present] = _costs(problem.graph, pairs.take(present))
    return costs


def _costs(graph: Graph, pairs: Pairs) -> Floats:
    if isinstance(graph, EdgeGraph):
        return costs_at(source_of(graph), *map(plain, pairs))
    return graph.at(*pairs)


def _median(values: Floats) -> float:
    """The upper one, or 0 of nothing. Reorders `values`."""
    if not len(values):
        return 0.0
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


def _stillness(problem: Problem, pairs: Pairs, steps: Signs, penalty: float) -> Signs:
    """The most stages to judge each pair on, going by the largest step at either of its ends.

    On a random walk the best number grows as (penalty ÷ step) ^ (2/3).
    """
    rows = np.zeros(len(problem.left), np.float32)
    cols = np.zeros(len(problem.right), np.float32) if problem.two_sided else rows
    sizes = np.abs(steps)
    np.maximum.at(rows, pairs.rows, sizes)
    np.maximum.at(cols, pairs.cols, sizes)
    rows, cols = (
        np.fmax(_STILLNESS_SCALE * np.square(np.cbrt(penalty / side)), 1) for side in (rows, cols)
    )
    stages: Signs = np.minimum(rows[pairs.rows], cols[pairs.cols])
    return stages


def _course(memory: Memory, problem: Problem, pairs: Pairs, costs: Floats) -> Floats:
    graph = problem.graph
    if not isinstance(graph, PointGraph) or not memory.points or not pairs.size:
        return np.zeros_like(costs)
    if memory.points[0].shape[1] != graph.row_points.shape[1]:
        return np.zeros_like(costs)
    rows = _onwards(memory.pairing.left, memory.points[0], problem.left, graph.row_points)
    cols = _onwards(memory.pairing.right, memory.points[1], problem.right, graph.col_points)
    return replace(graph, row_points=rows, col_points=cols, max_distance=np.inf).at(*pairs) - costs


def _onwards(old_ids: Ids, old_points: Floats, ids: Ids, points: Floats) -> Floats:
    """Where each point will be if it repeats its last move."""
    old_to_new = old_ids.old_to_new(ids)
    if old_to_new is None:
        return 2 * points - old_points
    ahead, stayed = points.copy(), old_to_new != NONE
    ahead[old_to_new[stayed]] = 2 * points[old_to_new[stayed]] - old_points[stayed]
    return ahead
