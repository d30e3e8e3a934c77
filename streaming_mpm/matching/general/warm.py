"""Open a full stage with all of the last one's forest that still holds."""

import numpy as np

from streaming_mpm.matching.general.candidates import Candidates
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.repair import expose, halve_cheapest, offenders, slacks
from streaming_mpm.matching.general.rounds import (
    Opening,
    Outcome,
    ceiling_of,
    optimise,
    pairs_of,
)
from streaming_mpm.matching.general.stored import Carried, carried, flattened, ring_edges
from streaming_mpm.matching.general.units import SHARP_BITS, finest_exponent, worth
from streaming_mpm.matching.interface import Start, State
from streaming_mpm.model.arrays import NONE, Pairs

DRIFT_BITS = 3
"""An earlier unit that is this close to today's is as good."""
_FEW_CHANGES = 8
_STALE_SHARE = 0.03
"""When more pairs than that many and this share have a new cost, few blossoms would survive, and
a cold start is quicker."""


def state_of(outcome: Outcome) -> State:
    return {
        **flattened(outcome.forest),
        "unit_and_cap": np.array([outcome.exponent, outcome.cap]),
        "pair_costs": outcome.costs,
    }


def optimise_warm(
    start: Start, candidates: Candidates, typical: int, gain: float | None
) -> Outcome | None:
    """In the earlier unit, or None if that does not suit today's costs as `typical` does."""
    exponent, cap = map(int, start.state["unit_and_cap"])
    if exponent < max(typical - DRIFT_BITS, finest_exponent(candidates.costs)):
        return None
    ceiling, opening = ceiling_of(gain, exponent), None
    if _is_fresh(start, candidates):
        kept = carried(start, candidates.graph.shape[0])
        tight = np.concatenate([pairs_of(kept.forest), ring_edges(*kept[:2])], axis=1)
        candidates = candidates.plus(Pairs(*tight))
        opening = _reopen(kept, candidates, exponent, min(cap, ceiling))
    outcome = optimise(candidates, exponent, ceiling, opening)
    small = np.abs(outcome.costs).max(initial=0.0) < worth(SHARP_BITS, exponent)
    return None if outcome.short or (small and exponent > typical + DRIFT_BITS) else outcome


def _is_fresh(start: Start, candidates: Candidates) -> bool:
    """Whether nearly all of the earlier pairs are still there, at the same cost."""
    mates, costs = start.state["mates"], start.state["pair_costs"]
    rows = np.flatnonzero(mates > np.arange(len(mates)))
    pairs = Pairs(rows, mates[rows])
    if start.row_map is not None:
        pairs = Pairs(start.row_map[pairs.rows], start.row_map[pairs.cols]).upper()
    slots = candidates.find(pairs)
    same = np.count_nonzero(candidates.costs[slots[slots != NONE]] == costs[slots != NONE])
    return bool(len(costs) - same <= _FEW_CHANGES + _STALE_SHARE * len(costs))


def _reopen(kept: Carried, candidates: Candidates, exponent: int, cap: int) -> Opening:
    """Undo what today's costs have made unsound."""
    forest, nesting, new, _ = kept
    if new.any():
        halve_cheapest(forest.vertices, candidates.adjacency(exponent), new)
    slack = slacks(forest, nesting, candidates.pairs, candidates.units(exponent))
    marked = offenders(forest, candidates.pairs, slack) | (forest.vertices["dual"] > cap)
    rings = ring_edges(forest, nesting)
    loose = np.append(slack != 0, True)  # the last is for a ring edge that is gone
    marked[rings.rows[loose[candidates.find(rings.upper())]]] = True
    if expose(forest, nesting, marked).any():
        nest(forest)
    return Opening(forest, marked, cap)
