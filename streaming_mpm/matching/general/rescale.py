"""Match again, in a finer unit, the vertices whose costs were too small for the first.

The pairs with large costs stay. Large edges that went unused are left out, and the pairs that are
replaced remain possible, so the answer keeps its size and can only get cheaper.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.general.candidates import CandidateEdges
from streaming_mpm.matching.general.rounds import SearchResult, optimise_from
from streaming_mpm.matching.general.units import (
    PRECISE_BITS,
    cost_of_bits,
    exponent_for,
)
from streaming_mpm.model.arrays import Flags, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph

_FEWEST_BITS = 32
"""A cost of fewer than 2^this units is solved again if the total is precise. A higher value solves
more stages twice."""
_FEWEST_TOTAL_BITS = 43
"""The same where the total is itself small. Rounding is about 1e-13 of a cost of 2^43 units."""


def rescaled_pairs(result: SearchResult, gain: float | None) -> Pairs | None:
    """Return better pairs, or None if the result's unit was fine enough."""
    positions = np.arange(result.candidates.graph.shape[0])
    fixed: list[Pairs] = []
    while True:
        large, rest = split_by_size(result.pairs, result.costs, result.exponent, len(positions))
        limit = precision_limit(result.costs, result.exponent)
        if (
            np.count_nonzero(rest) < 2
            or not imprecise_edges(result.candidates, rest, gain, limit).size
        ):
            break
        finer = _solve_rest(result, rest, gain)
        if finer.exponent >= result.exponent:
            break
        fixed.append(Pairs(positions[large.rows], positions[large.cols]))
        result, positions = finer, positions[rest]
    if not fixed:
        return None
    rows, cols = result.pairs
    return Pairs(*np.concatenate([*fixed, (positions[rows], positions[cols])], 1)).sorted()


def split_by_size(pairs: Pairs, costs: Floats, exponent: int, count: int) -> tuple[Pairs, Flags]:
    """Return the pairs whose costs are large enough for the unit, and flag the other vertices."""
    large = pairs.take(np.abs(costs) >= cost_of_bits(PRECISE_BITS, exponent))
    rest = np.ones(count, np.bool_)
    rest[large.rows] = rest[large.cols] = False
    return large, rest


def is_precise(costs: Floats, exponent: int) -> bool:
    """Return whether the total of these costs is large beside their rounding errors."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(abs((costs / len(costs)).sum()) >= cost_of_bits(PRECISE_BITS, exponent))


def precision_limit(costs: Floats, exponent: int) -> float:
    """Return the size below which a cost has too few digits, beside pairs of these `costs`."""
    return cost_of_bits(
        _FEWEST_BITS if is_precise(costs, exponent) else _FEWEST_TOTAL_BITS, exponent
    )


def imprecise_edges(
    candidates: CandidateEdges, rest: Flags, gain: float | None, limit: float
) -> Pairs:
    """Return the edges between `rest` vertices whose cost (if 0, the gain) is not 0 but tiny."""
    edges = np.flatnonzero(rest[candidates.rows] & rest[candidates.cols])
    sizes = np.abs(candidates.costs[edges])
    sizes[sizes == 0] = abs(gain or 0.0)
    return candidates.pairs.take(edges[(sizes > 0) & (sizes < limit)])


def _solve_rest(result: SearchResult, rest: Flags, gain: float | None) -> SearchResult:
    candidates = _small_part(result.candidates, rest, cost_of_bits(PRECISE_BITS, result.exponent))
    largest = np.abs(candidates.costs).max(initial=0.0) or gain or 0.0
    return optimise_from(candidates, exponent_for(largest), gain)


def _small_part(candidates: CandidateEdges, rest: Flags, limit: float) -> CandidateEdges:
    """Return the edges between `rest` vertices whose costs are within ±`limit`."""
    small = rest[candidates.rows] & rest[candidates.cols] & (np.abs(candidates.costs) < limit)
    position, vertices = np.cumsum(rest) - 1, np.flatnonzero(rest)
    graph = _within(candidates.graph.take(vertices, vertices), limit)
    rows, cols = position[candidates.rows[small]], position[candidates.cols[small]]
    costs, previous = candidates.costs[small], candidates.previous[small]
    rest_bounds = None if candidates.rest_bounds is None else candidates.rest_bounds[rest]
    return CandidateEdges(graph, rows, cols, costs, previous, rest_bounds)


def _within(graph: Graph, limit: float) -> Graph:
    """Return the graph without the edges whose costs are outside ±`limit`."""
    if isinstance(graph, MatrixGraph):
        return replace(graph, matrix=np.where(np.abs(graph.matrix) < limit, graph.matrix, np.inf))
    if isinstance(graph, EdgeGraph):
        rows, cols, costs = graph.edges()
        small = np.abs(costs) < limit
        return EdgeGraph.from_sorted(
            Edges(rows[small], cols[small], costs[small]), graph.shape, False
        )
    return replace(graph, max_distance=min(graph.max_distance, np.nextafter(limit, 0)))
