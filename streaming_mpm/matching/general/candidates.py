"""The few edges that a search is given: the cheapest at each vertex, and what pricing finds."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.general.forest import Adjacency
from streaming_mpm.matching.general.units import TIE_EPSILON, all_in_units, scale_of
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import (
    NO_PAIRS,
    NONE,
    Flags,
    Floats,
    Ints,
    Pairs,
    distinct,
    find_sorted,
)
from streaming_mpm.model.graphs import EdgeGraph, Graph

SEEDS = 8
"""How many of its cheapest edges each vertex starts with. More make each search slower, and fewer
need more rounds of pricing."""
ALL_EDGES_UP_TO = 16
"""A graph with at most this many edges a vertex uses them all, as pricing would save little."""

_LOWEST = -np.finfo(np.float64).max


class CandidateEdges(NamedTuple):
    """Allowed edges, sorted by row and then column, with row < col.

    Every discounted or previous pair is among them, so any other edge costs what the graph says,
    less the gains of its ends.
    """

    graph: Graph
    rows: Ints
    cols: Ints
    costs: Floats
    """The costs with all discounts and `gains` taken off."""
    previous: Flags
    """Whether each edge is in the previous matching."""
    rest_bounds: Floats | None
    """For each vertex, a lower bound on the graph's costs of its other edges, if there are any."""
    gains: Floats | None = None
    """Each vertex's own gain, which comes off all its edges."""

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.rows, self.cols)

    def find(self, pairs: Pairs) -> Ints:
        """Return the index of each pair (row < col), or NONE."""
        return find_sorted(_keys(self.graph, self.pairs), _keys(self.graph, pairs))

    def plus(self, pairs: Pairs) -> "CandidateEdges":
        """Return a copy with the allowed ones of `pairs`, which may repeat or be reversed."""
        if self.rest_bounds is None or not pairs.size:
            return self
        keys = distinct(_keys(self.graph, pairs.upper()))
        new = Pairs(*np.divmod(keys, self.graph.shape[0]))
        new = new.take(self.find(new) == NONE)
        costs = self.graph.at(*new)
        new, costs = new.take(costs < np.inf), costs[costs < np.inf]
        costs = _less_gains(costs, new, self.gains)
        rows, cols = np.append(self.rows, new.rows), np.append(self.cols, new.cols)
        order = np.argsort(_keys(self.graph, Pairs(rows, cols)), kind="stable")
        previous = np.append(self.previous, np.zeros(new.size, np.bool_))
        costs = np.append(self.costs, costs)
        return self._replace(
            rows=rows[order], cols=cols[order], costs=costs[order], previous=previous[order]
        )

    def units(self, exponent: int) -> Ints:
        """Return the costs as the search sees them, in the unit 2^exponent."""
        units = all_in_units(self.costs, exponent)
        units[self.previous] -= TIE_EPSILON
        return units

    def adjacency(self, exponent: int) -> Adjacency:
        """Return the edges by vertex, each vertex's in the order of their other ends."""
        count, size = self.graph.shape[0], 2 * len(self.rows)
        bounds = np.zeros(count + 1, np.int64)
        ends, costs = np.empty(size, np.int64), np.empty(size)
        _fill(self.rows, self.cols, self.costs, bounds, ends, costs)
        previous_mate = mates_in(self.pairs.take(self.previous), count)
        return Adjacency(
            bounds[:-1], bounds[1:], ends, costs, previous_mate, 0.0, scale_of(exponent)
        )


def mates_in(matching: Pairs, count: int) -> Ints:
    """Return the mate of each of `count` vertices, or NONE. `pairs_of` is the inverse."""
    mates = np.full(count, NONE)
    mates[matching.rows], mates[matching.cols] = matching.cols, matching.rows
    return mates


def pairs_of(mates: Ints) -> Pairs:
    rows = np.flatnonzero(mates > np.arange(len(mates)))
    return Pairs(rows, mates[rows])


def first_candidates(request: Request, seeds: int = SEEDS) -> CandidateEdges:
    """Return the `seeds` cheapest edges of each vertex, and all discounted and previous pairs."""
    graph, discounts, gains = request.graph, request.discounts, request.row_gains
    count = graph.shape[0]
    discounted, previous = Pairs(discounts.rows, discounts.cols).upper(), request.previous.upper()
    most_edges = graph.size if isinstance(graph, EdgeGraph) else count * (count - 1) // 2
    if most_edges <= ALL_EDGES_UP_TO * count:
        rows, cols, costs = graph.edges()
        rows, cols = np.ascontiguousarray(rows), np.ascontiguousarray(cols)
        costs, none = _less_gains(costs, Pairs(rows, cols), gains), np.zeros(len(rows), np.bool_)
        candidates = CandidateEdges(graph, rows, cols, costs, none, None, gains)
    else:
        # The duals take up most of the gains, so the graph's own costs say which edges matter.
        near, _, rest_bounds = cheapest(graph, np.zeros(count), seeds)
        seeded = Pairs(np.repeat(np.arange(count), near.shape[1]), near.ravel())
        wanted = np.concatenate([seeded.take(seeded.cols != NONE), discounted, previous], 1)
        none = np.empty(0, np.bool_)
        empty = CandidateEdges(graph, *NO_PAIRS, np.empty(0), none, rest_bounds, gains)
        candidates = empty.plus(Pairs(*wanted))
    _discount(candidates, discounted, discounts.amounts)
    kept = _discount(candidates, previous, np.full(previous.size, request.penalty))
    candidates.previous[kept] = True
    return candidates


def _less_gains(costs: Floats, pairs: Pairs, gains: Floats | None) -> Floats:
    return costs if gains is None else costs - (gains[pairs.rows] + gains[pairs.cols])


def _discount(candidates: CandidateEdges, pairs: Pairs, amounts: Floats) -> Ints:
    """Lower the costs of the allowed ones of `pairs`, in place, and return their indices."""
    if not pairs.size:
        return pairs.rows
    found = candidates.find(pairs)
    slots: Ints = found[found != NONE]
    with np.errstate(over="ignore"):
        np.subtract.at(candidates.costs, slots, amounts[found != NONE])
    candidates.costs[slots] = np.maximum(candidates.costs[slots], _LOWEST)
    return slots


def _keys(graph: Graph, pairs: Pairs) -> Ints:
    return pairs.rows * graph.shape[0] + pairs.cols


@kernel
def _fill(rows: Ints, cols: Ints, given: Floats, bounds: Ints, ends: Ints, costs: Floats) -> None:
    """Counting-sort the edges by vertex. Each bound walks back from the end of its range."""
    for edge in range(len(rows)):
        bounds[rows[edge]] += 1
        bounds[cols[edge]] += 1
    for vertex in range(1, len(bounds)):
        bounds[vertex] += bounds[vertex - 1]
    for edge in range(len(rows) - 1, -1, -1):
        for here, there in ((rows[edge], cols[edge]), (cols[edge], rows[edge])):
            bounds[here] -= 1
            ends[bounds[here]], costs[bounds[here]] = there, given[edge]
