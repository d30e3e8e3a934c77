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

_CELLS_AT_ONCE = 2**15
"""A matrix is read in blocks of this size, which stay in the processor's cache."""


def reprice(graph: Graph, current: PrimalDual) -> None:
    """Change the prices of the matched columns in place, leaving their median change at 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        change = highest_prices(graph, current.u) - current.v
        cols = np.flatnonzero(np.isfinite(change) & (current.owner != NONE))
        if len(cols):
            prices = current.v[cols] + (change[cols] - np.median(change[cols]))
            level, gains = current.col_cap[0], current.col_cap[1:]
            current.v[cols] = np.minimum(prices, level + gains[cols] if len(gains) else level)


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
