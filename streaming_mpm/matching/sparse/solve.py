"""Run the auction, and then forests, on a list of edges."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.costs.rows import kernel_array, rows_of, slots_of
from streaming_mpm.matching.costs.transpose import transposed_edges, update_transpose
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.primal_dual.changes import Changes
from streaming_mpm.matching.primal_dual.iterate import MAX_BID_IN_COSTS, PrimalDual
from streaming_mpm.matching.sparse.auction import auction
from streaming_mpm.matching.sparse.growth import grow_forest
from streaming_mpm.matching.sparse.repair import repair
from streaming_mpm.matching.sparse.view import EdgeView
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph

_SAMPLE = 64
"""About this many rows are read to estimate a typical cost."""
_WORTH_A_THREAD = 200_000
"""A graph with fewer edges is transposed only when needed, to save starting a thread."""
_ROOM_PER_ROOT = 512
_ROOM_PER_VERTEX = 4
"""The first forest has room for _ROOM_PER_ROOT nodes for each root, and each later one for eight
times as many, up to this many for each vertex. More room costs memory, and less costs restarts.
"""
_MOST_FORESTS = 6
"""After this many forests, the roots that are left go to the caller's single searches."""


class DiscountedGraph(NamedTuple):
    """A list of edges in which the pairs of one matching cost `discount` less."""

    graph: EdgeGraph
    by_row: Ints
    by_col: Ints
    """Each vertex's partner in that matching, or NONE."""
    discount: float

    def row_view(self, current: PrimalDual) -> EdgeView:
        return EdgeView(rows_of(self.graph), current, self.by_row, self.discount)

    def col_view(self, current: PrimalDual) -> EdgeView:
        rows = rows_of(transposed_edges(self.graph))
        return EdgeView(rows, current.transposed(), self.by_col, self.discount)


def solve_edges(
    edges: DiscountedGraph,
    current: PrimalDual,
    changes: Changes | None,
    tolerance: float,
    scale: float,
) -> bool:
    """Improve `current` in place, and return whether no root is left. Its duals end up feasible.

    `changes` is None at a cold start; otherwise some of its known costs are filled in. `scale` is
    the likely size of a chosen cost, or 0 if that is unknown.
    """
    _match_easy_rows(edges, current, changes, tolerance, scale)
    graph, row_view, room = edges.graph, edges.row_view(current), 0
    for _ in range(_MOST_FORESTS):
        roots = current.roots(), current.transposed().roots()
        count = len(roots[0]) + len(roots[1])
        if not count:
            return True
        if len(roots[1]):
            col_view = edges.col_view(current)
        else:  # No tree will read the columns' edges, so the graph need not be transposed.
            col_view = row_view._replace(current=current.transposed())
        room = min(max(_ROOM_PER_ROOT * count, 8 * room), _ROOM_PER_VERTEX * sum(graph.shape))
        is_over, left = grow_forest((row_view, col_view), roots, room, graph.size)
        if not any(left):
            return True
        for view, stuck in zip((row_view, col_view), left, strict=True):
            if is_over and stuck and view.current.row_cap[0] == np.inf:
                view.current.lower_level()  # Some must stay unmatched.
    return False


def _match_easy_rows(
    edges: DiscountedGraph,
    current: PrimalDual,
    changes: Changes | None,
    tolerance: float,
    scale: float,
) -> None:
    """Repair the changed rows and run the auction. At a cold start, the smaller side bids."""
    graph, bidders = edges.graph, edges.row_view(current)
    if changes is None and current.row_cap[0] < current.col_cap[0] == np.inf:
        bidders = edges.col_view(current)
    max_bid = MAX_BID_IN_COSTS * (scale or _median(np.abs(_some_least_costs(graph))))
    if changes is None and len(current.u) == len(current.v) and current.col_cap[0] < np.inf:
        # Below their cap the free columns search too, which is far quicker if few stay free.
        half_gain = current.row_cap[0] / 2 - _median(_some_least_costs(graph)) / 2
        current.v[:] -= min(max(half_gain, 0.0), max_bid)
    with _transposing(graph, changes is None or len(changes.rows) == len(current.u)):
        if changes is None:
            queue = np.arange(len(bidders.current.u))
        else:
            queue = np.empty_like(changes.rows)
            queue = queue[: repair(bidders, changes.rows, tolerance, changes.known_costs, queue)]
        auction(bidders, queue, max_bid)


def with_discounts(graph: EdgeGraph, discounts: Discounts) -> DiscountedGraph:
    """Copy the graph with the discounts taken off, for when they are not those of a matching."""
    slots = slots_of(rows_of(graph), kernel_array(discounts.rows), kernel_array(discounts.cols))
    amounts = np.bincount(slots + 1, discounts.amounts, len(graph.costs) + 1)[1:]
    with np.errstate(over="ignore"):
        cheaper = replace(graph, costs=graph.costs - amounts)
    n_rows, n_cols = graph.shape
    return DiscountedGraph(cheaper, np.full(n_rows, NONE), np.full(n_cols, NONE), 0.0)


@contextmanager
def _transposing(graph: EdgeGraph, is_whole: bool) -> Iterator[None]:
    """Transpose a large graph in a second thread while the body reads all of it.

    A transpose that a delta inherited is brought up to date even if it is not needed, because
    otherwise the next delta could not inherit it.
    """
    if update_transpose(graph) or not is_whole or graph.size < _WORTH_A_THREAD:
        yield
        return
    with ThreadPoolExecutor(1, "mpm-transpose") as thread:
        transpose = thread.submit(transposed_edges, graph)
        yield
        transpose.result()


def _some_least_costs(graph: EdgeGraph) -> Floats:
    """Return the least cost in each of a sample of rows."""
    rows, _, costs = graph.edges_of(np.arange(0, graph.shape[0], graph.shape[0] // _SAMPLE + 1))
    return np.minimum.reduceat(costs, np.flatnonzero(np.diff(rows, prepend=NONE)))


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0
