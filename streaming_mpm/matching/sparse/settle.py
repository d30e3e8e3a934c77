"""Settle the rows and the columns of a list of edges."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.changes import Changes
from streaming_mpm.matching.bipartite.precision import BID_IN_COSTS
from streaming_mpm.matching.bipartite.side import Side
from streaming_mpm.matching.costs.rows import plain, rows_of, slots_of
from streaming_mpm.matching.costs.transpose import transposed_edges, update_transpose
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.matching.sparse.auction import auction
from streaming_mpm.matching.sparse.growth import grow_forest
from streaming_mpm.matching.sparse.screen import screen
from streaming_mpm.matching.sparse.view import View
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph

_SAMPLE = 64
_WORTH_A_THREAD = 200_000
"""In edges."""
_ROOM_PER_ROOT = 512
_ROOM_PER_VERTEX = 4
_MOST_FORESTS = 6


class Terms(NamedTuple):
    """The previous matching, whose pairs cost `reward` less."""

    by_row: Ints
    by_col: Ints
    reward: float


def settle_edges(
    graph: EdgeGraph, terms: Terms, side: Side, changes: Changes | None, noise: float, scale: float
) -> bool:
    """Whether no vertex is left unsettled; either way `side` is then sound.

    Fills in some of the known costs of `changes`; None marks a cold start. `scale` is the likely
    size of a chosen cost, or 0.
    """
    ahead = View(rows_of(graph), side, terms.by_row, terms.reward)
    _match_easy_rows(graph, terms, ahead, changes, noise, scale)
    room = 0
    for _ in range(_MOST_FORESTS):
        roots = side.unsettled(), side.mirrored().unsettled()
        count = len(roots[0]) + len(roots[1])
        if not count:
            return True
        behind = (
            _mirrored(ahead, graph, terms)
            if len(roots[1])
            else ahead._replace(side=side.mirrored())
        )
        room = min(max(_ROOM_PER_ROOT * count, 8 * room), _ROOM_PER_VERTEX * sum(graph.shape))
        is_over, left = grow_forest((ahead, behind), roots, room, graph.size)
        if not any(left):
            return True
        for view, stuck in zip((ahead, behind), left, strict=True):
            if is_over and stuck and view.side.row_ceiling[0] == np.inf:
                view.side.row_ceiling[:] = view.side.u.max()  # some must stay unmatched
    return False


def _match_easy_rows(
    graph: EdgeGraph, terms: Terms, ahead: View, changes: Changes | None, noise: float, scale: float
) -> None:
    """Leaves every dual feasible. From cold the smaller side bids."""
    side, bidders = ahead.side, ahead
    if changes is None and side.row_ceiling[0] < side.col_ceiling[0] == np.inf:
        bidders = _mirrored(ahead, graph, terms)
    longest_bid = BID_IN_COSTS * (scale or _median(np.abs(_some_least_costs(graph))))
    if changes is None and len(side.u) == len(side.v) and side.col_ceiling[0] < np.inf:
        # Below their ceiling the free columns search too, which is far quicker if few stay free.
        half_gain = side.row_ceiling[0] / 2 - _median(_some_least_costs(graph)) / 2
        side.v[:] = -min(max(half_gain, 0.0), longest_bid)
    with _transposing(graph, changes is None or len(changes.rows) == len(side.u)):
        if changes is None:
            queue = np.arange(len(bidders.side.u))
        else:
            queue = np.empty_like(changes.rows)
            queue = queue[: screen(ahead, changes.rows, noise, changes.known_costs, queue)]
        auction(bidders, queue, longest_bid)


def discounted(graph: EdgeGraph, discounts: Discounts) -> tuple[EdgeGraph, Terms]:
    """For discounts that are not just those of a matching: a copy with them taken off."""
    slots = slots_of(rows_of(graph), plain(discounts.rows), plain(discounts.cols))
    amounts = np.bincount(slots + 1, discounts.amounts, len(graph.costs) + 1)[1:]
    with np.errstate(over="ignore"):
        cheaper = replace(graph, costs=graph.costs - amounts)
    return cheaper, Terms(np.full(graph.shape[0], NONE), np.full(graph.shape[1], NONE), 0.0)


def _mirrored(ahead: View, graph: EdgeGraph, terms: Terms) -> View:
    return View(rows_of(transposed_edges(graph)), ahead.side.mirrored(), terms.by_col, terms.reward)


@contextmanager
def _transposing(graph: EdgeGraph, is_whole: bool) -> Iterator[None]:
    """While a whole large stage is read, a second thread makes the transpose for the forest. One
    that a delta inherited is brought up to date even if it is not needed, or it would be lost."""
    if update_transpose(graph) or not is_whole or graph.size < _WORTH_A_THREAD:
        yield
        return
    with ThreadPoolExecutor(1, "mpm-transpose") as thread:
        transpose = thread.submit(transposed_edges, graph)
        yield
        transpose.result()


def _some_least_costs(graph: EdgeGraph) -> Floats:
    """Those of a sample of rows."""
    rows, _, costs = graph.edges_of(np.arange(0, graph.shape[0], graph.shape[0] // _SAMPLE + 1))
    return np.minimum.reduceat(costs, np.flatnonzero(np.diff(rows, prepend=NONE)))


def _median(values: Floats) -> float:
    return float(np.sort(values)[len(values) // 2]) if len(values) else 0.0
