"""A proof that a matching is the cheapest, and a check of it in plain NumPy.

The check shares no code with the search, and looks at every allowed pair of the request.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.general.close_pairs import BlossomTerm, close_pairs
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import NONE, Flags, Floats, Ints, Pairs
from streaming_mpm.model.errors import SolverError

LOOSEST = 1e-6
"""No tolerance may be a larger share of the largest cost, discount or gain."""
_LARGEST_DUAL = 2**60
_LARGEST_COST = 2.0**62
"""Costs are clipped to this many units. No duals can make up for more, and sums stay within 64
bits."""


class BlossomCertificate(NamedTuple):
    """Pairs and their duals, which are whole numbers of the unit 2^exponent.

    The docstring of the subpackage gives the conditions that they must meet.
    """

    pairs: Pairs
    exponent: int
    tolerance: float
    """By how many units each condition may be missed, since costs are rounded."""
    duals: Ints
    cap: int
    places: Ints
    """Each vertex's place in one ordering. Blossom k holds the places `starts[k]:stops[k]`."""
    starts: Ints
    stops: Ints
    blossom_duals: Ints
    barrier: Flags | None = None
    odd_sets: Ints | None = None
    """A set's number for each vertex, or NONE. If edges leave these sets only for the `barrier`,
    each set beyond the barrier's size leaves a vertex free in any matching (Tutte and Berge)."""


def check(request: Request, proof: BlossomCertificate) -> float:
    """Raise SolverError, naming the condition and its place, unless the pairs are optimal.

    Return the tolerance that was allowed on each condition, in the unit of the costs.
    """
    free = _check_matching(request, proof.pairs)
    _check_tolerance(request, proof)
    _check_cap(proof, free)
    _check_blossom_sets(proof)
    _check_blossoms_full(proof)
    _check_slacks(request, proof)
    gain = np.inf if request.gain is None else request.gain
    excess = _in_units(np.array(gain, np.float64), proof) - 2 * proof.cap
    if excess < -proof.tolerance and proof.pairs.size:
        raise SolverError("cap above the gain: a matching with fewer pairs may be better")
    if excess > proof.tolerance and len(free) > 1:
        _check_largest(request, proof, len(free))
    return float(np.ldexp(proof.tolerance, proof.exponent))


def _refuse(broken: Flags, condition: str, what: str, *names: Ints) -> None:
    if broken.any():
        first = int(np.argmax(broken))
        place = "–".join(str(name[first]) for name in names) if names else first
        raise SolverError(f"{condition}: {what} {place}")


def _in_units(costs: Floats, proof: BlossomCertificate) -> Ints:
    with np.errstate(over="ignore"):
        units = np.ldexp(costs, -proof.exponent)
    rounded: Ints = np.rint(units.clip(-_LARGEST_COST, _LARGEST_COST)).astype(np.int64)
    return rounded


def _check_matching(request: Request, pairs: Pairs) -> Ints:
    """Check that the pairs are a matching of the graph, and return the free vertices."""
    count, ends = request.graph.shape[0], np.append(*pairs)
    _refuse((ends < 0) | (ends >= count), "no such vertex", "vertex", ends)
    load = np.bincount(ends, minlength=count)
    _refuse(load > 1, "matched twice", "vertex")
    _refuse(request.graph.at(*pairs) == np.inf, "forbidden pair", "edge", *pairs)
    return np.flatnonzero(load == 0)


def _check_tolerance(request: Request, proof: BlossomCertificate) -> None:
    """Check that the tolerance is small beside some cost. The pairs' own usually show that."""
    needed = np.ldexp(proof.tolerance / LOOSEST, proof.exponent)
    given = [request.graph.at(*proof.pairs), request.discounts.amounts, [request.penalty]]
    given += [] if request.row_gains is None else [request.row_gains]
    if np.abs(np.concatenate([*given, [request.gain or 0.0]])).max() >= needed:
        return
    everything = np.full(len(proof.duals), np.inf)
    for edges in close_pairs(request.graph, everything):
        if np.abs(edges.costs).max(initial=0.0) >= needed:
            return
    raise SolverError("loose tolerance: it would hide differences between the costs")


def _check_cap(proof: BlossomCertificate, free: Ints) -> None:
    if max(abs(proof.cap), np.abs(proof.duals, dtype=float).max(initial=0)) > _LARGEST_DUAL:
        raise SolverError("dual out of range: sums of duals could overflow")
    _refuse(proof.duals > proof.cap, "dual above the cap", "vertex")
    below = proof.duals[free] < proof.cap - proof.tolerance
    _refuse(below, "free below the cap", "vertex", free)


def _check_blossom_sets(proof: BlossomCertificate) -> None:
    """Check that blossoms are odd sets with duals of at least 0, and nested or disjoint."""
    count = len(proof.duals)
    _refuse(np.sort(proof.places) != np.arange(count), "places repeat", "place")
    starts, stops = proof.starts, proof.stops
    _refuse((starts < 0) | (stops <= starts) | (stops > count), "no such places", "blossom")
    _refuse((stops - starts) % 2 == 0, "even blossom", "blossom")
    _refuse(proof.blossom_duals < 0, "negative blossom dual", "blossom")
    around: list[int] = []
    for k in np.lexsort((-stops, starts)):
        while around and stops[around[-1]] <= starts[k]:
            around.pop()
        if around and stops[around[-1]] < stops[k]:
            raise SolverError(f"blossoms cross: blossom {k}")
        around.append(k)


def _shared_weight(proof: BlossomCertificate, weights: Ints) -> Callable[[Ints, Ints], Ints]:
    """Return a function that gives the summed weights of the blossoms that hold two vertices.

    As blossoms nest, that is the least such sum over neighbouring places between the two.
    """
    change = np.zeros(len(proof.duals) + 1, np.int64)
    np.add.at(change, proof.starts, weights)
    np.subtract.at(change, proof.stops - 1, weights)
    least = [np.cumsum(change)]
    while 2 ** len(least) < len(change):
        least.append(np.minimum(least[-1], np.roll(least[-1], -(2 ** (len(least) - 1)))))
    table = np.array(least)

    def shared(rows: Ints, cols: Ints) -> Ints:
        low, high = Pairs(proof.places[rows], proof.places[cols]).upper()
        level = np.frexp(high - low)[1].astype(np.int64) - 1
        sums: Ints = np.minimum(table[level, low], table[level, high - 2**level])
        return sums

    return shared


def _check_blossoms_full(proof: BlossomCertificate) -> None:
    """No blossom holds more pairs than it can, so it is enough to compare sums over them all."""
    sizes, counted = proof.stops - proof.starts, proof.blossom_duals > proof.tolerance
    held = _shared_weight(proof, counted.astype(np.int64))(*proof.pairs).sum()
    if held == (sizes[counted] // 2).sum():
        return
    low, high = Pairs(proof.places[proof.pairs.rows], proof.places[proof.pairs.cols]).upper()
    for k in np.flatnonzero(counted):
        if np.count_nonzero((low >= proof.starts[k]) & (high < proof.stops[k])) < sizes[k] // 2:
            raise SolverError(f"blossom not full: blossom {k}")


def _check_slacks(request: Request, proof: BlossomCertificate) -> None:
    shared = _shared_weight(proof, proof.blossom_duals)
    gains = np.zeros(len(proof.duals)) if request.row_gains is None else request.row_gains

    def slack(rows: Ints, cols: Ints, costs: Floats) -> Ints:
        duals, costs = proof.duals[rows] + proof.duals[cols], costs - (gains[rows] + gains[cols])
        return _in_units(costs, proof) - duals + 2 * shared(rows, cols)

    with np.errstate(over="ignore"):
        duals = np.ldexp(proof.duals, proof.exponent) + gains
    term = BlossomTerm(proof.places, lambda u, v: np.ldexp(2 * shared(u, v), proof.exponent))
    for rows, cols, costs in close_pairs(request.graph, duals, term):
        _refuse(slack(rows, cols, costs) < -proof.tolerance, "negative slack", "edge", rows, cols)
    rows, cols, costs, matched = _discounted(request, proof.pairs)
    slacks = slack(rows, cols, costs)
    _refuse(slacks < -proof.tolerance, "negative slack", "edge", rows, cols)
    _refuse(matched & (slacks > proof.tolerance), "matched with slack", "edge", rows, cols)


def _discounted(request: Request, pairs: Pairs) -> tuple[Ints, Ints, Floats, Flags]:
    """Return the matched and the discounted pairs, their net costs, and which are matched."""
    count, (*discounted, amounts) = request.graph.shape[0], request.discounts
    listed = Pairs(*np.concatenate([discounted, request.previous, pairs], axis=1)).upper()
    keys, which = np.unique(listed.rows * count + listed.cols, return_inverse=True)
    edges = Pairs(*np.divmod(keys, max(count, 1)))
    costs = request.graph.at(*edges)
    amounts = np.append(amounts, np.full(request.previous.size, request.penalty))
    allowed = costs < np.inf
    with np.errstate(over="ignore"):
        np.subtract.at(costs, which[: len(amounts)], amounts)
    edges, costs = edges.take(allowed), np.nan_to_num(costs[allowed])
    return edges.rows, edges.cols, costs, edges.within(pairs.upper(), count)


def _check_largest(request: Request, proof: BlossomCertificate, free: int) -> None:
    """Check the Tutte–Berge barrier, which shows that no matching has more pairs."""
    if proof.barrier is None or proof.odd_sets is None:
        raise SolverError("no barrier: nothing shows that the matching is the largest")
    sets, barrier = np.where(proof.barrier, NONE, proof.odd_sets), proof.barrier
    numbers, sizes = np.unique(sets[sets != NONE], return_counts=True)
    _refuse(sizes % 2 == 0, "even set", "set", numbers)
    if len(sizes) - np.count_nonzero(barrier) < free:
        raise SolverError("barrier too large: a matching with more pairs may exist")
    for rows, cols, _ in close_pairs(request.graph, np.full(len(sets), np.inf)):
        leaves = (sets[rows] != sets[cols]) & ~barrier[rows] & ~barrier[cols]
        _refuse(leaves, "edge leaves an odd set", "edge", rows, cols)
