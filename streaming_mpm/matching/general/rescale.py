"""Match again, in a finer unit, the vertices whose costs were too small for the first.

The pairs with large costs stay. Large edges that went unused are left out, and the pairs that are
replaced remain possible, so the answer keeps its size and can only get cheaper.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.general.candidates import CandidateEdges
from streaming_mpm.matching.general.rounds import SearchResult, optimise_from
from streaming_mpm.matching.general.units import PRECISE_BITS, cost_of_bits, exponent_for
from streaming_mpm.model.arrays import Flags, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_FEWEST_BITS = 32
"""A cost of fewer than 2^this units is solved again if the total is precise. A higher value solves
more stages twice."""
_FEWEST_TOTAL_BITS = 43
"""The same where the total is itself small. Rounding is about 1e-13 of a cost of 2^43 units."""


class Precision:
    """How well the unit 2^exponent suits a matching of `count` vertices, with these `costs`."""

    def __init__(self, pairs: Pairs, costs: Floats, exponent: int, count: int) -> None:
        enough = cost_of_bits(PRECISE_BITS, exponent)
        self.large = pairs.take(np.abs(costs) >= enough)
        """The pairs whose costs are large enough for the unit."""
        self.rest = np.ones(count, np.bool_)
        """Whether each vertex is in none of those."""
        self.rest[self.large.rows] = self.rest[self.large.cols] = False
        with np.errstate(over="ignore", invalid="ignore"):
            self.precise = bool(abs((costs / len(costs)).sum()) >= enough)
            """Whether the total is large beside its rounding errors."""
        self.limit = cost_of_bits(_FEWEST_BITS if self.precise else _FEWEST_TOTAL_BITS, exponent)
        """A cost below this has too few digits."""

    def tiny_edges(self, candidates: CandidateEdges, gain: float | None) -> Pairs:
        """Return the edges between `rest` vertices whose cost (if 0, the gain) is tiny, not 0."""
        edges = np.flatnonzero(self.rest[candidates.rows] & self.rest[candidates.cols])
        sizes = np.abs(candidates.costs[edges])
        sizes[sizes == 0] = abs(gain or 0.0)
        return candidates.pairs.take(edges[(sizes > 0) & (sizes < self.limit)])


def rescaled_pairs(result: SearchResult, gain: float | None) -> Pairs | None:
    """Return better pairs, or None if the result's unit was fine enough."""
    positions = np.arange(result.candidates.graph.shape[0])
    fixed: list[Pairs] = []
    while True:
        precision = Precision(result.pairs, result.costs, result.exponent, len(positions))
        large, rest = precision.large, precision.rest
        if np.count_nonzero(rest) < 2 or not precision.tiny_edges(result.candidates, gain).size:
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
    # Where vertices have gains, the graph's costs do not say which other edges are small.
    rest_bounds = candidates.rest_bounds if candidates.gains is None else None
    rest_bounds = None if rest_bounds is None else rest_bounds[rest]
    return CandidateEdges(graph, rows, cols, costs, previous, rest_bounds)


def _within(graph: Graph, limit: float) -> Graph:
    """Return the graph without the edges whose costs are outside ±`limit`."""
    if isinstance(graph, MatrixGraph):
        return replace(graph, matrix=np.where(np.abs(graph.matrix) < limit, graph.matrix, np.inf))
    if isinstance(graph, EdgeGraph):
        costs = np.where(np.abs(graph.costs) < limit, graph.costs, np.inf)
        return replace(graph, costs=costs).finite()
    return replace(graph, max_distance=min(graph.max_distance, np.nextafter(limit, 0)))
