"""Settle the rows, then the columns, then make sure that no larger matching exists."""

import numpy as np

from streaming_mpm.matching.bipartite.changes import Changes, Favoured
from streaming_mpm.matching.bipartite.precision import BID_IN_COSTS, guess_scale
from streaming_mpm.matching.bipartite.settle import BAD_COST, SETTLED, Effort, settle
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.costs.source import CostSource, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.costs.tree_edits import update_row_tree
from streaming_mpm.matching.interface import Discounts, Request
from streaming_mpm.matching.sparse.settle import Terms, discounted, settle_edges
from streaming_mpm.model.arrays import NO_PAIRS, NONE, Ints
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, MatrixGraph, PointGraph

_NO_ROWS = NO_PAIRS.rows
_NOISE_IN_BONUS = 1 / 8


def run_phases(
    request: Request,
    source: CostSource,
    favoured: Favoured | None,
    side: Side,
    bonus: float,
    changes: Changes | None,
) -> int:
    """Make `side` optimal, in place, with `bonus` more off each previous pair.

    `changes` is None at a cold start. Returns an outcome of `settle`.
    """
    graph, noise, outcome = request.graph, bonus * _NOISE_IN_BONUS, SETTLED
    if isinstance(graph, EdgeGraph) and favoured is not None:
        terms = Terms(*favoured[:2], float(request.penalty + bonus))
        if len(request.discounts.rows) or not favoured.is_matching:
            graph, terms = discounted(graph, _all_discounts(request, bonus))
            changes = changes and changes._replace(known_costs=np.empty(len(side.u)))
        if not settle_edges(graph, terms, side, changes, noise, guess_scale(request)):
            outcome = _settle_sides(request, source, side, bonus, _NO_ROWS)
    else:
        changed = None if changes is None else changes.rows
        outcome = _settle_sides(request, source, side, bonus, changed)
    if outcome == BAD_COST:
        raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
    has_ceilings = side.row_ceiling[0] < np.inf and side.col_ceiling[0] < np.inf
    may_grow = has_ceilings and request.gain is None and outcome == SETTLED
    if may_grow and side.mate.min() == side.owner.min() == NONE:
        discounts = _all_discounts(request, bonus)
        outcome = settle(source, discounts, side, _NO_ROWS, Effort(noise, 0.0, grow=True))
    return outcome


def _settle_sides(
    request: Request, source: CostSource, side: Side, bonus: float, changed: Ints | None
) -> int:
    """One search at a time: from the rows, then from the columns."""
    n_rows, n_cols = request.graph.shape
    discounts = _all_discounts(request, bonus)
    is_balanced = side.row_ceiling[0] == side.col_ceiling[0] == np.inf  # elsewhere paths are short
    longest_bid = BID_IN_COSTS * guess_scale(request) * (is_balanced and changed is not None)
    effort = Effort(bonus * _NOISE_IN_BONUS, float(longest_bid))
    columns_first = changed is None and n_rows > n_cols and request.gain is None
    outcome = SETTLED
    if not columns_first:
        rows = np.arange(n_rows) if changed is None else changed
        outcome = settle(source, discounts, side, rows, effort)
    if outcome == SETTLED and len(side.mirrored().unsettled()):
        transpose = transposed(request.graph)
        if columns_first and isinstance(transpose, MatrixGraph):
            transpose = MatrixGraph(np.ascontiguousarray(transpose.matrix))
        cols = np.arange(n_cols) if columns_first else _NO_ROWS
        outcome = settle(source_of(transpose), _swapped(discounts), side.mirrored(), cols, effort)
    elif isinstance(request.graph, PointGraph):
        update_row_tree(request.graph)
    return outcome


def _swapped(discounts: Discounts) -> Discounts:
    return Discounts(discounts.cols, discounts.rows, discounts.amounts)


def _all_discounts(request: Request, bonus: float) -> Discounts:
    previous = request.previous
    rewards = Discounts(*previous, np.full(previous.size, request.penalty + bonus))
    if not len(request.discounts.rows):
        return rewards
    return Discounts._make(map(np.concatenate, zip(request.discounts, rewards, strict=True)))
