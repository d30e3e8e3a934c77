"""Solve each stage of a forecast on its own, for its duals and its cheapest pairs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.arrays import NONE, Floats, Pairs
from streaming_mpm.model.graphs import DISTANCES, MatrixGraph, PointGraph
from streaming_mpm.model.problem import Problem
from streaming_mpm.policies import tuning
from streaming_mpm.policies.history.tracked import restored_pairs, stored_pairs


class SolvedStage(NamedTuple):
    """One stage's own optimum. It holds no ids, so it suits any stage with the same digest."""

    digest: int
    best: Pairs
    near: Pairs
    """Each row's cheapest pairs at the duals."""
    row_duals: Floats
    col_duals: Floats

    def snapshot(self) -> dict[str, Any]:
        return {
            "digest": self.digest,
            "best": stored_pairs(self.best),
            "near": stored_pairs(self.near),
            "row_duals": self.row_duals,
            "col_duals": self.col_duals,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "SolvedStage":
        best, near = restored_pairs(*state["best"]), restored_pairs(*state["near"])
        row_duals, col_duals = np.array(state["row_duals"]), np.array(state["col_duals"])
        return cls(state["digest"], best, near, row_duals, col_duals)


class SolvedForecast(NamedTuple):
    """The stages of one forecast. Those that the next one repeats are not solved again."""

    stages: Sequence[SolvedStage] = ()
    warm: Warm | None = None
    """The solver's state after the last stage that it solved."""

    def updated(self, problems: Sequence[Problem]) -> "SolvedForecast":
        """Return the solutions of these stages, reusing those that are already known."""
        known = {solved.digest: solved for solved in self.stages}
        stages, warm = [], self.warm
        for problem in problems:
            key = _problem_digest(problem)
            if key not in known:
                best = match(problem.alone(), warm=warm)
                near = cheapest_pairs(problem, best.col_duals, tuning.FORECAST_PAIRS_PER_ROW)
                warm = best.warm
                known[key] = SolvedStage(key, best.pairs, near, best.row_duals, best.col_duals)
            stages.append(known[key])
        return SolvedForecast(stages, warm)

    def snapshot(self) -> dict[str, Any]:
        stages = [solved.snapshot() for solved in self.stages]
        return {"sketches": stages, "warm": self.warm and self.warm.snapshot()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "SolvedForecast":
        warm = state["warm"] and Warm.restore(state["warm"])
        return cls([SolvedStage.restore(solved) for solved in state["sketches"]], warm)


def _problem_digest(problem: Problem) -> int:
    """Return a hash of all that a stage's own optimum depends on, except the feed's settings."""
    graph, (pins, capacities, unmatched_cost, *_) = problem.graph, problem.rules
    arrays = [np.array([*graph.shape, graph.two_sided, unmatched_cost], np.float64), *pins]
    arrays.append(np.empty(0) if capacities is None else capacities)
    if problem.rules.unmatched_costs is not None:
        arrays.append(problem.rules.unmatched_costs)
    if isinstance(graph, PointGraph):
        measure = np.array([DISTANCES.index(graph.distance), graph.max_distance])
        return _digest(0, *arrays, graph.row_points, graph.col_points, measure)
    if isinstance(graph, MatrixGraph):
        return _digest(1, *arrays, graph.matrix)
    return _digest(2, *arrays, *graph.edges())


def _digest(seed: int, *arrays: NDArray[Any]) -> int:
    state = xxhash.xxh3_64(seed=seed)
    for array in arrays:
        state.update(repr(array.shape).encode())
        state.update(np.ascontiguousarray(array).ravel().data)
    return state.intdigest() >> 2 << 1


def cheapest_pairs(problem: Problem, prices: Floats, count: int) -> Pairs:
    """Return each row's `count` cheapest pairs at these column duals.

    In a general graph a pair may be listed twice, once for each end.
    """
    cols = cheapest(tabulated(problem.graph), prices, count).cols
    slots = np.flatnonzero(cols != NONE)
    pairs = Pairs(slots // count, cols.take(slots))
    return pairs if problem.two_sided else pairs.upper()
