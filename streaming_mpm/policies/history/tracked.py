"""The pairs that are close to being worth a move, with the history of their costs.

A few pairs are tracked for each vertex, so state and work are linear in the vertices.
"""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.rows import kernel_array
from streaming_mpm.matching.costs.source import PlainSource, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.costs.tree import metric_of
from streaming_mpm.matching.solver import Solution
from streaming_mpm.matching.tracking import tuning
from streaming_mpm.matching.tracking.features import NOT_OBSERVED, Float32s, Observed
from streaming_mpm.matching.tracking.observe import NO_POINTS_AHEAD, Ahead, extrapolate, observe
from streaming_mpm.matching.tracking.selection import select
from streaming_mpm.model.arrays import Floats, Ints, Pairs, plain_map
from streaming_mpm.model.graphs import PointGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.problem import Pairing, Problem


class TrackedPairs(NamedTuple):
    """The tracked pairs as the last stage left them."""

    pairing: Pairing
    """The pairs are distinct and their rows ascend, but they are not a matching."""
    costs: Floats
    features: Float32s
    stability: Float32s
    """For how many stages (at least 1) each pair's cost should hold, going by how long the costs at
    its ends have held. It lets a stable part of a volatile feed take a small saving."""
    unit: float
    """The cost that counts as 1 in `features`."""
    per_row: float
    """How many of its cheapest pairs each row offers for tracking."""
    points: list[Floats]
    """The `embedded` points of all rows and of all columns, or an empty list if there were none."""

    def snapshot(self) -> dict[str, Any]:
        rows, cols = stored_pairs(self.pairing.pairs)
        return {
            "pairing": self.pairing.snapshot() | {"rows": rows, "cols": cols},
            "costs": self.costs,
            "signs": self.features,
            "calm": self.stability,
            "unit": self.unit,
            "breadth": self.per_row,
            "points": self.points,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "TrackedPairs":
        pairing = Pairing.restore(state["pairing"])
        pairing = pairing._replace(pairs=restored_pairs(*pairing.pairs))
        costs, features, stability = (np.array(state[key]) for key in ("costs", "signs", "calm"))
        points = [np.array(side) for side in state["points"]]
        return cls(pairing, costs, features, stability, state["unit"], state["breadth"], points)


class ObservedPairs(NamedTuple):
    """The tracked pairs that a new stage still has, and that stage's costs."""

    source: PlainSource
    pairs: Observed
    unit: float
    per_row: float
    moments: Floats
    """The model's moments, with the evidence of this change of costs."""


def observe_pairs(
    tracked: TrackedPairs | None, problem: Problem, penalty: float, moments: Floats
) -> ObservedPairs:
    """Return the tracked pairs that are still allowed and still close to being worth a move."""
    graph = problem.graph
    source = source_of(tabulated(graph))
    moments = tuning.FORGETTING_FACTOR * moments
    if tracked is None:
        return ObservedPairs(source, NOT_OBSERVED, penalty, tuning.FIRST_PAIRS_PER_ROW, moments)
    pairing, costs, features, stability, unit, per_row, _ = tracked
    history = pairing.pairs.rows, costs, features, stability, unit
    n_rows, n_cols = graph.shape
    vertices = (n_rows + n_cols, n_rows) if graph.two_sided else (n_rows, 0)
    ahead = _ahead(tracked, problem, graph) if isinstance(graph, PointGraph) else NO_POINTS_AHEAD
    now = pairing.remapped(problem)[:]
    pairs, unit = observe(source, vertices, history, now, ahead, penalty, moments)
    return ObservedPairs(source, pairs, unit, per_row, moments)


def select_pairs(
    observed: ObservedPairs, problem: Problem, best: Solution, discounts: Floats
) -> TrackedPairs:
    """Return the pairs of `best` and those of least slack, whether already tracked or new.

    `discounts` says how much better than its cost each observed pair is thought to be.
    """
    (source, seen, unit, per_row, _), graph = observed, problem.graph
    solved = *best.pairs, best.costs, best.row_duals, best.col_duals
    selected, per_row = select(source, graph.two_sided, seen, discounts, solved, unit, per_row)
    rows, cols, costs, features, stability = selected
    points = list(graph.embedded) if isinstance(graph, PointGraph) else []
    pairing = Pairing(problem.left, problem.right, Pairs(rows, cols))
    return TrackedPairs(pairing, costs, features, stability, unit, per_row, points)


def _ahead(tracked: TrackedPairs, problem: Problem, graph: PointGraph) -> Ahead:
    """Return where the points will be if each repeats its last move."""
    (left, right, _), (here, there) = tracked.pairing, graph.embedded
    if not tracked.points or tracked.points[0].shape[1] != here.shape[1]:
        return NO_POINTS_AHEAD
    here = _extrapolated(left, tracked.points[0], problem.left, here)
    there = _extrapolated(right, tracked.points[1], problem.right, there)
    distance, _, sign = metric_of(graph)
    return (distance, np.inf, sign), here, there


def _extrapolated(old_ids: Ids, old_points: Floats, ids: Ids, points: Floats) -> Floats:
    ahead = points.copy()
    extrapolate(kernel_array(old_points), plain_map(old_ids.old_to_new(ids)), ahead)
    return ahead


def stored_pairs(pairs: Pairs) -> list[Ints]:
    """Return the rows and the columns as 32-bit arrays, which halves their size in a snapshot."""
    return [ends.astype(np.int32) for ends in pairs]


def restored_pairs(rows: Ints, cols: Ints) -> Pairs:
    return Pairs(np.array(rows, np.int64), np.array(cols, np.int64))
