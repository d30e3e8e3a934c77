"""Match again, in a finer unit, the vertices whose costs were too small for the first.

The pairs with large costs stay. Large edges that went unused are left out, and the pairs that are
replaced remain possible, so the answer keeps its size and can only get cheaper.
"""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.general.candidates import Candidates
from streaming_mpm.matching.general.rounds import Outcome, optimise_from
from streaming_mpm.matching.general.units import (
    SHARP_BITS,
    exponent_for,
    worth,
)
from streaming_mpm.model.arrays import Flags, Floats, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph

_BLURRED_BITS = 32
_BLURRED_TOTAL_BITS = 43


def polished(outcome: Outcome, gain: float | None) -> Pairs | None:
    """Better pairs, or None if the outcome's unit was fine enough."""
    positions = np.arange(outcome.candidates.graph.shape[0])
    settled: list[Pairs] = []
    while True:
        large, loose = split_by_size(outcome.pairs, outcome.costs, outcome.exponent, len(positions))
        limit = blurred_below(outcome.costs, outcome.exponent)
        if np.count_nonzero(loose) < 2 or not blurred(outcome.candidates, loose, gain, limit).size:
            break
        finer = _again(outcome, loose, gain)
        if finer.exponent >= outcome.exponent:
            break
        settled.append(Pairs(positions[large.rows], positions[large.cols]))
        outcome, positions = finer, positions[loose]
    if not settled:
        return None
    rows, cols = outcome.pairs
    return Pairs(*np.concatenate([*settled, (positions[rows], positions[cols])], 1)).sorted()


def split_by_size(pairs: Pairs, costs: Floats, exponent: int, count: int) -> tuple[Pairs, Flags]:
    """The pairs whose costs are large enough for the unit, and which vertices are in none."""
    large = pairs.take(np.abs(costs) >= worth(SHARP_BITS, exponent))
    loose = np.ones(count, np.bool_)
    loose[large.rows] = loose[large.cols] = False
    return large, loose


def is_sharp(costs: Floats, exponent: int) -> bool:
    """Whether the total of these costs is large beside their roundings."""
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(abs((costs / len(costs)).sum()) >= worth(SHARP_BITS, exponent))


def blurred_below(costs: Floats, exponent: int) -> float:
    """Beside pairs of these `costs`, a cost that is smaller than this has too few digits."""
    return worth(_BLURRED_BITS if is_sharp(costs, exponent) else _BLURRED_TOTAL_BITS, exponent)


def blurred(candidates: Candidates, loose: Flags, gain: float | None, limit: float) -> Pairs:
    """The loose candidates that are worth something, and less than `limit`."""
    edges = np.flatnonzero(loose[candidates.rows] & loose[candidates.cols])
    sizes = np.abs(candidates.costs[edges])
    sizes[sizes == 0] = abs(gain or 0.0)
    return candidates.pairs.take(edges[(sizes > 0) & (sizes < limit)])


def _again(outcome: Outcome, loose: Flags, gain: float | None) -> Outcome:
    candidates = _small_part(outcome.candidates, loose, worth(SHARP_BITS, outcome.exponent))
    largest = np.abs(candidates.costs).max(initial=0.0) or gain or 0.0
    return optimise_from(candidates, exponent_for(largest), gain)


def _small_part(candidates: Candidates, loose: Flags, limit: float) -> Candidates:
    """The edges between loose vertices whose costs are within ±`limit`."""
    small = loose[candidates.rows] & loose[candidates.cols] & (np.abs(candidates.costs) < limit)
    position, vertices = np.cumsum(loose) - 1, np.flatnonzero(loose)
    graph = _within(candidates.graph.take(vertices, vertices), limit)
    rows, cols = position[candidates.rows[small]], position[candidates.cols[small]]
    costs, previous = candidates.costs[small], candidates.previous[small]
    floors = None if candidates.floors is None else candidates.floors[loose]
    return Candidates(graph, rows, cols, costs, previous, floors)


def _within(graph: Graph, limit: float) -> Graph:
    if isinstance(graph, MatrixGraph):
        return replace(graph, matrix=np.where(np.abs(graph.matrix) < limit, graph.matrix, np.inf))
    if isinstance(graph, EdgeGraph):
        rows, cols, costs = graph.edges()
        small = np.abs(costs) < limit
        return EdgeGraph.from_sorted(
            Edges(rows[small], cols[small], costs[small]), graph.shape, False
        )
    return replace(graph, max_distance=min(graph.max_distance, np.nextafter(limit, 0)))
