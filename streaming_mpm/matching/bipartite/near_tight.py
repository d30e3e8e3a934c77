"""List the pairs whose slack is within a margin, which are all that an optimum can use."""

from collections.abc import Iterator

import numpy as np

from streaming_mpm.matching.costs.cheapest import cheapest
from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, distinct
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph
from streaming_mpm.model.limits import DEFAULT_LIMITS

_LISTED = 16
"""A point asks its tree for this many columns, and reads its whole row if all are near enough."""
_CELLS_AT_ONCE = 2**17
"""Rows are read in blocks of this size, which trades memory against calls to NumPy."""


def near_tight(request: Request, u: Floats, v: Floats, margin: float) -> Edges:
    """Return every allowed pair with at most `margin` of slack, and perhaps some others."""
    graph, n_cols, limits = request.graph, len(v), u + margin
    rows, cols, amounts = request.discounts
    rows, cols = np.append(rows, request.previous.rows), np.append(cols, request.previous.cols)
    most_off = request.penalty + amounts.sum()
    found = [(rows * n_cols + cols)[graph.at(rows, cols) - v[cols] <= limits[rows] + most_off]]
    count = 0
    for keys in _keys_within(graph, v, limits):
        found.append(keys)
        if (count := count + len(keys)) > DEFAULT_LIMITS.edges:
            raise StageError(
                "too_large",
                f"prices of size {np.abs(u).max():g} leave over {DEFAULT_LIMITS.edges:,} pairs to "
                "compare exactly; use smaller prices, or set a max_distance",
            )
    pairs = Pairs(*np.divmod(distinct(*found), n_cols))
    return Edges(*pairs, graph.at(*pairs))


def _keys_within(graph: Graph, v: Floats, limits: Floats) -> Iterator[Ints]:
    """Yield row × n_cols + col for each pair whose cost less its price is in its row's limit."""
    n_rows, n_cols = graph.shape
    stride = 1 + _CELLS_AT_ONCE // n_cols
    if isinstance(graph, EdgeGraph):
        rows, cols, costs = graph.edges()
        yield (rows * n_cols + cols)[costs - v[cols] <= limits[rows]]
    elif isinstance(graph, MatrixGraph):
        for top in range(0, n_rows, stride):
            block = slice(top, top + stride)
            yield top * n_cols + np.flatnonzero(graph.matrix[block] - v <= limits[block, None])
    else:
        cols, costs, floor = cheapest(graph, v, _LISTED)
        is_near = (cols != NONE) & (costs - v[cols] <= limits[:, None])
        yield (np.arange(n_rows)[:, None] * n_cols + cols)[is_near]
        unread = np.flatnonzero(floor <= limits)
        for top in range(0, len(unread), stride):
            rows = unread[top : top + stride, None]
            is_near = graph.at(rows, np.arange(n_cols)[None, :]) - v <= limits[rows]
            yield (rows * n_cols + np.arange(n_cols))[is_near]
