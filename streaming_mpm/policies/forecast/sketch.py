"""Each stage of a forecast solved on its own: its prices, and its promising pairs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xxhash
from numpy.typing import NDArray

from streaming_mpm.matching.solver import Warm, match
from streaming_mpm.model.arrays import Floats, Pairs
from streaming_mpm.model.graphs import DISTANCES, MatrixGraph, PointGraph
from streaming_mpm.model.problem import Problem
from streaming_mpm.policies.history.memory import narrowed, widened
from streaming_mpm.policies.history.remember import scout

_SCOUTED = 4


class Sketch(NamedTuple):
    """All by position, so it suits any stage with the same digest."""

    digest: int
    best: Pairs
    near: Pairs
    row_duals: Floats
    col_duals: Floats

    def snapshot(self) -> dict[str, Any]:
        return self._asdict() | {"best": [*narrowed(self.best)], "near": [*narrowed(self.near)]}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Sketch":
        key, best, near, row_duals, col_duals = cls(**state)
        return cls(key, widened(*best), widened(*near), np.array(row_duals), np.array(col_duals))


class Sketchbook(NamedTuple):
    """The stages of one forecast. Those that the next one repeats are not solved again."""

    sketches: Sequence[Sketch] = ()
    warm: Warm | None = None
    """Of the last stage that was solved."""

    def turned_to(self, problems: Sequence[Problem]) -> "Sketchbook":
        known = {sketch.digest: sketch for sketch in self.sketches}
        sketches, warm = [], self.warm
        for problem in problems:
            key = _fingerprint(problem)
            if key not in known:
                best = match(problem, warm=warm)
                near, warm = scout(problem, best.col_duals, _SCOUTED)[0], best.warm
                known[key] = Sketch(key, best.pairs, near, best.row_duals, best.col_duals)
            sketches.append(known[key])
        return Sketchbook(sketches, warm)

    def snapshot(self) -> dict[str, Any]:
        sketches = [sketch.snapshot() for sketch in self.sketches]
        return {"sketches": sketches, "warm": self.warm and self.warm.snapshot()}

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "Sketchbook":
        warm = state["warm"] and Warm.restore(state["warm"])
        return cls([Sketch.restore(sketch) for sketch in state["sketches"]], warm)


def _fingerprint(problem: Problem) -> int:
    """Of everything but the ids and the feed's settings."""
    graph, (pins, capacities, unmatched_cost) = problem.graph, problem.rules
    arrays = [np.array([*graph.shape, graph.two_sided, unmatched_cost], np.float64), *pins]
    arrays.append(np.empty(0) if capacities is None else capacities)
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
