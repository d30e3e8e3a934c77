"""Solve a delta from the last stage's forest, reading only the edges that matter.

Those are the edges of the vertices that changed, and of those that the search reaches. Every other
edge had no negative slack, and can lose slack only if the dual of an end rises.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.costs.rows import rows_of
from streaming_mpm.matching.general.candidates import Candidates, mates_in
from streaming_mpm.matching.general.forest import EVEN, Adjacency
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.polish import blurred, blurred_below, is_sharp, split_by_size
from streaming_mpm.matching.general.pricing import Pricer
from streaming_mpm.matching.general.reach import (
    edges_at,
    edges_once,
    reach_after,
    reach_state,
    widened,
)
from streaming_mpm.matching.general.repair import expose, offenders, refit, slacks
from streaming_mpm.matching.general.rounds import (
    Outcome,
    ceiling_of,
    labels_of,
    most_to_add,
    pairs_of,
    ways_out,
)
from streaming_mpm.matching.general.search import Ending, search
from streaming_mpm.matching.general.stored import carried, ring_edges
from streaming_mpm.matching.general.units import HIGHEST_CAP, finest_exponent, scale_of
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs, remapped
from streaming_mpm.model.graphs import EdgeGraph, Edges

FEWEST_VERTICES, LARGEST_SHARE = 100, 1 / 8
"""A delta to a smaller graph, or to more of its vertices, is solved as a full stage."""


class Followed(NamedTuple):
    outcome: Outcome
    costs: Floats
    """Of its pairs, with no discount."""
    caches: dict[str, Any]
    """State that saves time and changes no answer."""


def memo(request: Request, adjacency: Adjacency) -> dict[str, Any]:
    """What `follow` needs of this solve, beside its forest. Nothing, if it is not to follow."""
    graph, version = request.graph, request.version
    if version is None or len(request.discounts.rows) or graph.shape[0] < FEWEST_VERTICES:
        return {}
    if (reach := reach_state(graph, *adjacency[:3])) is None:
        return {}
    name = np.array([version.id])
    return {"version": name, "terms": _terms(request), "favoured": adjacency.favoured, **reach}


def follow(request: Request, gain: float | None) -> Followed | None:
    """None unless the request is a small change of the last, and the last unit still suits it."""
    start, version = request.start, request.version
    if start is None or version is None or "version" not in start.state:
        return None
    if version.parent != start.state["version"][0] or len(request.discounts.rows):
        return None
    if not np.array_equal(start.state["terms"], _terms(request)):
        return None
    size = request.graph.shape[0]
    favoured = mates_in(request.previous, size)
    changed = favoured != _renumbered(start.state["favoured"], start, size)
    placed = np.union1d(version.rows, version.cols)
    changed[placed] = True
    if np.count_nonzero(changed) > LARGEST_SHARE * size:
        return None
    return _Follower(request, start, favoured, changed, placed).solve(gain)


class _Follower:
    """One delta's solve."""

    def __init__(
        self, request: Request, start: Start, favoured: Ints, changed: Flags, placed: Ints
    ) -> None:
        self.request, self.graph, self.start = request, request.graph, start
        self.favoured = favoured
        self.exponent, self.cap = map(int, start.state["unit_and_cap"])
        self.forest, self.nesting, new, self.exposed = carried(start, len(favoured))
        self.changed = changed | new
        """The vertices that are new, or at which some cost or discount is."""
        self.seen = self.changed.copy()
        """Those, and all whose duals have risen."""
        self.mates = _renumbered(start.state["mates"], start, len(favoured))
        ends = np.flatnonzero(self.changed)
        wanted = Pairs(np.tile(ends, 2), np.append(favoured[ends], self.mates[ends]))
        self.reach = reach_after(self.graph, start, placed, wanted.take(wanted.cols != NONE))
        self.forest.raised[:] = False
        self.forest.raised[placed] = True
        self.pricer = None
        if not isinstance(self.graph, EdgeGraph):
            self.pricer = Pricer(self.graph, np.full(len(favoured), -np.inf), self.exponent)

    def solve(self, gain: float | None) -> Followed | None:
        forest, ceiling = self.forest, ceiling_of(gain, self.exponent)
        edges, marked = edges_once(self.reach, self.changed), self._in_loose_rings()
        suspect = self.changed | self.exposed
        for done in count():
            if not self._repair(self._discounted(edges), marked, suspect):
                return None
            self.cap, ending = search(forest, self._adjacency(), ceiling, eager=False)
            labels = labels_of(forest) if ending is Ending.STUCK else None
            self.seen |= forest.raised
            if self.pricer is None:
                break
            self.nesting = nest(forest)
            edges = self._price(self.pricer, labels, most_to_add(done, len(marked)))
            if not len(edges.rows):
                break
            marked, suspect = np.zeros((2, len(marked)), np.bool_)
        if ending is Ending.CEILING and ceiling == HIGHEST_CAP:
            return None
        return self._answer(labels, gain)

    def _adjacency(self) -> Adjacency:
        penalty, scale = float(self.request.penalty), scale_of(self.exponent)
        return Adjacency(*rows_of(self.reach), self.favoured, penalty, scale)

    def _discounted(self, edges: Edges) -> Candidates:
        """These are in no order, and either way round."""
        previous = self.favoured[edges.rows] == edges.cols
        with np.errstate(over="ignore"):
            costs = edges.costs - self.request.penalty * previous
        return Candidates(self.graph, edges.rows, edges.cols, costs, previous, None)

    def _slacks(self, edges: Candidates) -> Ints:
        return slacks(self.forest, self.nesting, edges.pairs, edges.units(self.exponent))

    def _in_loose_rings(self) -> Flags:
        """An end of each edge of a blossom's ring that is gone, or no longer tight."""
        rings = ring_edges(self.forest, self.nesting)
        rings = rings.take(self.changed[rings.rows] | self.changed[rings.cols])
        edges = self._discounted(Edges(*rings, self.reach.at(*rings)))
        marked = np.zeros(len(self.changed), np.bool_)
        marked[rings.rows[self._slacks(edges) != 0]] = True
        return marked

    def _repair(self, edges: Candidates, marked: Flags, suspect: Flags) -> bool:
        """Make the forest sound for `edges` too. False if one is too negative for the unit."""
        if edges.costs.min(initial=0) == -np.inf or finest_exponent(edges.costs) > self.exponent:
            return False
        forest = self.forest
        marked = marked | offenders(forest, edges.pairs, self._slacks(edges))
        if (exposed := expose(forest, self.nesting, marked)).any():
            nest(forest)
        refit(forest, self._adjacency(), marked, suspect | marked | exposed, self.cap)
        return True

    def _price(self, pricer: Pricer, labels: Ints | None, most: int) -> Edges:
        """Widen the reach. A vertex that has found edges may find more in the next round."""
        forest = self.forest
        found = pricer.violated(forest.vertices["dual"].copy(), self.nesting, most, forest.raised)
        forest.raised[:] = False
        forest.raised[found.rows] = True
        self.reach, edges = widened(self.reach, self.graph, found)
        if labels is not None and not len(edges.rows):
            found = ways_out(pricer, forest, labels, most, labels == EVEN)
            self.reach, edges = widened(self.reach, self.graph, found)
        return edges

    def _answer(self, labels: Ints | None, gain: float | None) -> Followed | None:
        forest, by_vertex = self.forest, self._costs_by_vertex()
        pairs = pairs_of(forest)
        costs = by_vertex[pairs.rows]
        paid = self._discounted(Edges(*pairs, costs))
        if self._is_blurred(pairs, np.maximum(np.abs(costs), np.abs(paid.costs)), gain):
            return None
        edges = self._adjacency()
        outcome = Outcome(
            paid, edges, self.exponent, forest, self.cap, labels, False, pairs, paid.costs
        )
        caches: dict[str, Any] = {"_costs": by_vertex, "_forest": [forest]}
        return Followed(outcome, costs, caches | ({"_reach": self.reach} if self.pricer else {}))

    def _is_blurred(self, pairs: Pairs, sizes: Floats, gain: float | None) -> bool:
        """Whether costs that are too small for the unit may have decided anything.

        Those far from the change passed this test before, and still do if the total is sharp.
        One alone decides nothing: it takes another at the same vertex, or as small a gain.
        """
        loose = doubtful = split_by_size(pairs, sizes, self.exponent, len(self.seen))[1]
        if is_sharp(sizes, self.exponent):
            doubtful = loose & (self.seen | (self.forest.vertices["mate"] != self.mates))
        edges = self._discounted(edges_once(self.reach, doubtful))
        limit = blurred_below(sizes, self.exponent)
        if max(sizes.max(initial=0), np.abs(edges.costs).max(initial=0)) < limit:
            return True
        if not len(ends := np.union1d(*blurred(edges, loose, gain, limit))):
            return False
        beside = self._discounted(edges_at(self.reach, ends))
        small = np.count_nonzero(np.abs(beside.costs) < limit)
        return bool(small > len(ends)) or (gain is not None and abs(gain) < limit)

    def _costs_by_vertex(self) -> Floats:
        """What each vertex's pair costs. Only those that may have changed are looked up."""
        state, mates = self.start.state, self.forest.vertices["mate"].copy()
        if "_costs" in state:
            costs = remapped(state["_costs"], self.start.row_map, len(mates), np.inf)
            stale = np.flatnonzero((self.changed | (mates != self.mates)) & (mates != NONE))
        else:
            costs, stale = np.empty(len(mates)), np.flatnonzero(mates > np.arange(len(mates)))
        costs[stale] = costs[mates[stale]] = self.graph.at(stale, mates[stale])
        return costs


def _renumbered(mates: Ints, start: Start, size: int) -> Ints:
    if start.row_map is None:
        return mates
    return remapped(np.append(start.row_map, NONE)[mates], start.row_map, size, NONE)


def _terms(request: Request) -> Floats:
    return np.append(float(request.penalty), [] if request.gain is None else request.gain)
