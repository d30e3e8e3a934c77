"""Solve a two-sided request from the last duals, or from nothing, and refine it if need be."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite import capacities, precision, sentinel
from streaming_mpm.matching.bipartite.augment import (
    OVERFLOW,
    PERSIST,
    QUIT_IF_SLOW,
    QUIT_IF_UNDONE,
    SLOW,
    SOLVED,
    STALE,
)
from streaming_mpm.matching.bipartite.groups import has_repeated_points, solve_in_groups
from streaming_mpm.matching.bipartite.measure import measure
from streaming_mpm.matching.bipartite.multiscale import multiscale_start
from streaming_mpm.matching.bipartite.outcome import (
    optimum_of,
    solve_as_largest,
    solve_scaled_down,
    wants_largest,
)
from streaming_mpm.matching.bipartite.phases import run_phases
from streaming_mpm.matching.bipartite.precision import Magnitudes
from streaming_mpm.matching.bipartite.refine import TIE_EPSILON, refined
from streaming_mpm.matching.bipartite.repricing import reprice
from streaming_mpm.matching.bipartite.scaling import auction_start, cost_range
from streaming_mpm.matching.costs.source import EDGES, PlainSource, source_of
from streaming_mpm.matching.costs.table import tabulated
from streaming_mpm.matching.interface import Answer, Optimum, Request, Start
from streaming_mpm.matching.primal_dual.changes import (
    Changes,
    PreviousMates,
    all_changed,
    changes_since,
    delta_state,
    previous_mates_of,
)
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.matching.primal_dual.start import cold_start, state_of, warm_start
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Pairs

_LARGE = 400**2
"""A stage with fewer pairs is solved quickly at worst, so other starts would not pay."""


class _Inputs(NamedTuple):
    request: Request
    source: PlainSource
    previous_mates: PreviousMates | None
    """Set only for a list of edges, or for a stage that deltas may follow."""


class _Attempt(NamedTuple):
    current: PrimalDual
    pairs: Pairs
    costs: Floats
    row_costs: Floats
    """The cost of each row's pair, or 0 for an unmatched row."""
    sizes: Magnitudes


def solve(request: Request) -> Optimum:
    """Return an optimal matching with its duals. Raises StageError if a cost is NaN or −inf."""
    n_rows, n_cols = request.graph.shape
    if not n_rows or not n_cols:
        empty = cold_start(request)
        return optimum_of(NO_PAIRS, np.empty(0), empty.u + (request.gain or 0.0), empty.v, {})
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
    inputs, start = _inputs_of(request), request.start
    request, _, previous_mates = inputs
    epsilon = precision.tie_epsilon(request, precision.guess_scale(request))
    for _ in range(precision.MOST_ATTEMPTS):
        current, pairs, costs, row_costs, sizes = _attempt(inputs, start, epsilon)
        if sizes.duals > precision.LARGEST_DUAL:
            return solve_scaled_down(request, solve)
        used, epsilon = epsilon, precision.suited_epsilon(request, sizes, costs, epsilon)
        if epsilon >= used and precision.needs_refining(request, sizes, costs):
            break
        state = state_of(current, pairs, sizes.costs, request.gain is None)
        if epsilon == used:
            if previous_mates is not None:
                state = {**state, **delta_state(request, epsilon, previous_mates.by_row, row_costs)}
            return optimum_of(pairs, costs, current.u, current.v, state, sizes.largest_cost)
        start = Start(state, None, None) if epsilon > used / precision.FAR_SMALLER else None
    exact = refined(request, (pairs, current.u, current.v), _solve_round)
    state = {
        **state_of(current, pairs, sizes.costs, request.gain is None),
        sentinel.KEY: np.zeros(1),
    }
    return optimum_of(exact, request.graph.at(*exact), current.u, current.v, state)


def _inputs_of(request: Request) -> _Inputs:
    if (graph := tabulated(request.graph)) is not request.graph:
        request = request._replace(graph=graph, version=None)
    source = source_of(graph)
    previous_mates = previous_mates_of(request) if source[0] == EDGES or request.version else None
    return _Inputs(request, source, previous_mates)


def _solve_round(request: Request) -> Answer:
    """Solve one round of `refined`."""
    current, pairs, *_ = _attempt(_inputs_of(request), None, TIE_EPSILON)
    return pairs, current.u, current.v


def _attempt(inputs: _Inputs, start: Start | None, epsilon: float) -> _Attempt:
    """Solve with one tie epsilon, from the first start that works. A small stage has only two."""
    n_rows, n_cols = inputs.request.graph.shape
    if n_rows * n_cols < _LARGE:
        attempt = _warm_attempt(inputs, start, epsilon, PERSIST)
        return attempt or _cold_attempt(inputs, epsilon, PERSIST)  # type: ignore[return-value]
    return next(filter(None, _large_attempts(inputs, start, epsilon)))


def _large_attempts(
    inputs: _Inputs, start: Start | None, epsilon: float
) -> Iterator[_Attempt | None]:
    """Yield an attempt from each start in turn, or None if it was given up. The last never is."""
    request = inputs.request
    is_parked = has_repeated_points(request)
    if not is_parked:
        yield _warm_attempt(inputs, start, epsilon, QUIT_IF_UNDONE)
    if current := solve_in_groups(request, epsilon):
        yield _measured(inputs, current, current.v, None)
    if is_parked:
        yield _warm_attempt(inputs, start, epsilon, QUIT_IF_UNDONE)
    span, coarse = cost_range(request), multiscale_start(request, solve)
    if span is not None:
        if coarse is None:
            yield _cold_attempt(inputs, epsilon, QUIT_IF_SLOW)
        yield _warm_attempt(inputs, coarse, epsilon, QUIT_IF_SLOW)
        coarse = auction_start(request, span)
    yield _warm_attempt(inputs, coarse, epsilon, PERSIST)
    yield _cold_attempt(inputs, epsilon, PERSIST)


def _cold_attempt(inputs: _Inputs, epsilon: float, effort: int) -> _Attempt | None:
    current = cold_start(inputs.request)
    first_prices = np.concatenate([current.v, current.u])  # Large gains can pass through either.
    outcome = run_phases(*inputs, current, epsilon, None, effort)
    if outcome == OVERFLOW:
        first_prices[0] = np.inf
    return None if outcome == SLOW else _measured(inputs, current, first_prices, None)


def _warm_attempt(
    inputs: _Inputs, start: Start | None, epsilon: float, effort: int, is_repriced: bool = False
) -> _Attempt | None:
    """Return None if the start is missing or given up, or if its duals led to a loss of precision.

    Under QUIT_IF_UNDONE, a start whose prices are stale gets a second try with new ones.
    """
    if start is None or not start.state:
        return None
    request, _, previous_mates = inputs
    changes = previous_mates and changes_since(request, start, previous_mates.by_row, epsilon)
    current = warm_start(request, start, changes)
    if current is None:
        return None
    is_as_stored = start.col_map is None and not (changes and len(changes.cols))
    first_prices = start.state["v"] if is_as_stored else current.v.copy()
    if is_repriced:
        if not reprice(request.graph, current):
            return None
        first_prices, changes = current.v.copy(), None
    changes = changes or all_changed(current.mate)
    outcome = run_phases(*inputs, current, epsilon, changes, effort)
    if outcome == STALE and effort == QUIT_IF_UNDONE:
        return _warm_attempt(inputs, start, epsilon, PERSIST, True)
    if outcome != SOLVED:
        return None
    attempt = _measured(inputs, current, first_prices, changes)
    is_imprecise = precision.needs_cold_start(request, attempt.sizes, len(attempt.costs))
    return None if is_imprecise else attempt


def _measured(
    inputs: _Inputs, current: PrimalDual, first_prices: Floats, changes: Changes | None
) -> _Attempt:
    """Collect the pairs of a finished solve, their costs, and the sizes of its numbers."""
    n_rows, penalty = len(current.u), float(inputs.request.penalty)
    known, costs = (current.mate, np.full(n_rows, np.nan)) if changes is None else changes[2:]
    count, sizes = measure(inputs.source, current[:], first_prices, penalty, known, costs)
    if count < n_rows:
        [rows] = (current.mate != NONE).nonzero()
        return _Attempt(
            current, Pairs(rows, current.mate[rows]), costs[rows], costs, Magnitudes(*sizes)
        )
    start, rows = inputs.request.start, NO_PAIRS.rows
    if start and start.row_map is None:
        rows = start.state.get("_rows", rows)
    pairs = Pairs(rows if len(rows) == n_rows else np.arange(n_rows), current.mate)
    return _Attempt(current, pairs, costs, costs, Magnitudes(*sizes))
