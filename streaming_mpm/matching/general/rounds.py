"""Search the candidates, price all other edges, repair, and again, until no slack is negative.

Each round adds an edge, so the rounds end.
"""

from itertools import count
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.general.candidates import SEEDS, Candidates
from streaming_mpm.matching.general.forest import EVEN, Adjacency, Forest, new_forest
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.pricing import Pricer
from streaming_mpm.matching.general.repair import expose, halve_cheapest, offenders, refit, slacks
from streaming_mpm.matching.general.search import Ending, search
from streaming_mpm.matching.general.units import (
    HIGHEST_CAP,
    all_in_units,
    coarser_exponent,
    exponent_for,
)
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs

_PAST_EVERY_COST = 2**61
_ROUNDS_TO_DOUBLE = 4
"""After this many rounds each vertex may add twice the edges, so hard graphs need few rounds."""


class Opening(NamedTuple):
    """What the first `refit` takes. The forest is nested."""

    forest: Forest
    marked: Flags
    cap: int


class Outcome(NamedTuple):
    candidates: Candidates
    adjacency: Adjacency
    exponent: int
    forest: Forest
    cap: int
    labels: Ints | None
    """Each vertex's label, if the trees got stuck."""
    short: bool
    """The cap gave out in this unit: the matching may have too few pairs."""
    pairs: Pairs
    costs: Floats
    """Of the pairs, with their discounts taken off."""


def ceiling_of(gain: float | None, exponent: int) -> int:
    """How high the cap may rise, in units."""
    if gain is None:
        return HIGHEST_CAP
    return min(int(all_in_units(np.array([gain], np.float64), exponent)[0]) // 2, HIGHEST_CAP)


def optimise_from(candidates: Candidates, exponent: int, gain: float | None) -> Outcome:
    """From nothing, in this unit or in the first coarser one in which the cap does not give out."""
    while (outcome := optimise(candidates, exponent, ceiling_of(gain, exponent))).short:
        candidates = outcome.candidates
        exponent = coarser_exponent(candidates.graph, candidates.costs, exponent)
        if gain is not None:
            exponent = min(exponent, max(exponent_for(gain), outcome.exponent + 1))
    return outcome


def optimise(
    candidates: Candidates, exponent: int, ceiling: int, opening: Opening | None = None
) -> Outcome:
    floors = candidates.floors
    pricer = None if floors is None else Pricer(candidates.graph, floors, exponent)
    adjacency = candidates.adjacency(exponent)
    forest, marked, cap = opening or _cold(adjacency, ceiling)
    for done in count():
        refit(forest, adjacency, marked, np.ones_like(marked), cap)
        cap, ending = search(forest, adjacency, ceiling)
        labels = labels_of(forest) if ending is Ending.STUCK else None
        if pricer is None:
            break
        nesting, known = nest(forest), len(candidates.rows)
        most = most_to_add(done, len(marked))
        candidates = candidates.plus(pricer.violated(forest.vertices["dual"], nesting, most))
        if labels is not None and len(candidates.rows) == known:
            candidates = candidates.plus(ways_out(pricer, forest, labels, most))
        if len(candidates.rows) == known:
            break
        edges = candidates.pairs
        marked = offenders(
            forest, edges, slacks(forest, nesting, edges, candidates.units(exponent))
        )
        if expose(forest, nesting, marked).any():
            nest(forest)
        adjacency = candidates.adjacency(exponent)
    short, pairs = ending is Ending.CEILING and ceiling == HIGHEST_CAP, pairs_of(forest)
    costs = candidates.costs[candidates.find(pairs)]
    return Outcome(candidates, adjacency, exponent, forest, cap, labels, short, pairs, costs)


def most_to_add(rounds: int, count: int) -> int:
    """How many edges pricing may add at each of `count` vertices, after so many rounds."""
    return min(SEEDS << rounds // _ROUNDS_TO_DOUBLE, count)


def _cold(adjacency: Adjacency, ceiling: int) -> Opening:
    size = len(adjacency.start)
    opening = Opening(new_forest(size), np.ones(size, np.bool_), ceiling)
    halve_cheapest(opening.forest.vertices, adjacency, opening.marked)
    nest(opening.forest)
    return opening


def pairs_of(forest: Forest) -> Pairs:
    mates = forest.vertices["mate"]
    rows = np.flatnonzero(mates > np.arange(len(mates)))
    return Pairs(rows, mates[rows])


def labels_of(forest: Forest) -> Ints:
    labels: Ints = forest.groups["label"][forest.vertices["group"]]
    return labels


def ways_out(
    pricer: Pricer, forest: Forest, labels: Ints, most: int, among: Flags | bool = True
) -> Pairs:
    """Edges by which stuck trees could grow: those that a far higher cap would violate."""
    nodes, members = forest.nodes, nest(forest).members
    outermost = members[nodes["parent"][members] == NONE]
    even = outermost[labels[nodes["head"][outermost]] == EVEN]
    nodes["dual"][even] += _PAST_EVERY_COST
    nesting = nest(forest)
    nodes["dual"][even] -= _PAST_EVERY_COST
    duals = forest.vertices["dual"] + labels * _PAST_EVERY_COST
    return pricer.violated(duals, nesting, 1 + most // 8, among)
