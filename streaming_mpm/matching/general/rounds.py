"""Search the candidates, price all other edges and repair, until no slack is negative.

Each round adds an edge, so the rounds end.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.general.candidates import SEEDS, CandidateEdges, pairs_of
from streaming_mpm.matching.general.forest import Adjacency, BlossomForest, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.pricing import Pricer
from streaming_mpm.matching.general.repair import (
    dissolve,
    halve_cheapest,
    make_feasible,
    slacks,
    violated_ends,
)
from streaming_mpm.matching.general.search import Ending, search
from streaming_mpm.matching.general.units import coarser_exponent, exponent_for, max_cap_of
from streaming_mpm.model.arrays import Flags, Floats, Pairs

_ROUNDS_TO_DOUBLE = 4
"""After this many rounds each vertex may add twice the edges, so hard graphs need few rounds."""


class SearchStart(NamedTuple):
    """A nested forest, with the arguments of its first `make_feasible`."""

    forest: BlossomForest
    marked: Flags
    cap: int


class SearchResult(NamedTuple):
    candidates: CandidateEdges
    adjacency: Adjacency
    exponent: int
    forest: BlossomForest
    ending: Ending
    pairs: Pairs
    costs: Floats
    """The costs of the pairs, with their discounts taken off."""


def optimise_from(candidates: CandidateEdges, exponent: int, gain: float | None) -> SearchResult:
    """Solve from a cold start, in this unit or the first coarser one that does not overflow."""
    while (result := optimise(candidates, exponent, max_cap_of(gain, exponent))).ending.overflowed:
        candidates = result.candidates
        exponent = coarser_exponent(candidates.graph, candidates.costs, exponent)
        if gain is not None:
            exponent = min(exponent, max(exponent_for(gain), result.exponent + 1))
    return result


def optimise(
    candidates: CandidateEdges, exponent: int, max_cap: int, initial: SearchStart | None = None
) -> SearchResult:
    """Run the rounds in one unit, from `initial` or else from a cold start."""
    graph, rest_bounds, gains = candidates.graph, candidates.rest_bounds, candidates.gains
    pricer = None if rest_bounds is None else Pricer(graph, rest_bounds, exponent, gains)
    adjacency = candidates.adjacency(exponent)
    forest, marked, cap = initial or _cold(adjacency, max_cap)
    for done in count():
        make_feasible(forest, adjacency, marked, np.ones_like(marked), cap)
        cap, labels, _ = ending = search(forest, adjacency, max_cap)
        if pricer is None:
            break
        nesting, known = nest(forest), len(candidates.rows)
        most = most_to_add(done, len(marked))
        candidates = candidates.plus(pricer.violated(forest.vertices["dual"], nesting, most))
        if labels is not None and len(candidates.rows) == known:
            candidates = candidates.plus(pricer.growth_edges(forest, labels, most))
        if len(candidates.rows) == known:
            break
        marked = violated_ends(forest, candidates, slacks(forest, nesting, candidates, exponent))
        if dissolve(forest, nesting, marked).any():
            nest(forest)
        adjacency = candidates.adjacency(exponent)
    pairs = pairs_of(forest.vertices["mate"])
    costs = candidates.costs[candidates.find(pairs)]
    return SearchResult(candidates, adjacency, exponent, forest, ending, pairs, costs)


def most_to_add(rounds: int, count: int) -> int:
    """Return how many edges pricing may add at each of `count` vertices, after so many rounds."""
    return min(SEEDS << rounds // _ROUNDS_TO_DOUBLE, count)


def _cold(adjacency: Adjacency, max_cap: int) -> SearchStart:
    size = len(adjacency.start)
    initial = SearchStart(new_forest(size), np.ones(size, np.bool_), max_cap)
    halve_cheapest(initial.forest.vertices, adjacency, initial.marked)
    nest(initial.forest)
    return initial
