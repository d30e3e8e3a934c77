"""Choose the pairs that are worth remembering, once a stage has been solved."""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.solver import Solution
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.problem import Pairing, Problem
from streaming_mpm.policies.history.memory import (
    PRICE,
    SIGNS,
    SLACK,
    YOUTH,
    Memory,
    Recalled,
    within_reach,
)

_NARROWEST, _BROADEST = 4.0, 12.0
_SURPRISES = 0.025
"""The memory broadens while more than this share of the chosen pairs were not in it."""
_KEPT_PER_BREADTH = 1.4


def remember(recalled: Recalled, problem: Problem, best: Solution, promise: Floats) -> Memory:
    """The pairs of `best` and those that came nearest to it, whether recalled or new.

    `promise` is how much better than its cost each recalled pair is thought to be.
    """
    graph, old = problem.graph, recalled.pairs.size
    breadth = _breadth(recalled, problem, best.pairs)
    scouted, scouted_costs = scout(problem, best.col_duals, round(breadth))
    rows, cols = map(np.concatenate, zip(recalled.pairs, best.pairs, scouted, strict=True))
    costs = np.concatenate([recalled.costs, best.costs, scouted_costs])
    prices = best.col_duals[cols]
    slacks = costs - best.row_duals[rows] - prices
    ranks = slacks.copy()
    ranks[:old] -= promise
    ranks[Pairs(rows, cols).within(best.pairs, graph.shape[1])] = -np.inf
    most = max(min(graph.shape) if graph.two_sided else graph.shape[0] // 2, best.pairs.size)
    kept = _first_of_each(rows * graph.shape[1] + cols)
    kept = kept[_least(ranks[kept], int(_KEPT_PER_BREADTH * breadth * most))]
    pairs, prices = Pairs(rows[kept], cols[kept]), prices[kept]
    blank = np.eye(SIGNS, 1, -YOUTH, np.float32)
    signs = np.concatenate([recalled.signs[SIGNS:], blank], axis=1).take(kept, 1, mode="clip")
    anchors = np.empty(graph.shape[0])
    anchors[pairs.rows] = prices
    signs[SLACK] = slacks[kept] / recalled.unit
    signs[PRICE] = (prices - anchors[pairs.rows]) / recalled.unit
    sides = [graph.row_points, graph.col_points] if isinstance(graph, PointGraph) else []
    pairing, points = Pairing(problem.left, problem.right, pairs), [side.copy() for side in sides]
    calm = np.append(recalled.calm, np.float32(1)).take(kept, mode="clip")
    return Memory(pairing, costs[kept], within_reach(signs), calm, recalled.unit, breadth, points)


def scout(problem: Problem, prices: Floats, count: int) -> tuple[Pairs, Floats]:
    """Each row's `count` best pairs at these prices, and their costs. General pairs may repeat."""
    found = cheapest(problem.graph, prices, count)
    slots = np.flatnonzero(found.cols != NONE)
    pairs = Pairs(slots // count, found.cols.take(slots))
    return pairs if problem.two_sided else pairs.upper(), found.costs.take(slots)


def _breadth(recalled: Recalled, problem: Problem, chosen: Pairs) -> float:
    """Pairs of vertices that have just joined are no surprise: no breadth would foresee them."""
    rows, cols = recalled.pairs
    known_rows = np.zeros(len(problem.left), np.bool_)
    known_cols = np.zeros(len(problem.right), np.bool_) if problem.two_sided else known_rows
    known_rows[rows] = known_cols[cols] = True
    known = np.count_nonzero(known_rows[chosen.rows] & known_cols[chosen.cols])
    if not known:
        return recalled.breadth
    foreseen = np.count_nonzero(recalled.pairs.within(chosen, len(problem.right)))
    excess = float(1 - foreseen / known) / _SURPRISES - 1
    return min(max(recalled.breadth + min(excess, 2.0) / 2, _NARROWEST), _BROADEST)


def _first_of_each(keys: Ints) -> Ints:
    """Where each distinct key first occurs, by rising key."""
    order = keys.argsort(kind="stable")
    ordered = keys[order]
    is_first = np.ones(len(keys), np.bool_)
    is_first[1:] = ordered[1:] != ordered[:-1]
    return order[np.flatnonzero(is_first)]


def _least(values: Floats, count: int) -> Ints:
    """Where the `count` least values are, in order; the first ones in a tie."""
    if len(values) <= count:
        return np.arange(len(values))
    limit = np.partition(values, count)[count]
    chosen: Flags = values < limit
    chosen[np.flatnonzero(values == limit)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)
