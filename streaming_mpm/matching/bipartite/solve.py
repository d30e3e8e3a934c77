"""One two-sided request: from the last duals if that is sound, else cold, else in integers."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite import precision
from streaming_mpm.matching.bipartite.changes import (
    Changes,
    Favoured,
    all_changed,
    changes_since,
    favoured_in,
    memo,
)
from streaming_mpm.matching.bipartite.coarse import coarse_start
from streaming_mpm.matching.bipartite.measure import measure
from streaming_mpm.matching.bipartite.phases import run_phases
from streaming_mpm.matching.bipartite.precision import Scales
from streaming_mpm.matching.bipartite.refine import exact_pairs
from streaming_mpm.matching.bipartite.settle import OVERFLOW, SETTLED
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.bipartite.start import cold_side, state_of, warm_side
from streaming_mpm.matching.costs.source import EDGES, CostSource, costs_at, source_of
from streaming_mpm.matching.interface import Optimum, Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Pairs

_MOST_ATTEMPTS = 4
_FAR_SMALLER = 2**20
"""Duals that hold a bonus this much too large are not worth starting from."""


class _Task(NamedTuple):
    request: Request
    source: CostSource
    favoured: Favoured | None
    """For a list of edges, or a stage that deltas may follow."""


class _Attempt(NamedTuple):
    side: Side
    pairs: Pairs
    costs: Floats
    row_costs: Floats
    """The same by row, with 0 for an unmatched one."""
    scales: Scales


def solve(request: Request) -> Optimum:
    n_rows, n_cols = request.graph.shape
    if not n_rows or not n_cols:
        u = np.zeros(n_rows) + (0.0 if request.gain is None else request.gain)
        return _optimum(NO_PAIRS, np.empty(0), u, np.zeros(n_cols), {})
    source, start = source_of(request.graph), request.start
    favoured = favoured_in(request) if source.kind == EDGES or request.version else None
    task = _Task(request, source, favoured)
    bonus = precision.tie_bonus(request, precision.guess_scale(request))
    for _ in range(_MOST_ATTEMPTS):
        side, pairs, costs, row_costs, scales = _attempt(task, start, bonus)
        if scales.duals == np.inf:
            break
        used, bonus = bonus, precision.suited_bonus(request, scales, costs, bonus)
        if bonus == used and precision.needs_integers(request, scales, costs):
            break
        state = state_of(side, pairs, scales.costs, request.gain is None)
        if bonus == used:
            if favoured is not None:
                state = {**state, **memo(request, bonus, favoured.by_row, row_costs)}
            return _optimum(pairs, costs, side.u, side.v, state, scales.largest_cost)
        start = Start(state, None, None) if bonus > used / _FAR_SMALLER else None
    pairs = exact_pairs(request)
    return _optimum(pairs, costs_at(source, *pairs), side.u, side.v, {})


def _attempt(task: _Task, start: Start | None, bonus: float) -> _Attempt:
    attempt = _warm_attempt(task, start, bonus)
    attempt = attempt or _warm_attempt(task, coarse_start(task.request, solve), bonus)
    if attempt is not None:
        return attempt
    side = cold_side(task.request)
    first_prices = side.v.copy()
    if run_phases(*task, side, bonus, None) == OVERFLOW:
        first_prices[0] = np.inf
    return _measured(task, side, first_prices, None)


def _warm_attempt(task: _Task, start: Start | None, bonus: float) -> _Attempt | None:
    """None if the start is of no use, or has cost precision."""
    if start is None or not start.state:
        return None
    request, _, favoured = task
    changes = favoured and changes_since(request, start, favoured.by_row, bonus)
    side = warm_side(request, start, changes)
    if side is None:
        return None
    is_as_stored = start.col_map is None and not (changes and len(changes.cols))
    first_prices = start.state["v"] if is_as_stored else side.v.copy()
    changes = changes or all_changed(side.mate)
    if run_phases(*task, side, bonus, changes) != SETTLED:
        return None
    attempt = _measured(task, side, first_prices, changes)
    return None if precision.is_blurred(request, attempt.scales, len(attempt.costs)) else attempt


def _measured(task: _Task, side: Side, first_prices: Floats, changes: Changes | None) -> _Attempt:
    n_rows, penalty = len(side.u), float(task.request.penalty)
    known, costs = (side.mate, np.full(n_rows, np.nan)) if changes is None else changes[2:]
    count, scales = measure(task.source, side, first_prices, penalty, known, costs)
    if count < n_rows:
        rows = np.flatnonzero(side.mate != NONE)
        return _Attempt(side, Pairs(rows, side.mate[rows]), costs[rows], costs, Scales(*scales))
    start = task.request.start
    rows = (
        start.state.get("_rows", NO_PAIRS.rows)
        if start and start.row_map is None
        else NO_PAIRS.rows
    )
    pairs = Pairs(rows if len(rows) == n_rows else np.arange(n_rows), side.mate)
    return _Attempt(side, pairs, costs, costs, Scales(*scales))


def _optimum(
    pairs: Pairs,
    costs: Floats,
    u: Floats,
    v: Floats,
    state: State,
    largest_cost: float | None = None,
) -> Optimum:
    def certificate() -> object:
        from streaming_mpm.matching.bipartite.certificate import Certificate

        return Certificate(pairs, u, v)

    return Optimum(pairs, costs, u, v, state, certificate, largest_cost)
