"""Start a full stage from as much of the last stage's forest as is still valid."""

import numpy as np

from streaming_mpm.matching.general.candidates import CandidateEdges, pairs_of
from streaming_mpm.matching.general.nesting import nest
from streaming_mpm.matching.general.repair import dissolve, halve_cheapest, slacks, violated_ends
from streaming_mpm.matching.general.rounds import SearchResult, SearchStart, optimise
from streaming_mpm.matching.general.stored import RemappedForest, cycle_edges, remapped_forest
from streaming_mpm.matching.general.units import (
    PRECISE_BITS,
    cost_of_bits,
    finest_exponent,
    max_cap_of,
)
from streaming_mpm.matching.interface import Start
from streaming_mpm.model.arrays import NONE, Pairs

DRIFT_BITS = 3
"""An earlier unit is kept while its exponent is this close to the one that suits the stage. That
gives up a few bits of precision, and lets the duals be reused."""
_FEW_CHANGES = 8
_STALE_SHARE = 0.03
"""When more pairs have a new cost than _FEW_CHANGES plus this share, few blossoms would survive,
and a cold start is quicker."""


def optimise_warm(
    start: Start, candidates: CandidateEdges, typical: int, gain: float | None
) -> SearchResult | None:
    """Solve in the earlier unit. Return None if that suits the costs worse than `typical` does."""
    exponent, cap = map(int, start.state["unit_and_cap"])
    if exponent < max(typical - DRIFT_BITS, finest_exponent(candidates.costs)):
        return None
    max_cap, initial = max_cap_of(gain, exponent), None
    if _is_fresh(start, candidates):
        kept = remapped_forest(start, candidates.graph.shape[0])
        tight = pairs_of(kept.forest.vertices["mate"]), cycle_edges(kept.forest, kept.nesting)
        candidates = candidates.plus(Pairs(*np.concatenate(tight, axis=1)))
        initial = _repaired(kept, candidates, exponent, min(cap, max_cap))
    result = optimise(candidates, exponent, max_cap, initial)
    small = np.abs(result.costs).max(initial=0.0) < cost_of_bits(PRECISE_BITS, exponent)
    too_coarse = small and exponent > typical + DRIFT_BITS
    return None if result.ending.overflowed or too_coarse else result


def _is_fresh(start: Start, candidates: CandidateEdges) -> bool:
    """Return whether nearly all of the earlier pairs are still there, at the same cost."""
    pairs, costs = pairs_of(start.state["mates"]), start.state["pair_costs"]
    if start.row_map is not None:
        pairs = Pairs(start.row_map[pairs.rows], start.row_map[pairs.cols]).upper()
    slots = candidates.find(pairs)
    same = np.count_nonzero(candidates.costs[slots[slots != NONE]] == costs[slots != NONE])
    return bool(len(costs) - same <= _FEW_CHANGES + _STALE_SHARE * len(costs))


def _repaired(
    kept: RemappedForest, candidates: CandidateEdges, exponent: int, cap: int
) -> SearchStart:
    """Dissolve the blossoms that the new costs have made invalid, and mark the duals to lower."""
    forest, nesting, new, _ = kept
    if new.any():
        halve_cheapest(forest.vertices, candidates.adjacency(exponent), new)
    slack = slacks(forest, nesting, candidates, exponent)
    marked = violated_ends(forest, candidates, slack) | (forest.vertices["dual"] > cap)
    cycles = cycle_edges(forest, nesting)
    loose = np.append(slack != 0, True)  # the last is for a cycle edge that is gone
    marked[cycles.rows[loose[candidates.find(cycles.upper())]]] = True
    if dissolve(forest, nesting, marked).any():
        nest(forest)
    return SearchStart(forest, marked, cap)
