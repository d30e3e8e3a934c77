"""Find prices by an auction with ε-scaling (Bertsekas), for stages on which searches run long.

When many rows rank the columns almost alike, as for a town's workers who all head for another town,
each search reads most of the rows. The auction reads each about a hundred times in all. Its prices
are only nearly optimal, so the searches still finish the work, but they are then short.
"""

import numpy as np

from streaming_mpm.matching.bipartite.repricing import highest_prices
from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs import vectors
from streaming_mpm.matching.costs.lines import BLOCK, block_below, next_above
from streaming_mpm.matching.costs.source import (
    MATRIX,
    PlainSource,
    named_source,
    source_of,
    write_row,
)
from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request, Start
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

_FACTOR = 6
"""ε shrinks by this factor from round to round. More gives fewer rounds, but longer ones."""
_MOST_BIDS = 64
"""A round ends after this many bids for each column. On clustered points it takes about ten."""
_SAMPLE = 16
"""This many rows are read to find the range of the costs."""
_WIDEST_RANGE = 2.0**20
"""Costs that span more than this many typical ones would need too many rounds."""


def cost_range(request: Request) -> float | None:
    """Return the range of a sample of the costs, or None if the auction does not suit the request.

    It must match the smaller side whole, at costs of one tier, and leave few of the other side out.
    """
    graph, (n_rows, n_cols) = request.graph, request.graph.shape
    if isinstance(graph, EdgeGraph) or request.gain is not None:
        return None
    if max(n_rows, n_cols) > 2 * min(n_rows, n_cols):
        return None
    costs = graph.at(np.arange(_SAMPLE)[:, None] * n_rows // _SAMPLE, np.arange(n_cols)[None, :])
    if not np.isfinite(costs).all():
        return None
    low, typical, high = np.quantile(costs, [0, 1 / _SAMPLE, 1], method="lower").tolist()
    return high - low if 0 < high - low < _WIDEST_RANGE * (typical - low) < np.inf else None


def auction_start(request: Request, span: float) -> Start:
    """Return prices to start from. `span` is the request's `cost_range`."""
    graph, (n_rows, n_cols) = request.graph, request.graph.shape
    if n_rows <= n_cols:
        v, level = _prices(graph, request.col_gains, span)
        u, levels = np.zeros(n_rows), [np.inf, level]
    else:
        u, level = _prices(transposed(graph), request.row_gains, span)
        v, levels = np.nan_to_num(highest_prices(graph, u), posinf=0, neginf=0), [level, np.inf]
    state = {"mate": np.full(n_rows, NONE), "u": u, "v": v, "levels": np.array([*levels, 0.0])}
    return Start(state, None, None)


def _prices(graph: Graph, gains: Floats | None, span: float) -> tuple[Floats, float]:
    """Return the prices of a graph with no more rows than columns, and the level of their caps.

    Extra rows, whose costs are the columns' gains, bid for the columns that are left out.
    """
    n_rows, n_cols = graph.shape
    if isinstance(graph, MatrixGraph):
        graph = MatrixGraph(np.ascontiguousarray(graph.matrix))
    gains = np.zeros(n_cols) if gains is None or n_rows == n_cols else gains.copy()
    source, prices, epsilon = source_of(graph), gains.copy(), span
    order = np.random.default_rng(0).permutation(n_cols)
    while epsilon > span / (4 * n_cols**2):
        epsilon /= _FACTOR
        owner, queue = np.full(n_cols, NONE), order.copy()
        _bid(source, n_rows, gains, prices, owner, queue, np.empty(n_cols), epsilon, span)
    if n_rows == n_cols:
        return prices - prices.max(), np.inf
    prices -= np.partition(prices - gains, n_rows)[n_rows]
    return np.minimum(prices, gains), 0.0


@kernel
def _bid(
    plain_source: PlainSource,
    n_rows: int,
    gains: Floats,
    prices: Floats,
    owner: Ints,
    queue: Ints,
    line: Floats,
    epsilon: float,
    most: float,
) -> None:
    """Run one round. A bid lowers a price by ε, and by up to `most` more to its second choice.

    `queue` is a ring of the rows that have no column, at first all of them.
    """
    source, size = named_source(plain_source), len(prices)
    waiting = size
    for turn in range(_MOST_BIDS * size):
        row = queue[turn % size]
        if row < n_rows and source.kind != MATRIX:
            write_row(source, row, line)
        own = source.matrix[row] if row < n_rows and source.kind == MATRIX else line
        col, lead = _choice(own if row < n_rows else gains, prices)
        if col != NONE:
            prices[col] -= (lead if lead < most else most) + epsilon
            owner[col], row = row, owner[col]
        if col == NONE or row == NONE:
            waiting -= 1
        else:
            queue[(turn + waiting) % size] = row
        if not waiting:
            return


@inlined
def _choice(costs: Floats, prices: Floats) -> tuple[int, float]:
    """Return the cheapest column, or NONE if none is allowed, and its lead over the next one."""
    least = vectors.least(costs, prices, len(prices), np.inf)
    for at in range(0, len(prices) if abs(least) < np.inf else 0, BLOCK):
        hits = block_below(costs, prices, at, next_above(least))
        if hits:
            col = at + vectors.lowest_bit(hits)
            price, prices[col] = prices[col], -np.inf
            second, prices[col] = vectors.least(costs, prices, len(prices), np.inf), price
            return col, second - least
    return NONE, 0.0
