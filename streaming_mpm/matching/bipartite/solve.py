"""Solve a two-sided request from the last duals, or from nothing, and refine it if need be."""

import numpy as np

from streaming_mpm.matching.bipartite import capacities, precision, sentinel
from streaming_mpm.matching.bipartite.attempt import Attempt
from streaming_mpm.matching.bipartite.augment import QUIT_IF_SLOW, QUIT_IF_UNDONE
from streaming_mpm.matching.bipartite.groups import has_repeated_points, solve_in_groups
from streaming_mpm.matching.bipartite.multiscale import multiscale_start
from streaming_mpm.matching.bipartite.outcome import (
    solve_as_largest,
    solve_scaled_down,
    wants_largest,
)
from streaming_mpm.matching.bipartite.refine import TIE_EPSILON, refined
from streaming_mpm.matching.bipartite.scaling import auction_start, cost_range
from streaming_mpm.matching.interface import Answer, Optimum, Request, Start
from streaming_mpm.matching.primal_dual.changes import delta_state
from streaming_mpm.matching.primal_dual.start import cold_start, state_of
from streaming_mpm.model.arrays import NO_PAIRS

_LARGE = 400**2
"""A stage with fewer pairs is solved quickly at worst, so other starts would not pay."""


def solve(request: Request) -> Optimum:
    """Return an optimal matching with its duals. Raises StageError if a cost is NaN or −inf."""
    n_rows, n_cols = request.graph.shape
    if not n_rows or not n_cols:
        empty = cold_start(request)
        return Optimum(NO_PAIRS, np.empty(0), empty.u + (request.gain or 0.0), empty.v, {})
    if request.capacities is not None:
        return capacities.solve(request)
    if request.gain is not None and wants_largest(request, request.gain):
        return solve_as_largest(request, request.gain, _solve_any_costs)
    return _solve_any_costs(request)


def _solve_any_costs(request: Request) -> Optimum:
    if request.start is None or sentinel.KEY in request.start.state:
        return sentinel.solve_with_sentinel(request, _solve) or _solve(request)
    return _solve(request)


def _solve(request: Request) -> Optimum:
    """Solve in floats, with a tie epsilon that suits the answer, and refine that if need be."""
    attempt, start = Attempt(request), request.start
    request = attempt.request
    for _ in range(precision.MOST_ATTEMPTS):
        _try_starts(attempt, start)
        current, pairs, costs, sizes = attempt.current, attempt.pairs, attempt.costs, attempt.sizes
        u, v = current[2], current[3]
        if sizes.duals > precision.LARGEST_DUAL:
            return solve_scaled_down(request, solve)
        used = attempt.epsilon
        attempt.epsilon = epsilon = precision.suited_epsilon(request, sizes, costs, used)
        if epsilon >= used and precision.needs_refining(request, sizes, costs):
            break
        state = state_of(current, pairs, sizes.costs, request.gain is None)
        if epsilon == used:
            if mates := attempt.previous_mates:
                state = {**state, **delta_state(request, epsilon, mates.by_row, attempt.row_costs)}
            return Optimum(pairs, costs, u, v, state, sizes.largest_cost, attempt.tally)
        start = Start(state, None, None) if epsilon > used / precision.FAR_SMALLER else None
    exact = refined(request, (pairs, u, v), _solve_round)
    state = {
        **state_of(current, pairs, sizes.costs, request.gain is None),
        sentinel.KEY: np.zeros(1),
    }
    return Optimum(exact, request.graph.at(*exact), u, v, state)


def _solve_round(request: Request) -> Answer:
    """Solve one round of `refined`."""
    attempt = Attempt(request)
    attempt.epsilon = TIE_EPSILON
    _try_starts(attempt, None)
    return attempt.pairs, *attempt.current[2:4]


def _try_starts(attempt: Attempt, start: Start | None) -> None:
    """Solve from the first start that works. A small stage has only two."""
    n_rows, n_cols = attempt.shape
    if not (attempt.from_start(start) if n_rows * n_cols < _LARGE else _try_large(attempt, start)):
        attempt.from_nothing()


def _try_large(attempt: Attempt, start: Start | None) -> bool:
    """Try the starts that may be quicker than one from nothing, and say whether one worked."""
    request = attempt.request
    is_parked = has_repeated_points(request)
    if not is_parked and attempt.from_start(start, QUIT_IF_UNDONE):
        return True
    if current := solve_in_groups(request, attempt.epsilon):
        attempt.adopt(current)
        return True
    if is_parked and attempt.from_start(start, QUIT_IF_UNDONE):
        return True
    span, coarse = cost_range(request), multiscale_start(request, solve)
    if span is None:
        return attempt.from_start(coarse)
    if attempt.from_start(coarse, QUIT_IF_SLOW) if coarse else attempt.from_nothing(QUIT_IF_SLOW):
        return True
    return attempt.from_start(auction_start(request, span))
