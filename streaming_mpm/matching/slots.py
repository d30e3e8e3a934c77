"""Reduce a stage with pins and capacities to a plain matching problem, and map the answer back.

Pinned vertices are taken out. A worker becomes one row, called a slot, for each task that it can
still hold.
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
    """This gives the worker or node of each slot, in ascending order."""
    cols: Ints
    rank: Ints
    """This counts the slots of the same worker that come before, including its pinned ones."""

    def ids(self, problem: Problem) -> tuple[Ids, Ids]:
        """Name the slots for the warm start.

        The names of a worker's later slots start with NUL. If one clashes with a real id, positions
        are used instead, which only makes the warm start worse.
        """
        right = Ids(problem.right.at(self.cols))
        if not problem.two_sided:
            return right, right
        named = zip(problem.left.at(self.rows), self.rank.tolist(), strict=True)
        names = [f"\0{rank}\0{name!r}" if rank else name for name, rank in named]
        return Ids(names if len(set(names)) == len(names) else range(len(names))), right


def open_slots(problem: Problem) -> Slots:
    n_rows, pinned = len(problem.left), problem.pin_counts()
    room = problem.capacities() - pinned
    rows = np.repeat(np.arange(n_rows), room[:n_rows])
    return Slots(
        rows, np.flatnonzero(room[problem.col_offset :]), spans(pinned[:n_rows], room[:n_rows])
    )


def on_slots(request: Request, problem: Problem, slots: Slots) -> Request:
    """Restate a request on the slots.

    Every slot of a worker gets the worker's discounts, so moving between them is not a change. Only
    its first slot saves the worker's unmatched cost.
    """
    _check_size(request, slots)
    graph = request.graph.take(slots.rows, slots.cols)
    previous, _ = _spread(request.previous, problem, slots)
    pairs, origin = _spread(Pairs(*request.discounts[:2]), problem, slots)
    row_gains = None if request.row_gains is None else request.row_gains[slots.rows]
    col_gains = None if request.col_gains is None else request.col_gains[slots.cols]
    if (lost := unmatched_costs(problem)[0][slots.rows] * (slots.rank > 0)).any():
        row_gains = -lost if row_gains is None else row_gains - lost
    discounts = Discounts(*pairs, request.discounts.amounts[origin])
    penalty, gain = request.penalty, request.gain
    return Request(graph, discounts, previous, penalty, gain, None, None, row_gains, col_gains)


def off_slots(
    optimum: Optimum, problem: Problem, slots: Slots
) -> tuple[Pairs, Floats, Floats, Floats]:
    """Return the stage's pairs including the pins, their costs, and the row and column duals.

    A pinned vertex gets the lowest dual on its side, since no other vertex can have it.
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
    """Repeat each pair for each open slot of its worker. Also return the index of each original."""
    position = np.full(len(problem.right), NONE)
    position[slots.cols] = np.arange(len(slots.cols))
    first = np.searchsorted(slots.rows, pairs.rows)
    count = np.searchsorted(slots.rows, pairs.rows, "right") - first
    count[position[pairs.cols] == NONE] = 0
    origin = np.repeat(np.arange(pairs.size), count)
    return Pairs(spans(first, count), position[pairs.cols[origin]]), origin


def _check_size(request: Request, slots: Slots) -> None:
    """Refuse capacities that would copy more pairs than the limit on edges allows."""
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
