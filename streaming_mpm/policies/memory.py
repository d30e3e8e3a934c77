"""The pairs that are close to being worth a move, and what their costs have been doing.

There are a few such pairs for each vertex, so memory and work are linear in the vertices.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.solver import Solution
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem

SIGNS = 5
SLACK, STEP, COURSE, USUAL, YOUTH = range(SIGNS)
"""The signs of a pair's future cost. All but the last are in the unit of the costs.

SLACK   its cost less the prices of its ends
STEP    the last change of its cost
COURSE  the next change, if its points move as they last did; 0 without points
USUAL   its running mean less its cost
YOUTH   1 ÷ the number of stages for which it has been remembered
"""

_SCOUTED = 6
"""Each stage, every row offers this many of its best pairs."""
_KEPT = 8
"""Pairs remembered for each pair that a matching can have."""
_MEAN_RATE = 0.15
_REACH = 20.0
"""In units. A pair that is further off, or jumps further, is forgotten: costs that stand for
"forbidden" must not drown what the others teach."""


class Memory(NamedTuple):
    pairing: Pairing
    """Distinct pairs, sorted; not a matching."""
    costs: Floats
    signs: Floats
    """One row for each sign, one column for each pair."""
    points: tuple[Floats, Floats] | None
    """Of all the rows and columns, if the stage had points."""

    def snapshot(self) -> dict[str, Any]:
        rows, cols = (ends.astype(np.int32) for ends in self.pairing.pairs)
        return {
            **self.pairing.snapshot(),
            "rows": rows,
            "cols": cols,
            "costs": self.costs,
            "signs": self.signs,
            "points": self.points and list(self.points),
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Memory":
        ends = {name: np.array(state[name], np.int64) for name in Pairs._fields}
        points = state["points"] and tuple(map(np.array, state["points"]))
        costs, signs = np.array(state["costs"]), np.array(state["signs"])
        return cls(Pairing.restore(state | ends), costs, signs, points)


class Recalled(NamedTuple):
    """The remembered pairs that a new stage still has, by their positions in it."""

    pairs: Pairs
    costs: Floats
    before: Floats
    after: Floats
    """Their signs at the last stage and at this one, both at the last stage's prices."""
    unit: float
    """The penalty plus the typical change of a cost: the scale of this feed."""

    def in_units(self) -> Floats:
        """The signs before, then those after, as pure numbers that are never far from 0."""
        signs = np.concatenate([self.before, self.after])
        signs /= self.unit
        signs[YOUTH], signs[SIGNS + YOUTH] = self.before[YOUTH], self.after[YOUTH]
        np.fmin(np.fmax(signs, -_REACH, out=signs), _REACH, out=signs)
        return signs


def recall(memory: Memory | None, problem: Problem, penalty: float) -> Recalled:
    if memory is None:
        return Recalled(NO_PAIRS, np.empty(0), np.empty((SIGNS, 0)), np.empty((SIGNS, 0)), penalty)
    carried = memory.pairing.carried(problem)
    which = np.flatnonzero((carried.rows | carried.cols) >= 0)
    costs = problem.graph.at(*carried.take(which))
    steps = costs - memory.costs[which]
    unit = penalty + _typical(steps)
    near = np.abs(steps) + np.abs(memory.signs[SLACK, which]) < _REACH * unit
    which, costs, steps = which[near], costs[near], steps[near]
    pairs, before = carried.take(which), memory.signs.take(which, axis=1)
    after = np.empty_like(before)
    after[SLACK] = before[SLACK] + steps
    after[STEP] = steps
    after[COURSE] = _course(memory, problem, pairs, costs)
    after[YOUTH] = before[YOUTH] / (1 + before[YOUTH])
    after[USUAL] = (before[USUAL] - steps) * (1 - np.maximum(after[YOUTH], _MEAN_RATE))
    return Recalled(pairs, costs, before, after, unit)


def remember(recalled: Recalled, problem: Problem, best: Solution, edge: Floats) -> Memory:
    """The pairs of `best` and those that came nearest to it, whether recalled or new.

    `edge` is what each recalled pair had taken off its cost in that solve.
    """
    scouted, scouted_costs = scout(problem, best.col_duals, _SCOUTED)
    rows, cols = map(np.concatenate, zip(recalled.pairs, best.pairs, scouted, strict=True))
    costs = np.concatenate([recalled.costs, best.costs, scouted_costs])
    slacks = costs - best.row_duals[rows] - best.col_duals[cols]
    distances = slacks.copy()
    distances[: len(edge)] -= edge
    distances[Pairs(rows, cols).within(best.pairs, len(problem.right))] = -np.inf
    most = min(problem.graph.shape) if problem.two_sided else len(problem.left) // 2
    distinct = np.unique(rows * len(problem.right) + cols, return_index=True)[1]
    kept = _least(distinct, distances, _KEPT * max(most, best.pairs.size))
    signs = np.zeros((SIGNS, len(costs)))
    signs[YOUTH] = 1
    signs[:, : len(edge)] = recalled.after
    signs[SLACK] = slacks
    graph = problem.graph
    return Memory(
        Pairing(problem.left, problem.right, Pairs(rows[kept], cols[kept])),
        costs[kept],
        signs.take(kept, axis=1),
        (graph.row_points.copy(), graph.col_points.copy())
        if isinstance(graph, PointGraph)
        else None,
    )


def scout(problem: Problem, prices: Floats, count: int) -> tuple[Pairs, Floats]:
    """Each row's `count` best pairs at these prices, and their costs. General pairs may repeat."""
    found = cheapest(problem.graph, prices, count)
    slots = np.flatnonzero(found.cols != NONE)
    pairs = Pairs(slots // max(found.cols.shape[1], 1), found.cols.take(slots))
    return pairs if problem.two_sided else pairs.upper(), found.costs.take(slots)


def _typical(steps: Floats) -> float:
    """The median size of the finite steps."""
    sizes = np.abs(steps[np.isfinite(steps)])
    middle = len(sizes) // 2
    return float(np.partition(sizes, middle)[middle]) if len(sizes) else 0.0


def _least(which: Ints, values: Floats, count: int) -> Ints:
    """Those `count` of `which` that have the least values, in order; the first ones in a tie."""
    if len(which) <= count:
        return which
    values = values[which]
    limit = np.partition(values, count)[count]
    chosen = values < limit
    chosen[np.flatnonzero(values == limit)[: count - np.count_nonzero(chosen)]] = True
    return which[np.flatnonzero(chosen)]


def _course(memory: Memory, problem: Problem, pairs: Pairs, costs: Floats) -> Floats:
    graph = problem.graph
    if not isinstance(graph, PointGraph) or memory.points is None or not pairs.size:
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
