"""The pairs that are close to being worth a move, and what their costs have been doing.

There are a few such pairs for each vertex, so memory and work are linear in the vertices.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.solver import Solution
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem

Signs = NDArray[np.float32]
SIGNS = 6
SLACK, PRICE, STEP, COURSE, USUAL, YOUTH = range(SIGNS)
"""The signs of a pair's future cost: one row for each sign, one column for each pair. All but the
last are costs in *units*; a unit is the penalty plus the feed's typical change of a cost.

SLACK   its cost less the prices of its ends
PRICE   its column's price, less one of its row's others. It decides nothing, but without it
        prices would pass for costs that persist
STEP    the last change of its cost
COURSE  the next change, if its points move as they last did; 0 without points
USUAL   its running mean less its cost
YOUTH   1 ÷ the number of stages for which it has been remembered
"""

_REACH = 20.0
"""In units; no sign is larger. A pair that is further off, or jumps further, is forgotten: costs
that stand for "forbidden" must not drown what the others teach."""
_MEAN_RATE = 0.15
_NARROWEST, _FIRST_BREADTH, _BROADEST = 4.0, 6.0, 12.0
_SURPRISES = 0.025
"""The memory broadens while more than this share of the chosen pairs were not in it."""
_KEPT_PER_BREADTH = 1.4


class Memory(NamedTuple):
    pairing: Pairing
    """Distinct pairs, sorted; not a matching."""
    costs: Floats
    signs: Signs
    unit: float
    breadth: float
    """How many of its best pairs each row offers to the memory."""
    points: list[Floats]
    """Of all the rows and of all the columns, if the stage had points."""

    def snapshot(self) -> dict[str, Any]:
        return self._asdict() | {
            "pairing": self.pairing.snapshot() | narrowed(self.pairing.pairs)._asdict()
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Memory":
        stored, pairing = cls(**state), Pairing.restore(state["pairing"])
        return stored._replace(
            pairing=pairing._replace(pairs=widened(*pairing.pairs)),
            costs=np.array(stored.costs),
            signs=np.array(stored.signs),
            points=[np.array(side) for side in stored.points],
        )


class Recalled(NamedTuple):
    """The remembered pairs that a new stage still has, by their positions in it."""

    pairs: Pairs
    costs: Floats
    signs: Signs
    """Their signs at the last stage, then at this one; both at the last stage's prices."""
    groups: Ints
    """Ascending: the row that each had at the last stage."""
    unit: float
    breadth: float


def recall(memory: Memory | None, problem: Problem, penalty: float) -> Recalled:
    if memory is None:
        no_signs = np.empty((2 * SIGNS, 0), np.float32)
        return Recalled(NO_PAIRS, np.empty(0), no_signs, NO_PAIRS.rows, penalty, _FIRST_BREADTH)
    carried = memory.pairing.carried(problem)
    costs = costs_if_present(problem, carried)
    steps = costs - memory.costs
    sizes = np.abs(steps)
    unit = penalty + _median(sizes[sizes < np.inf])
    rescale = min(memory.unit / unit, 1e30)
    near = np.flatnonzero(sizes / unit + np.abs(memory.signs[SLACK]) * rescale < _REACH)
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
    return Recalled(pairs, costs, _within_reach(signs), groups, unit, memory.breadth)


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
    return Memory(pairing, costs[kept], _within_reach(signs), recalled.unit, breadth, points)


def scout(problem: Problem, prices: Floats, count: int) -> tuple[Pairs, Floats]:
    """Each row's `count` best pairs at these prices, and their costs. General pairs may repeat."""
    found = cheapest(problem.graph, prices, count)
    slots = np.flatnonzero(found.cols != NONE)
    pairs = Pairs(slots // count, found.cols.take(slots))
    return pairs if problem.two_sided else pairs.upper(), found.costs.take(slots)


def narrowed(pairs: Pairs) -> Pairs:
    """In half the bytes, for a snapshot."""
    return Pairs._make(ends.astype(np.int32) for ends in pairs)


def widened(rows: Ints, cols: Ints) -> Pairs:
    return Pairs(np.array(rows, np.int64), np.array(cols, np.int64))


def costs_if_present(problem: Problem, pairs: Pairs) -> Floats:
    """inf for a pair that is forbidden, or has an end that is NONE."""
    present = (pairs.rows | pairs.cols) >= 0
    if present.all():
        return problem.graph.at(*pairs)
    costs = np.full(pairs.size, np.inf)
    costs[present] = problem.graph.at(*pairs.take(present))
    return costs


def _within_reach(signs: Signs) -> Signs:
    """In place. NaN, which costs near the largest float can give, counts as out of reach."""
    np.fmax(np.fmin(signs, _REACH, out=signs), -_REACH, out=signs)
    return signs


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


def _median(values: Floats) -> float:
    """The upper one, or 0 of nothing. Reorders `values`."""
    if not len(values):
        return 0.0
    values.partition(len(values) // 2)
    return float(values[len(values) // 2])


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
    moves = old_ids.moves_to(ids)
    if moves is None:
        return 2 * points - old_points
    ahead, stayed = points.copy(), moves != NONE
    ahead[moves[stayed]] = 2 * points[moves[stayed]] - old_points[stayed]
    return ahead
