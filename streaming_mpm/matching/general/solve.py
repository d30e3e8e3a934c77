"""The general kernel, as `matching.solver` sees it."""

from functools import partial

import numpy as np

from streaming_mpm.matching.general.candidates import first_candidates
from streaming_mpm.matching.general.certificate import BlossomCertificate
from streaming_mpm.matching.general.delta import delta_state, solve_delta
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.rescale import rescaled_pairs
from streaming_mpm.matching.general.rounds import SearchResult, optimise_from
from streaming_mpm.matching.general.stored import flattened, forest_of
from streaming_mpm.matching.general.units import in_costs, typical_exponent
from streaming_mpm.matching.general.warm import DRIFT_BITS, optimise_warm
from streaming_mpm.matching.interface import Optimum, Request, State
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs

_ROUNDING_UNITS = 16
"""The certificate's tolerance, which covers the rounding of a cost and its TIE_EPSILON."""


def solve(request: Request) -> Optimum:
    """Return the best matching: from a delta if possible, else warm, else from a cold start."""
    gain = None if request.gain is None else float(request.gain)
    if (solved := solve_delta(request, gain)) is not None:
        return _optimum(solved.result, solved.result.pairs, solved.costs, solved.kept)
    candidates = first_candidates(request)
    exponent = typical_exponent(candidates.costs)
    result = request.start and optimise_warm(request.start, candidates, exponent, gain)
    result = result or optimise_from(candidates, exponent, gain)
    pairs = rescaled_pairs(result, gain) or result.pairs
    suits = result.exponent <= exponent + DRIFT_BITS and np.array_equal(pairs, result.pairs)
    kept = delta_state(request, result.adjacency) if suits else {}
    return _optimum(result, pairs, request.graph.at(*pairs), kept)


def _optimum(result: SearchResult, pairs: Pairs, costs: Floats, kept: State) -> Optimum:
    state = flattened(result.forest)
    state["unit_and_cap"] = np.array([result.exponent, result.ending.cap])
    state["pair_costs"] = result.costs
    duals = in_costs(state["duals"], result.exponent)
    if result.candidates.gains is not None:
        duals += result.candidates.gains
    roundings = 1 if pairs is result.pairs else len(duals)
    proof = partial(_certificate, state, result.ending.labels, pairs, roundings)
    return Optimum(pairs, costs, duals, duals, {**state, **kept}, certificate=proof)


def _certificate(
    state: State, labels: Ints | None, pairs: Pairs, roundings: int
) -> BlossomCertificate:
    """Rescaled pairs cost no more than the first ones, so `roundings` bounds their slacks' sum."""
    forest = forest_of(state)
    nodes, vertices, start = forest.nodes, forest.vertices, nest(forest).start
    blossoms = np.flatnonzero((nodes["child"] != NONE) & (nodes["dual"] != 0))
    exponent, cap = map(int, state["unit_and_cap"])
    return BlossomCertificate(
        pairs=pairs,
        exponent=exponent,
        tolerance=float(_ROUNDING_UNITS * roundings),
        duals=vertices["dual"].copy(),
        cap=cap,
        places=start[: len(vertices)].argsort().argsort(),
        starts=start[blossoms],
        stops=start[blossoms] + nodes["size"][blossoms],
        blossom_duals=nodes["dual"][blossoms],
        barrier=None if labels is None else labels < 0,
        odd_sets=None if labels is None else np.where(labels > 0, vertices["group"], NONE),
    )
