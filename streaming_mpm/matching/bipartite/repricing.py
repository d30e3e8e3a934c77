"""Price every column afresh from the rows' duals.

A warm start keeps the prices, which absorbs any move of a row's costs as a whole. Where rows are
alike, one column whose costs have all fallen undoes the pair of every row. Prices that are taken
from the rows' old duals absorb such moves instead.
"""

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.model.arrays import NONE, Floats
from streaming_mpm.model.graphs import Graph, MatrixGraph

_SAMPLE, _MOST_SLACK = 64, 2 / 3
"""Repricing is tried if the median slack of this many old pairs is below this share of that of
other pairs. A higher share wastes a pass more often on costs that were drawn anew."""
_CELLS_AT_ONCE = 2**15
"""A matrix is read in blocks of this size, which stay in the processor's cache."""


def reprice(graph: Graph, current: PrimalDual) -> bool:
    """Change the prices of the matched columns in place, leaving their median change at 0.

    Returns False, with no change, if the old pairs are now no tighter than pairs picked at random.
    """
    [rows] = (current.mate != NONE).nonzero()
    rows = rows[:: len(rows) // _SAMPLE + 1]
    mates = np.stack([current.mate[rows], current.mate[rows[::-1]]])
    with np.errstate(over="ignore", invalid="ignore"):
        slacks = np.abs(graph.at(rows[None, :], mates) - current.u[rows] - current.v[mates])
        own, others = np.sort(slacks)[:, len(rows) // 2]
        if not own < _MOST_SLACK * others:
            return False
        change = highest_prices(graph, current.u) - current.v
        cols = np.flatnonzero(np.isfinite(change) & (current.owner != NONE))
        if len(cols):
            prices = current.v[cols] + (change[cols] - np.median(change[cols]))
            level, gains = current.col_cap[0], current.col_cap[1:]
            current.v[cols] = np.minimum(prices, level + gains[cols] if len(gains) else level)
    return True


def highest_prices(graph: Graph, u: Floats) -> Floats:
    """Return each column's least cost less the row's dual, which is inf if it has no pair."""
    if not isinstance(graph, MatrixGraph):
        rows, costs, _ = cheapest(transposed(graph), u, 1)
        least: Floats = costs[:, 0] - np.where(rows[:, 0] == NONE, 0.0, u[rows[:, 0]])
        return least
    least, stride = np.full(graph.shape[1], np.inf), 1 + _CELLS_AT_ONCE // graph.shape[1]
    for top in range(0, len(u), stride):
        block = slice(top, top + stride)
        np.minimum(least, (graph.matrix[block] - u[block, None]).min(axis=0), out=least)
    return least
