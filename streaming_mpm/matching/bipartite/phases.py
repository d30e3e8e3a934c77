"""Settle the rows, then the columns, then make sure that no larger matching exists."""

import numpy as np

from streaming_mpm.matching.bipartite.settle import BAD_COST, SETTLED, settle
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.costs.source import Source, source_of
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Discounts, Request
from streaming_mpm.model.arrays import NO_PAIRS, NONE
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import MatrixGraph

_NO_ROWS = NO_PAIRS.rows
_NOISE_IN_BONUS = 1 / 8


def run_phases(request: Request, source: Source, side: Side, bonus: float, is_cold: bool) -> int:
    """Make `side` optimal, in place, with `bonus` more off each previous pair. Returns an outcome
    of `settle`."""
    height, width = request.graph.shape
    discounts, noise = _all_discounts(request, bonus), bonus * _NOISE_IN_BONUS
    columns_first = is_cold and height > width and request.gain is None
    outcome = SETTLED
    if not columns_first:
        outcome = settle(source, discounts, side, np.arange(height), noise, False)
    if outcome == SETTLED and side.mirrored().unsettled().any():
        turned = transposed(request.graph)
        if columns_first and isinstance(turned, MatrixGraph):
            turned = MatrixGraph(np.ascontiguousarray(turned.matrix))
        swapped = Discounts(discounts.cols, discounts.rows, discounts.amounts)
        changed = np.arange(width) if columns_first else _NO_ROWS
        outcome = settle(source_of(turned), swapped, side.mirrored(), changed, noise, False)
    if outcome == BAD_COST:
        raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
    has_ceilings = side.row_ceiling[0] < np.inf and side.col_ceiling[0] < np.inf
    may_grow = has_ceilings and request.gain is None and outcome == SETTLED
    if may_grow and side.mate.min() == side.owner.min() == NONE:
        outcome = settle(source, discounts, side, _NO_ROWS, noise, True)
    return outcome


def _all_discounts(request: Request, bonus: float) -> Discounts:
    previous = request.previous
    rewards = Discounts(*previous, np.full(previous.size, request.penalty + bonus))
    if not len(request.discounts.rows):
        return rewards
    return Discounts._make(map(np.concatenate, zip(request.discounts, rewards, strict=True)))
