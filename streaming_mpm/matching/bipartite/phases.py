"""Settle the rows, then the columns, then make sure that no larger matching exists."""

import numpy as np

from streaming_mpm.matching.bipartite.precision import guess_scale
from streaming_mpm.matching.bipartite.settle import BAD_COST, SETTLED, Effort, settle
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.bipartite.two_ways import settle_two_ways
from streaming_mpm.matching.costs.source import EDGES, Source, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Discounts, Request
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import MatrixGraph

_NO_ROWS = NO_PAIRS.rows
_NOISE_IN_BONUS = 1 / 8
_SHORT_SEARCH = 48
"""Rows that a search may reach before it is left to run from both ends."""
_BID_IN_COSTS = 4
"""A longer bid could put a huge cost into the prices."""


def run_phases(
    request: Request, source: Source, side: Side, bonus: float, changed: Ints | None
) -> int:
    """Make `side` optimal, in place, with `bonus` more off each previous pair.

    Only the `changed` rows may have infeasible duals; None marks a cold start. Returns an outcome
    of `settle`.
    """
    height, width = request.graph.shape
    discounts = _all_discounts(request, bonus)
    is_balanced = side.row_ceiling[0] == side.col_ceiling[0] == np.inf  # elsewhere paths are short
    longest_bid = _BID_IN_COSTS * guess_scale(request) * (is_balanced and changed is not None)
    effort = Effort(bonus * _NOISE_IN_BONUS, float(longest_bid))
    columns_first = changed is None and height > width and request.gain is None
    outcome = SETTLED
    if not columns_first:
        rows = np.arange(height) if changed is None else changed
        outcome = _settle_rows(request, source, discounts, side, rows, effort)
    if outcome == SETTLED and side.mirrored().unsettled().any():
        turned = transposed(request.graph)
        if columns_first and isinstance(turned, MatrixGraph):
            turned = MatrixGraph(np.ascontiguousarray(turned.matrix))
        cols = np.arange(width) if columns_first else _NO_ROWS
        mirror = source_of(turned), _swapped(discounts), side.mirrored()
        outcome = settle(*mirror, cols, effort)
    if outcome == BAD_COST:
        raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
    has_ceilings = side.row_ceiling[0] < np.inf and side.col_ceiling[0] < np.inf
    may_grow = has_ceilings and request.gain is None and outcome == SETTLED
    if may_grow and side.mate.min() == side.owner.min() == NONE:
        outcome = settle(source, discounts, side, _NO_ROWS, effort._replace(grow=True))
    return outcome


def _settle_rows(
    request: Request, source: Source, discounts: Discounts, side: Side, rows: Ints, effort: Effort
) -> int:
    """On a large square list of edges, the long searches are left to run from both ends."""
    height, width = request.graph.shape
    if source.kind == EDGES and height == width > _SHORT_SEARCH and side.row_ceiling[0] == np.inf:
        outcome = settle(source, discounts, side, rows, effort._replace(reach=_SHORT_SEARCH))
        if outcome != SETTLED or not side.unsettled().any():
            return outcome
        if side.row_ceiling[0] == side.col_ceiling[0] == np.inf:
            turned = source_of(transposed(request.graph))
            settle_two_ways(
                source.rows, turned.rows, discounts, _swapped(discounts), side, side.mirrored()
            )
        if side.mate.min() != NONE:
            return SETTLED
        rows = _NO_ROWS
    return settle(source, discounts, side, rows, effort)


def _swapped(discounts: Discounts) -> Discounts:
    return Discounts(discounts.cols, discounts.rows, discounts.amounts)


def _all_discounts(request: Request, bonus: float) -> Discounts:
    previous = request.previous
    rewards = Discounts(*previous, np.full(previous.size, request.penalty + bonus))
    if not len(request.discounts.rows):
        return rewards
    return Discounts._make(map(np.concatenate, zip(request.discounts, rewards, strict=True)))
