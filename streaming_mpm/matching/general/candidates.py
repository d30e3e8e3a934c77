"""The few edges that a search gets: the cheapest at each vertex, then what pricing finds."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.general.forest import Adjacency
from streaming_mpm.matching.general.units import TIE, all_in_units, scale_of
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph

SEEDS = 8
"""How many of its cheapest edges each vertex starts with."""
ALL_EDGES_UP_TO = 16
"""With no more edges than this for each vertex, pricing would cost more than it saves."""

_LOWEST = -np.finfo(np.float64).max


class Candidates(NamedTuple):
    """Allowed edges, sorted by row and then column, with row < col.

    Every discounted or previous pair is among them, so any other edge costs what the graph says.
    """

    graph: Graph
    rows: Ints
    cols: Ints
    costs: Floats
    """With all discounts taken off."""
    previous: Flags
    floors: Floats | None
    """By vertex, a cost that none of its other edges is below. None if there are no others."""

    @property
    def pairs(self) -> Pairs:
        return Pairs(self.rows, self.cols)

    def find(self, pairs: Pairs) -> Ints:
        """Where each pair (row < col) is, or NONE."""
        if not len(self.rows):
            return np.full(pairs.size, NONE)
        keys, sought = _keys(self.graph, self.pairs), _keys(self.graph, pairs)
        slots = np.searchsorted(keys, sought)
        return np.where(keys.take(slots, mode="clip") == sought, slots, NONE)

    def plus(self, pairs: Pairs) -> "Candidates":
        """With those of `pairs` that are allowed. They may repeat, either way round."""
        if self.floors is None or not pairs.size:
            return self
        keys = np.sort(_keys(self.graph, pairs.upper()))
        keys = keys[np.diff(keys, prepend=NONE) != 0]
        new = Pairs(*np.divmod(keys, self.graph.shape[0]))
        new = new.take(self.find(new) == NONE)
        costs = self.graph.at(*new)
        new, costs = new.take(costs < np.inf), costs[costs < np.inf]
        rows, cols = np.append(self.rows, new.rows), np.append(self.cols, new.cols)
        order = np.argsort(_keys(self.graph, Pairs(rows, cols)), kind="stable")
        previous = np.append(self.previous, np.zeros(new.size, np.bool_))
        costs = np.append(self.costs, costs)
        return Candidates(
            self.graph, rows[order], cols[order], costs[order], previous[order], self.floors
        )

    def units(self, exponent: int) -> Ints:
        units = all_in_units(self.costs, exponent)
        units[self.previous] -= TIE
        return units

    def adjacency(self, exponent: int) -> Adjacency:
        """Each vertex's edges ascend by their other end."""
        count, size = self.graph.shape[0], 2 * len(self.rows)
        bounds, ends, costs = (
            np.zeros(count + 1, np.int64),
            np.empty(size, np.int64),
            np.empty(size),
        )
        _fill(self.rows, self.cols, self.costs, bounds, ends, costs)
        favoured = mates_in(self.pairs.take(self.previous), count)
        return Adjacency(bounds[:-1], bounds[1:], ends, costs, favoured, 0.0, scale_of(exponent))


def mates_in(matching: Pairs, count: int) -> Ints:
    mates = np.full(count, NONE)
    mates[matching.rows], mates[matching.cols] = matching.cols, matching.rows
    return mates


def first_candidates(request: Request, seeds: int = SEEDS) -> Candidates:
    graph, discounts = request.graph, request.discounts
    count = graph.shape[0]
    discounted, previous = Pairs(discounts.rows, discounts.cols).upper(), request.previous.upper()
    if _edges_at_most(graph) <= ALL_EDGES_UP_TO * count:
        rows, cols, costs = graph.edges()
        rows, cols = np.ascontiguousarray(rows), np.ascontiguousarray(cols)
        candidates = Candidates(graph, rows, cols, costs, np.zeros(len(rows), np.bool_), None)
    else:
        near, _, floors = cheapest(graph, np.zeros(count), seeds)
        seeded = Pairs(np.repeat(np.arange(count), near.shape[1]), near.ravel())
        wanted = np.concatenate([seeded.take(seeded.cols != NONE), discounted, previous], 1)
        candidates = Candidates(graph, *NO_PAIRS, np.empty(0), np.empty(0, np.bool_), floors)
        candidates = candidates.plus(Pairs(*wanted))
    _discount(candidates, discounted, discounts.amounts)
    candidates.previous[
        _discount(candidates, previous, np.full(previous.size, request.penalty))
    ] = True
    return candidates


def _discount(candidates: Candidates, pairs: Pairs, amounts: Floats) -> Ints:
    """Lower the costs of those of `pairs` that are allowed, in place, and say where they are."""
    if not pairs.size:
        return pairs.rows
    found = candidates.find(pairs)
    slots: Ints = found[found != NONE]
    with np.errstate(over="ignore"):
        np.subtract.at(candidates.costs, slots, amounts[found != NONE])
    candidates.costs[slots] = np.maximum(candidates.costs[slots], _LOWEST)
    return slots


def _edges_at_most(graph: Graph) -> int:
    if isinstance(graph, EdgeGraph):
        return int((graph.stop - graph.start).sum())
    return graph.shape[0] * (graph.shape[0] - 1) // 2


def _keys(graph: Graph, pairs: Pairs) -> Ints:
    return pairs.rows * graph.shape[0] + pairs.cols


@kernel
def _fill(rows: Ints, cols: Ints, given: Floats, bounds: Ints, ends: Ints, costs: Floats) -> None:
    """A counting sort: each bound starts at the end of its vertex's edges and walks back."""
    for edge in range(len(rows)):
        bounds[rows[edge]] += 1
        bounds[cols[edge]] += 1
    for vertex in range(1, len(bounds)):
        bounds[vertex] += bounds[vertex - 1]
    for edge in range(len(rows) - 1, -1, -1):
        for here, there in ((rows[edge], cols[edge]), (cols[edge], rows[edge])):
            bounds[here] -= 1
            ends[bounds[here]], costs[bounds[here]] = there, given[edge]
