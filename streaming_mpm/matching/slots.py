"""Dispatch rules, as a smaller or larger request without them.

Pinned vertices are taken out, and a worker becomes one row for each task that it can still hold.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Discounts, Optimum, Request
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs, spans
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, MatrixGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.limits import DEFAULT_LIMITS
from streaming_mpm.model.objective import unmatched_costs
from streaming_mpm.model.problem import Problem


class Slots(NamedTuple):
    """The vertices that the rules leave to be matched."""

    rows: Ints
    """The worker, or node, of each slot; ascending."""
    cols: Ints
    rank: Ints
    """How many slots of the same worker come before, its pinned ones included."""

    def ids(self, problem: Problem) -> tuple[Ids, Ids]:
        """Names for the warm start. Later slots' start with NUL; a clash costs only time."""
        right = Ids(problem.right.at(self.cols))
        if not problem.two_sided:
            return right, right
        named = zip(problem.left.at(self.rows), self.rank.tolist(), strict=True)
        names = [f"\0{rank}\0{name!r}" if rank else name for name, rank in named]
        return Ids(names if len(set(names)) == len(names) else range(len(names))), right


def open_slots(problem: Problem) -> Slots:
    n_rows, n_cols = problem.graph.shape
    pins, capacities, _ = problem.rules
    is_open = np.ones(n_cols, np.bool_)
    is_open[pins.cols] = False
    if not problem.two_sided:
        is_open[pins.rows] = False
        nodes = np.flatnonzero(is_open)
        return Slots(nodes, nodes, np.zeros_like(nodes))
    pinned = np.bincount(pins.rows, minlength=n_rows)
    count = (1 if capacities is None else capacities) - pinned
    return Slots(np.repeat(np.arange(n_rows), count), np.flatnonzero(is_open), spans(pinned, count))


def on_slots(request: Request, problem: Problem, slots: Slots) -> Request:
    """Every slot of a worker earns its discounts, so moving between them is no change."""
    _check_size(request, slots)
    graph = request.graph.take(slots.rows, slots.cols)
    previous, _ = _spread(request.previous, problem, slots)
    pairs, origin = _spread(Pairs(*request.discounts[:2]), problem, slots)
    gain = request.gain
    if gain is not None and problem.two_sided:
        gain = gain - unmatched_costs(problem)[0][slots.rows] * (slots.rank > 0)
    discounts = Discounts(*pairs, request.discounts.amounts[origin])
    return Request(graph, discounts, previous, request.penalty, gain)


def off_slots(
    optimum: Optimum, problem: Problem, slots: Slots
) -> tuple[Pairs, Floats, Floats, Floats]:
    """The pairs with the pins among them, their costs, and row and column prices.

    A pinned vertex gets the lowest price on its side: nobody else can have it.
    """
    pins = problem.rules.pins
    rows = np.concatenate([pins.rows, slots.rows[optimum.pairs.rows]])
    cols = np.concatenate([pins.cols, slots.cols[optimum.pairs.cols]])
    costs = np.concatenate([problem.graph.at(*pins), optimum.costs])
    order = np.lexsort((cols, rows))
    n_rows, n_cols = problem.graph.shape
    u = np.full(n_rows, optimum.row_duals.min(initial=0))
    v = np.full(n_cols, optimum.col_duals.min(initial=0))
    u[slots.rows], v[slots.cols] = optimum.row_duals, optimum.col_duals
    return Pairs(rows, cols).take(order), costs[order], u, v


def _spread(pairs: Pairs, problem: Problem, slots: Slots) -> tuple[Pairs, Ints]:
    """Each pair once for each open slot of its worker, and the pair that each copy came from."""
    position = np.full(len(problem.right), NONE)
    position[slots.cols] = np.arange(len(slots.cols))
    first = np.searchsorted(slots.rows, pairs.rows)
    count = np.searchsorted(slots.rows, pairs.rows, "right") - first
    count[position[pairs.cols] == NONE] = 0
    origin = np.repeat(np.arange(pairs.size), count)
    return Pairs(spans(first, count), position[pairs.cols[origin]]), origin


def _check_size(request: Request, slots: Slots) -> None:
    graph = request.graph
    if len(slots.rows) <= graph.shape[0]:
        return
    size = len(slots.rows) * request.previous.size // max(graph.shape[0], 1)
    if isinstance(graph, MatrixGraph):
        size = len(slots.rows) * len(slots.cols)
    elif isinstance(graph, EdgeGraph):
        size = int((graph.stop - graph.start)[slots.rows].sum())
    if size > DEFAULT_LIMITS.edges:
        raise StageError(
            "too_large",
            f"capacities make {size:,} pairs of a slot and a task, past the limit of "
            f"{DEFAULT_LIMITS.edges:,}; lower the capacities",
        )
