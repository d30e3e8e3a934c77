"""One two-sided request: from the last duals if that is sound, else cold, else in integers."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite import precision
from streaming_mpm.matching.bipartite.changes import Changes, changes_since, everything, memo
from streaming_mpm.matching.bipartite.coarse import coarse_start
from streaming_mpm.matching.bipartite.phases import run_phases
from streaming_mpm.matching.bipartite.precision import Scales
from streaming_mpm.matching.bipartite.refine import exact_pairs
from streaming_mpm.matching.bipartite.settle import OVERFLOW, SETTLED
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.bipartite.start import cold_side, state_of, warm_side
from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.source import Source, cost_of, costs_at, source_of
from streaming_mpm.matching.interface import Optimum, Request, Start, State
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Floats, Ints, Pairs

_MOST_ATTEMPTS = 4
_FAR_SMALLER = 2**20
"""Duals that hold a bonus this much too large are not worth starting from."""
_NOTHING_KNOWN = everything(0)


class _Attempt(NamedTuple):
    side: Side
    pairs: Pairs
    costs: Floats
    scales: Scales


def solve(request: Request) -> Optimum:
    height, width = request.graph.shape
    if not height or not width:
        u = np.zeros(height) + (0.0 if request.gain is None else request.gain)
        return _optimum(NO_PAIRS, np.empty(0), u, np.zeros(width), {})
    source, start = source_of(request.graph), request.start
    bonus = precision.tie_bonus(request, precision.guess_scale(request))
    for _ in range(_MOST_ATTEMPTS):
        side, pairs, costs, scales = _attempt(request, source, start, bonus)
        if scales.duals == np.inf:
            break
        used, bonus = bonus, precision.suited_bonus(request, scales, costs, bonus)
        if bonus == used and precision.needs_integers(request, scales, costs):
            break
        state = state_of(side, scales.costs, request.gain is None)
        if bonus == used:
            state = {**state, **memo(request, bonus, pairs.rows, costs)}
            return _optimum(pairs, costs, side.u, side.v, state)
        start = Start(state, None, None) if bonus > used / _FAR_SMALLER else None
    pairs = exact_pairs(request)
    return _optimum(pairs, costs_at(source, *pairs), side.u, side.v, {})


def _attempt(request: Request, source: Source, start: Start | None, bonus: float) -> _Attempt:
    attempt = _warm_attempt(request, source, start, bonus)
    attempt = attempt or _warm_attempt(request, source, coarse_start(request, solve), bonus)
    if attempt is not None:
        return attempt
    side = cold_side(request)
    first_prices = side.v.copy()
    if run_phases(request, source, side, bonus, None) == OVERFLOW:
        first_prices[0] = np.inf
    return _measured(source, side, first_prices, float(request.penalty), _NOTHING_KNOWN)


def _warm_attempt(
    request: Request, source: Source, start: Start | None, bonus: float
) -> _Attempt | None:
    """None if the start is of no use, or has cost precision."""
    if start is None or not start.state:
        return None
    changes = changes_since(request, start, bonus)
    side = warm_side(request, start, changes)
    if side is None:
        return None
    first_prices = side.v.copy()
    if run_phases(request, source, side, bonus, changes.rows) != SETTLED:
        return None
    attempt = _measured(source, side, first_prices, float(request.penalty), changes)
    return None if precision.is_blurred(request, attempt.scales, len(attempt.costs)) else attempt


def _measured(
    source: Source, side: Side, first_prices: Floats, penalty: float, changes: Changes
) -> _Attempt:
    rows, cols, costs, count, scales = _collect(source, side, first_prices, penalty, *changes[2:])
    return _Attempt(side, Pairs(rows[:count], cols[:count]), costs[:count], Scales(*scales))


@kernel
def _collect(
    source: Source,
    side: Side,
    first_prices: Floats,
    penalty: float,
    known_cols: Ints,
    known_costs: Floats,
) -> tuple[Ints, Ints, Floats, int, tuple[float, float, float, float]]:
    """The rows, columns and costs of the pairs, how many there are, and their `Scales`."""
    height = len(side.u)
    rows, cols, costs = np.empty(height, np.int64), np.empty(height, np.int64), np.empty(height)
    count, mean, least, largest, duals = 0, 0.0, np.inf, 0.0, 0.0
    for row in range(height):
        if side.mate[row] != NONE:
            is_known = len(known_cols) > 0 and known_cols[row] == side.mate[row]
            cost = known_costs[row] if is_known else cost_of(source, row, side.mate[row])
            rows[count], cols[count], costs[count] = row, side.mate[row], cost
            count, mean = count + 1, mean + abs(cost) / height
            least, largest = min(least, abs(cost) if cost else np.inf), max(largest, abs(cost))
    for values, off in ((side.u, penalty), (side.v, penalty), (first_prices, 0.0)):
        for dual in values:
            duals = max(duals, min(abs(dual), abs(dual + off)) if abs(dual) < np.inf else np.inf)
    return rows, cols, costs, count, (mean * (height / max(count, 1)), least, largest, duals)


def _optimum(pairs: Pairs, costs: Floats, u: Floats, v: Floats, state: State) -> Optimum:
    def certificate() -> object:
        from streaming_mpm.matching.bipartite.certificate import Certificate

        return Certificate(pairs, u, v)

    return Optimum(pairs, costs, u, v, state, certificate)
