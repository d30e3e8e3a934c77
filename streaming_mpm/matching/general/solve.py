"""The general kernel, as `matching.solver` sees it."""

from functools import partial

import numpy as np

from streaming_mpm.matching.general.candidates import first_candidates
from streaming_mpm.matching.general.certificate import Certificate
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.polish import polished
from streaming_mpm.matching.general.rounds import Outcome, optimise_from
from streaming_mpm.matching.general.units import typical_exponent
from streaming_mpm.matching.general.warm import optimise_warm, state_of
from streaming_mpm.matching.interface import Optimum, Request
from streaming_mpm.model.arrays import NONE, Floats, Pairs

_ROUNDING_UNITS = 16
_LARGEST = np.finfo(np.float64).max


def solve(request: Request) -> Optimum:
    gain = None if request.gain is None else float(request.gain)
    candidates = first_candidates(request)
    exponent = typical_exponent(candidates.costs)
    outcome = request.start and optimise_warm(request.start, candidates, exponent, gain)
    outcome = outcome or optimise_from(candidates, exponent, gain)
    better, duals = polished(outcome, gain), _duals(outcome)
    pairs = outcome.pairs if better is None else better
    proof = partial(_certificate, outcome, pairs, 1 if better is None else len(duals))
    return Optimum(pairs, request.graph.at(*pairs), duals, duals, state_of(outcome), proof)


def _duals(outcome: Outcome) -> Floats:
    with np.errstate(over="ignore"):
        duals: Floats = np.ldexp(outcome.forest.vertices["dual"], outcome.exponent)
    return duals.clip(-_LARGEST, _LARGEST)


def _certificate(outcome: Outcome, pairs: Pairs, roundings: int) -> Certificate:
    """Polished pairs are no dearer than the outcome's, so their slacks sum to its roundings."""
    nodes, vertices = outcome.forest.nodes, outcome.forest.vertices
    start = nest(outcome.forest).start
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
