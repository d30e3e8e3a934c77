"""The general kernel, as `matching.solver` sees it."""

from functools import partial

import numpy as np

from streaming_mpm.matching.general.candidates import first_candidates
from streaming_mpm.matching.general.certificate import Certificate
from streaming_mpm.matching.general.follow import follow, memo
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.polish import polished
from streaming_mpm.matching.general.rounds import Outcome, optimise_from
from streaming_mpm.matching.general.stored import forest_of
from streaming_mpm.matching.general.units import in_costs, typical_exponent
from streaming_mpm.matching.general.warm import DRIFT_BITS, optimise_warm, state_of
from streaming_mpm.matching.interface import Optimum, Request, State
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs

_ROUNDING_UNITS = 16


def solve(request: Request) -> Optimum:
    gain = None if request.gain is None else float(request.gain)
    if (followed := follow(request, gain)) is not None:
        mended, costs, caches = followed
        return _optimum(mended, mended.pairs, costs, memo(request, mended.adjacency) | caches)
    candidates = first_candidates(request)
    exponent = typical_exponent(candidates.costs)
    outcome = request.start and optimise_warm(request.start, candidates, exponent, gain)
    outcome = outcome or optimise_from(candidates, exponent, gain)
    pairs = polished(outcome, gain) or outcome.pairs
    suits = outcome.exponent <= exponent + DRIFT_BITS and np.array_equal(pairs, outcome.pairs)
    kept = memo(request, outcome.adjacency) if suits else {}
    return _optimum(outcome, pairs, request.graph.at(*pairs), kept)


def _optimum(outcome: Outcome, pairs: Pairs, costs: Floats, kept: State) -> Optimum:
    state = state_of(outcome)
    duals = in_costs(state["duals"], outcome.exponent)
    roundings = 1 if pairs is outcome.pairs else len(duals)
    proof = partial(_certificate, state, outcome.labels, pairs, roundings)
    return Optimum(pairs, costs, duals, duals, {**state, **kept}, proof)


def _certificate(state: State, labels: Ints | None, pairs: Pairs, roundings: int) -> Certificate:
    """Polished pairs are no dearer than the outcome's, so their slacks sum to its roundings."""
    forest = forest_of(state)
    nodes, vertices, start = forest.nodes, forest.vertices, nest(forest).start
    blossoms = np.flatnonzero((nodes["child"] != NONE) & (nodes["dual"] != 0))
    exponent, cap = map(int, state["unit_and_cap"])
    return Certificate(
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
