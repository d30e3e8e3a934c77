"""Take a stage's pins out, give its capacities the form that suits them, and map the answer back.

The kernel's rows are *slots*. Where capacities are small, a worker has a slot for each task that it
can still hold, and the stage is a plain matching problem. Copies of a row tie with each other
everywhere, so with larger capacities a slot holds many tasks, and it is a transportation problem.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.interface import Discounts, Optimum, Request
from streaming_mpm.model.arrays import NONE, Ints, Pairs, spans
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph
from streaming_mpm.model.ids import Ids
from streaming_mpm.model.limits import DEFAULT_LIMITS
from streaming_mpm.model.objective import unmatched_costs
from streaming_mpm.model.problem import Problem

_MOST_COPIES = 3
"""Up to about this capacity, workers are always copied. The transportation kernel keeps no pairs
from the last stage and lists no candidates, which loses more there than the ties cost."""
_CELLS_PER_EDGE, _CELLS_PER_TIE = 16, 128
"""That kernel reads every pair, allowed or not. It gets through this many in the time that copying
spends on one edge, and on two slots of one worker. Chosen on moving fleets of 50 to 2,000 workers.
"""


class Slots(NamedTuple):
    """The vertices that the rules leave to be matched."""

    rows: Ints
    """This gives the worker or node of each slot, in ascending order."""
    cols: Ints
    rank: Ints
    """This counts the slots of the same worker that come before, including its pinned ones."""
    sizes: Ints | None
    """This is how many tasks each slot holds. None means one each."""

    def ids(self, problem: Problem) -> tuple[Ids, Ids]:
        """Name the slots for the warm start.

        The names of a worker's later slots start with NUL. If one clashes with a real id, positions
        are used instead, which only makes the warm start worse.
        """
        has_all = len(self.cols) == len(problem.right)
        right = problem.right if has_all else Ids(problem.right.at(self.cols))
        if not problem.two_sided:
            return right, right
        named = zip(problem.left.at(self.rows), self.rank.tolist(), strict=True)
        names = [f"\0{rank}\0{name!r}" if rank else name for name, rank in named]
        return Ids(names if len(set(names)) == len(names) else range(len(names))), right


def open_slots(problem: Problem) -> Slots:
    """Return the slots. Raises StageError if no form of them is within the limit on edges."""
    n_rows, pinned = len(problem.left), problem.pin_counts()
    room = problem.capacities() - pinned
    cols, room, pinned = np.flatnonzero(room[problem.col_offset :]), room[:n_rows], pinned[:n_rows]
    if problem.rules.capacities is None or _should_copy(problem.graph, room, len(cols)):
        return Slots(np.repeat(np.arange(n_rows), room), cols, spans(pinned, room), None)
    # A first task that saves its worker's unmatched cost needs a slot of its own.
    is_split = (room > 1) & (pinned == 0) & (unmatched_costs(problem)[0] != 0)
    counts = np.minimum(room, 1) + is_split
    rows, rank = np.repeat(np.arange(n_rows), counts), spans(pinned, counts)
    sizes = np.where(is_split[rows] & (rank == 0), 1, (room - is_split)[rows])
    return Slots(rows, cols, rank, sizes)


def _should_copy(graph: Graph, room: Ints, n_cols: int) -> bool:
    """Say whether to give each worker a slot for each task, which takes less time or memory."""
    copies, workers = int(room.sum()), int(np.count_nonzero(room))
    if copies == workers:
        return True
    cells, ties = workers * n_cols, float(np.square(room, dtype=np.float64).sum())
    size = copies
    if isinstance(graph, EdgeGraph):
        size += int((graph.stop - graph.start) @ room)
    elif isinstance(graph, MatrixGraph):
        size *= n_cols
    _check_size(min(size, cells))
    if max(size, cells) > DEFAULT_LIMITS.edges:
        return size < cells
    if ties <= _MOST_COPIES**2 * workers:
        return True
    if isinstance(graph, EdgeGraph):
        return _CELLS_PER_EDGE * size < cells
    return _CELLS_PER_TIE * ties < cells and size <= _MOST_COPIES * cells


def on_slots(request: Request, problem: Problem, slots: Slots) -> Request:
    """Restate a request on the slots.

    Every slot of a worker gets the worker's discounts, so moving between them is not a change. Only
    its first slot saves the worker's unmatched cost.
    """
    graph = request.graph
    if len(slots.cols) < graph.shape[1] or not np.array_equal(slots.rows, range(graph.shape[0])):
        graph = graph.take(slots.rows, slots.cols)
    previous, _ = _spread(request.previous, problem, slots)
    pairs, origin = _spread(Pairs(*request.discounts[:2]), problem, slots)
    row_gains = None if request.row_gains is None else request.row_gains[slots.rows]
    col_gains = None if request.col_gains is None else request.col_gains[slots.cols]
    if (lost := unmatched_costs(problem)[0][slots.rows] * (slots.rank > 0)).any():
        row_gains = -lost if row_gains is None else row_gains - lost
    discounts = Discounts(*pairs, request.discounts.amounts[origin])
    prices = discounts, previous, request.penalty, request.gain
    return Request(graph, *prices, None, None, row_gains, col_gains, slots.sizes)


def off_slots(optimum: Optimum, problem: Problem, slots: Slots) -> Optimum:
    """Return the stage's pairs including the pins, their costs, and the row and column duals.

    A pinned vertex gets the lowest dual on its side, since no other vertex can have it.
    """
    pins = problem.rules.pins
    rows = np.concatenate([pins.rows, slots.rows[optimum.pairs.rows]])
    cols = np.concatenate([pins.cols, slots.cols[optimum.pairs.cols]])
    costs = np.concatenate([problem.graph.at(*pins), optimum.costs])
    n_rows, n_cols = problem.graph.shape
    order = np.argsort(rows * n_cols + cols, kind="stable")
    u = np.full(n_rows, optimum.row_duals.min(initial=0))
    v = np.full(n_cols, optimum.col_duals.min(initial=0))
    u[slots.rows], v[slots.cols] = optimum.row_duals, optimum.col_duals
    return Optimum(Pairs(rows, cols).take(order), costs[order], u, v, optimum.state)


def _spread(pairs: Pairs, problem: Problem, slots: Slots) -> tuple[Pairs, Ints]:
    """Repeat each pair for each open slot of its worker. Also return the index of each original."""
    position = np.full(len(problem.right), NONE)
    position[slots.cols] = np.arange(len(slots.cols))
    first = np.searchsorted(slots.rows, pairs.rows)
    count = np.searchsorted(slots.rows, pairs.rows, "right") - first
    count[position[pairs.cols] == NONE] = 0
    _check_size(int(count.sum()))
    origin = np.repeat(np.arange(pairs.size), count)
    return Pairs(spans(first, count), position[pairs.cols[origin]]), origin


def _check_size(size: int) -> None:
    if size > DEFAULT_LIMITS.edges:
        raise StageError(
            "too_large",
            f"these capacities need room for {size:,} pairs, past the limit of "
            f"{DEFAULT_LIMITS.edges:,}; lower the capacities, or send fewer workers or tasks",
        )
