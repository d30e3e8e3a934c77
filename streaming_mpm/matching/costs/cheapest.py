"""Each row's cheapest columns at given prices, whatever the form of the graph."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.shortlist import new_shortlist
from streaming_mpm.matching.costs.source import PlainSource, named_source, shortlist_row, source_of
from streaming_mpm.matching.costs.tree import set_prices
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import Graph


class Cheapest(NamedTuple):
    """The cheapest few columns of every row of a graph."""

    cols: Ints
    """Each row's columns by rising cost − price, padded with NONE if it has too few."""
    costs: Floats
    """Their costs, with no price taken off. The padding costs inf."""
    floor: Floats
    """A lower bound on cost − price for each row's other columns. It is inf if there are none."""


def cheapest(graph: Graph, prices: Floats, count: int) -> Cheapest:
    """Return the `count` columns of each row with the least cost − prices[col].

    A price of −inf hides its column. A node never lists itself, and a row that holds NaN or −inf
    lists nothing. It takes one pass over a matrix or the edges, and about O(n log n) on points.
    """
    n_rows = graph.shape[0]
    found = Cheapest(
        np.empty((n_rows, count), np.int64), np.empty((n_rows, count)), np.empty(n_rows)
    )
    _fill(source_of(graph), np.array(prices, np.float64), found)
    return found


@kernel
def _fill(plain: PlainSource, prices: Floats, found: Cheapest) -> None:
    source, (n_rows, count) = named_source(plain), found.cols.shape
    best, line = new_shortlist(2 * count + 2), np.empty(len(prices))
    set_prices(source.places.tree, prices)
    for row in range(n_rows):
        size, floor = shortlist_row(source, row, prices, count, 2 * count + 2, np.inf, best, line)
        for k in range(count):
            found.cols[row, k], found.costs[row, k] = NONE, np.inf
        for k in range(size):
            rank = 0
            for other in range(size):
                rank += best.keys[other] < best.keys[k]
            for other in range(k):
                rank += best.keys[other] == best.keys[k]
            if rank < count:
                found.cols[row, rank], found.costs[row, rank] = best.cols[k], best.costs[k]
            else:
                floor = min(floor, best.keys[k])
        found.floor[row] = floor
