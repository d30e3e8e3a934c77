"""Search from the rows, then from the columns, then make sure that no larger matching exists."""

from math import inf

import numpy as np

from streaming_mpm.matching.bipartite.augment import (
    BAD_COST,
    COLUMNS_LEFT,
    PERSIST,
    SOLVED,
    augment,
)
from streaming_mpm.matching.bipartite.discounted import DiscountLists
from streaming_mpm.matching.bipartite.precision import guess_scale
from streaming_mpm.matching.costs.source import PlainSource, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Discounts, Request
from streaming_mpm.matching.primal_dual.changes import Changes, PreviousMates
from streaming_mpm.matching.primal_dual.iterate import MAX_BID_IN_COSTS, PrimalDual
from streaming_mpm.matching.sparse.solve import DiscountedGraph, solve_edges, with_discounts
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, MatrixGraph

_NO_ROWS = NO_PAIRS.rows
_TOLERANCE_IN_EPSILONS = 1 / 8
"""A matched pair may keep some slack, but so little that the tie epsilon still decides ties."""


def run_phases(
    request: Request,
    source: PlainSource,
    previous_mates: PreviousMates | None,
    current: PrimalDual,
    epsilon: float,
    changes: Changes | None,
    effort: int,
) -> int:
    """Make `current` optimal in place, with a further `epsilon` off the cost of each previous pair.

    `changes` is None at a cold start. `effort` and the outcome are those of `augment`.
    """
    graph, tolerance, outcome = request.graph, epsilon * _TOLERANCE_IN_EPSILONS, SOLVED
    if previous_mates is not None and isinstance(graph, EdgeGraph):
        edges = DiscountedGraph(graph, *previous_mates[:2], float(request.penalty + epsilon))
        if len(request.discounts.rows) or not previous_mates.is_matching:
            edges = with_discounts(graph, _all_discounts(request, epsilon))
            changes = changes and changes._replace(known_costs=np.empty(len(current.u)))
        if not solve_edges(edges, current, changes, tolerance, guess_scale(request)):
            outcome = _augment_both_sides(request, source, current, epsilon, _NO_ROWS, PERSIST)
    else:
        changed = None if changes is None else changes.rows
        outcome = _augment_both_sides(request, source, current, epsilon, changed, effort)
    if outcome == BAD_COST:
        raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
    has_caps = current.row_cap.item(0) < inf and current.col_cap.item(0) < inf
    may_grow = has_caps and request.gain is None and outcome == SOLVED
    if may_grow and current.mate.min() == current.owner.min() == NONE:
        discounts = _discount_lists(request, epsilon)
        outcome = augment(source, discounts, current[:], _NO_ROWS, tolerance, 0.0, True, PERSIST)
    return outcome


def _augment_both_sides(
    request: Request,
    source: PlainSource,
    current: PrimalDual,
    epsilon: float,
    changed: Ints | None,
    effort: int,
) -> int:
    """Search from one root at a time, first among the rows and then among the columns."""
    discounts, tolerance = _discount_lists(request, epsilon), epsilon * _TOLERANCE_IN_EPSILONS
    max_bid, outcome = 0.0, COLUMNS_LEFT
    # Bids pay off only when every vertex must be matched, since otherwise paths are short.
    if changed is not None and current.row_cap.item(0) == current.col_cap.item(0) == inf:
        max_bid = MAX_BID_IN_COSTS * guess_scale(request)
    columns_first = changed is None and len(current.u) > len(current.v) and request.gain is None
    if not columns_first:
        rows = np.arange(len(current.u)) if changed is None else changed
        outcome = augment(source, discounts, current[:], rows, tolerance, max_bid, False, effort)
    if outcome == COLUMNS_LEFT:
        transpose = transposed(request.graph)
        if columns_first and isinstance(transpose, MatrixGraph):
            transpose = MatrixGraph(np.ascontiguousarray(transpose.matrix))
        cols = np.arange(len(current.v)) if columns_first else _NO_ROWS
        a_rows, a_cols, amounts, b_rows, b_cols, amount = discounts
        swapped = a_cols, a_rows, amounts, b_cols, b_rows, amount
        source, columns = source_of(transpose), current.transposed()[:]
        outcome = augment(source, swapped, columns, cols, tolerance, max_bid, False, effort)
    return SOLVED if outcome == COLUMNS_LEFT else outcome


def _discount_lists(request: Request, epsilon: float) -> DiscountLists:
    """Return the request's discounts, and one of penalty + epsilon on each previous pair."""
    return *request.discounts, *request.previous, request.penalty + epsilon


def _all_discounts(request: Request, epsilon: float) -> Discounts:
    """Return `_discount_lists` as one list."""
    previous = request.previous
    kept = Discounts(*previous, np.full(previous.size, request.penalty + epsilon))
    if not len(request.discounts.rows):
        return kept
    return Discounts._make(map(np.concatenate, zip(request.discounts, kept, strict=True)))
