"""Solve a delta from the last stage's forest, reading only the edges that matter.

Those are the edges of the vertices that changed, and of those that the search reaches. Every other
edge had no negative slack, and can lose slack only if the dual of an end rises.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.rows import rows_of
from streaming_mpm.matching.general.candidates import CandidateEdges, mates_in, pairs_of
from streaming_mpm.matching.general.forest import EVEN, Adjacency
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.pricing import Pricer
from streaming_mpm.matching.general.repair import dissolve, make_feasible, slacks, violated_ends
from streaming_mpm.matching.general.rescale import Precision
from streaming_mpm.matching.general.rounds import SearchResult, most_to_add
from streaming_mpm.matching.general.search import Ending, search
from streaming_mpm.matching.general.stored import cycle_edges, remapped_forest
from streaming_mpm.matching.general.units import finest_exponent, max_cap_of, scale_of
from streaming_mpm.matching.general.working_set import WorkingSet, working_set_state
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs, remapped
from streaming_mpm.model.graphs import EdgeGraph, Edges

FEWEST_VERTICES, LARGEST_SHARE = 100, 1 / 8
"""A delta to a smaller graph, or to a larger share of its vertices, is solved as a full stage,
since little would be saved by reading only a part."""


class DeltaResult(NamedTuple):
    result: SearchResult
    costs: Floats
    """The costs of the pairs, with no discount."""
    kept: dict[str, Any]
    """What the next delta needs besides the forest."""


def delta_state(request: Request, adjacency: Adjacency) -> dict[str, Any]:
    """Return what `solve_delta` needs besides the forest, or nothing if it cannot run."""
    graph, version = request.graph, request.version
    if version is None or request.has_own_prices or graph.shape[0] < FEWEST_VERTICES:
        return {}
    if (state := working_set_state(graph, *adjacency[:3])) is None:
        return {}
    state["version"], state["terms"] = np.array([version.id]), _penalty_and_gain(request)
    return state | {"favoured": adjacency.previous_mate}


def solve_delta(request: Request, gain: float | None) -> DeltaResult | None:
    """Return None unless the request is a small change of the last, whose unit still suits it."""
    start, version = request.start, request.version
    if start is None or version is None or "version" not in start.state:
        return None
    if version.parent != start.state["version"][0] or request.has_own_prices:
        return None
    if not np.array_equal(start.state["terms"], _penalty_and_gain(request)):
        return None
    size = request.graph.shape[0]
    previous_mate = mates_in(request.previous, size)
    changed = previous_mate != _renumbered(start.state["favoured"], start, size)
    placed = np.union1d(version.rows, version.cols)
    changed[placed] = True
    if np.count_nonzero(changed) > LARGEST_SHARE * size:
        return None
    return _DeltaSolver(request, start, previous_mate, changed, placed).solve(gain)


class _DeltaSolver:
    """The state of one delta's solve."""

    def __init__(
        self, request: Request, start: Start, previous_mate: Ints, changed: Flags, placed: Ints
    ) -> None:
        self.request, self.graph, self.start = request, request.graph, start
        self.previous_mate = previous_mate
        self.exponent, self.cap = map(int, start.state["unit_and_cap"])
        self.forest, self.nesting, new, self.released = remapped_forest(start, len(previous_mate))
        self.changed = changed | new
        """The vertices that are new, or at which some cost or discount is."""
        self.seen = self.changed.copy()
        """The changed vertices, and all whose duals have risen."""
        self.mates = _renumbered(start.state["mates"], start, len(previous_mate))
        ends = np.flatnonzero(self.changed)
        wanted = Pairs(np.tile(ends, 2), np.append(previous_mate[ends], self.mates[ends]))
        self.working = WorkingSet(self.graph, start, placed, wanted.take(wanted.cols != NONE))
        self.forest.raised[:] = False
        self.forest.raised[placed] = True
        self.pricer = None
        if not isinstance(self.graph, EdgeGraph):
            self.pricer = Pricer(self.graph, np.full(len(previous_mate), -np.inf), self.exponent)

    def solve(self, gain: float | None) -> DeltaResult | None:
        forest, max_cap = self.forest, max_cap_of(gain, self.exponent)
        edges, marked = self.working.touching(self.changed), self._in_broken_cycles()
        to_check = self.changed | self.released
        for done in count():
            if not self._repair(self._discounted(edges), marked, to_check):
                return None
            self.cap, labels, _ = ending = search(forest, self._adjacency(), max_cap, eager=False)
            self.seen |= forest.raised
            if self.pricer is None:
                break
            self.nesting = nest(forest)
            edges = self._price(self.pricer, labels, most_to_add(done, len(marked)))
            if not len(edges.rows):
                break
            marked, to_check = np.zeros((2, len(marked)), np.bool_)
        return None if ending.overflowed else self._answer(ending, gain)

    def _adjacency(self) -> Adjacency:
        penalty, scale = float(self.request.penalty), scale_of(self.exponent)
        return Adjacency(*rows_of(self.working.edges), self.previous_mate, penalty, scale)

    def _discounted(self, edges: Edges) -> CandidateEdges:
        """Take the penalty off previous pairs. Unlike other candidates, the result is unsorted."""
        previous = self.previous_mate[edges.rows] == edges.cols
        with np.errstate(over="ignore"):
            costs = edges.costs - self.request.penalty * previous
        return CandidateEdges(self.graph, edges.rows, edges.cols, costs, previous, None)

    def _in_broken_cycles(self) -> Flags:
        """Mark an end of each edge of a blossom's cycle that is gone, or no longer tight."""
        cycles = cycle_edges(self.forest, self.nesting)
        cycles = cycles.take(self.changed[cycles.rows] | self.changed[cycles.cols])
        edges = self._discounted(Edges(*cycles, self.working.edges.at(*cycles)))
        marked = np.zeros(len(self.changed), np.bool_)
        marked[cycles.rows[slacks(self.forest, self.nesting, edges, self.exponent) != 0]] = True
        return marked

    def _repair(self, edges: CandidateEdges, marked: Flags, to_check: Flags) -> bool:
        """Make the duals feasible on `edges` too. Return False if the unit cannot hold a cost."""
        if edges.costs.min(initial=0) == -np.inf or finest_exponent(edges.costs) > self.exponent:
            return False
        forest, nesting = self.forest, self.nesting
        marked |= violated_ends(forest, edges, slacks(forest, nesting, edges, self.exponent))
        if (released := dissolve(forest, nesting, marked)).any():
            nest(forest)
        make_feasible(forest, self._adjacency(), marked, to_check | marked | released, self.cap)
        return True

    def _price(self, pricer: Pricer, labels: Ints | None, most: int) -> Edges:
        """Add violated edges to the working set, and return them.

        A vertex that found some is priced again in the next round, as it may have more.
        """
        forest = self.forest
        found = pricer.violated(forest.vertices["dual"].copy(), self.nesting, most, forest.raised)
        forest.raised[:] = False
        forest.raised[found.rows] = True
        edges = self.working.add(found)
        if labels is not None and not len(edges.rows):
            edges = self.working.add(pricer.growth_edges(forest, labels, most, labels == EVEN))
        return edges

    def _answer(self, ending: Ending, gain: float | None) -> DeltaResult | None:
        forest, by_vertex = self.forest, self._costs_by_vertex()
        pairs = pairs_of(forest.vertices["mate"])
        costs = by_vertex[pairs.rows]
        paid = self._discounted(Edges(*pairs, costs))
        if self._is_imprecise(pairs, np.maximum(np.abs(costs), np.abs(paid.costs)), gain):
            return None
        edges = self._adjacency()
        result = SearchResult(paid, edges, self.exponent, forest, ending, pairs, paid.costs)
        kept = delta_state(self.request, edges) | {"_costs": by_vertex, "_forest": [forest]}
        if self.pricer:
            kept["_working_set"] = self.working.edges
        return DeltaResult(result, costs, kept)

    def _is_imprecise(self, pairs: Pairs, sizes: Floats, gain: float | None) -> bool:
        """Return whether costs that are too small for the unit may have decided anything.

        Those far from the change passed this test before, and still do if the total is precise. One
        such cost decides nothing: it takes another at the same vertex, or as small a gain.
        """
        precision = Precision(pairs, sizes, self.exponent, len(self.seen))
        doubtful, limit = precision.rest, precision.limit
        if precision.precise:
            doubtful = doubtful & (self.seen | (self.forest.vertices["mate"] != self.mates))
        edges = self._discounted(self.working.touching(doubtful))
        if max(sizes.max(initial=0), np.abs(edges.costs).max(initial=0)) < limit:
            return True
        if not len(ends := np.union1d(*precision.tiny_edges(edges, gain))):
            return False
        beside = self._discounted(self.working.at(ends))
        small = np.count_nonzero(np.abs(beside.costs) < limit)
        return bool(small > len(ends)) or (gain is not None and abs(gain) < limit)

    def _costs_by_vertex(self) -> Floats:
        """Return the cost of each vertex's pair, looking up only those that may have changed."""
        state, mates = self.start.state, self.forest.vertices["mate"].copy()
        if "_costs" in state:
            costs = remapped(state["_costs"], self.start.row_map, len(mates), np.inf)
            stale = np.flatnonzero((self.changed | (mates != self.mates)) & (mates != NONE))
        else:
            costs, stale = np.empty(len(mates)), pairs_of(mates).rows
        costs[stale] = costs[mates[stale]] = self.graph.at(stale, mates[stale])
        return costs


def _renumbered(mates: Ints, start: Start, size: int) -> Ints:
    if start.row_map is None:
        return mates
    return remapped(np.append(start.row_map, NONE)[mates], start.row_map, size, NONE)


def _penalty_and_gain(request: Request) -> Floats:
    """Return the prices that must stay the same from one delta to the next."""
    return np.append(float(request.penalty), [] if request.gain is None else request.gain)
