"""The general kernel, as `matching.solver` sees it."""

from functools import partial

import numpy as np

from streaming_mpm.matching.general.candidates import Candidates, first_candidates
from streaming_mpm.matching.general.certificate import Certificate
from streaming_mpm.matching.general.polish import polished
from streaming_mpm.matching.general.rounds import Outcome, ceiling_of, optimise, optimise_from
from streaming_mpm.matching.general.units import (
    SHARP_BITS,
    finest_exponent,
    typical_exponent,
    worth,
)
from streaming_mpm.matching.general.warm import Carried, carry, reopen, state_of
from streaming_mpm.matching.interface import Optimum, Request
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Pairs

_DRIFT_BITS = 3
"""An earlier unit that is this close to today's is as good."""
_ROUNDING_UNITS = 16
_LARGEST = np.finfo(np.float64).max


def solve(request: Request) -> Optimum:
    gain = None if request.gain is None else float(request.gain)
    carried = request.start and carry(request.start, request.graph.shape[0])
    candidates = first_candidates(request, carried.tight_edges() if carried else NO_PAIRS)
    exponent = typical_exponent(candidates.costs)
    outcome = carried and _from_warm(carried, candidates, exponent, gain)
    outcome = outcome or optimise_from(candidates, exponent, gain)
    better = polished(outcome, gain)
    pairs = outcome.pairs if better is None else better
    with np.errstate(over="ignore"):
        duals = np.ldexp(outcome.forest.vertices["dual"], outcome.exponent).clip(
            -_LARGEST, _LARGEST
        )
    state = state_of(outcome.forest, outcome.cap, outcome.exponent)
    proof = partial(_certificate, outcome, pairs, 1 if better is None else len(duals))
    return Optimum(pairs, request.graph.at(*pairs), duals, duals, state, proof)


def _from_warm(
    carried: Carried, candidates: Candidates, typical: int, gain: float | None
) -> Outcome | None:
    """None if the earlier forest is no help, or its unit does not suit today's costs."""
    exponent = carried.exponent
    if exponent < max(typical - _DRIFT_BITS, finest_exponent(candidates.costs)):
        return None
    ceiling = ceiling_of(gain, exponent)
    opening = reopen(carried, candidates, ceiling)
    if opening is None or (outcome := optimise(candidates, exponent, ceiling, opening)).short:
        return None
    if exponent > typical + _DRIFT_BITS:
        used = outcome.candidates.costs[outcome.candidates.find(outcome.pairs)]
        if np.abs(used).max(initial=0.0) < worth(SHARP_BITS, exponent):
            return None
    return outcome


def _certificate(outcome: Outcome, pairs: Pairs, roundings: int) -> Certificate:
    """Polished pairs are no dearer than the outcome's, so their slacks sum to its roundings."""
    nodes, vertices, start = outcome.forest.nodes, outcome.forest.vertices, outcome.nesting.start
    blossoms = np.flatnonzero((nodes["child"] != NONE) & (nodes["dual"] != 0))
    labels = outcome.labels
    return Certificate(
        pairs=pairs,
        exponent=outcome.exponent,
        tolerance=float(_ROUNDING_UNITS * roundings),
        duals=vertices["dual"].copy(),
        cap=outcome.cap,
        places=start[: len(vertices)],
        starts=start[blossoms],
        stops=start[blossoms] + nodes["size"][blossoms],
        blossom_duals=nodes["dual"][blossoms],
        barrier=None if labels is None else labels < 0,
        odd_sets=None if labels is None else np.where(labels > 0, vertices["group"], NONE),
    )
