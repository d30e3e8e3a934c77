"""Which node holds each task, and the cheapest way to move a task from one node to another.

The nodes are the workers and, last, the *sink*. It holds the tasks that are left out, and it takes
one unit from a worker for each place that the worker fills.
"""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.model.arrays import NONE, Floats, Ints


class Network(NamedTuple):
    costs: Floats
    """The cost of each task at each node, with a row for each task. It is finite at the sink."""
    capacities: Ints
    gains: Floats
    """What a worker earns for each place that it fills."""


class Flow(NamedTuple):
    """Each task is at a node where its cost less the node's price is least.

    A worker's price less the sink's is at most its gain if it fills a place, and at least its gain
    if it has a place to spare. The flow is optimal once no node has an excess.
    """

    prices: Floats
    owner: Ints
    """Each task's node."""
    filled: Ints
    """How many places each worker fills."""
    excess: Ints
    """The tasks that each worker holds, less the places that it fills. With the sink's, they add up
    to 0."""


class Moves(NamedTuple):
    """The tasks of each node, as doubly linked lists, and a table of the cheapest moves."""

    first: Ints
    following: Ints
    preceding: Ints
    """Each node's first task, and each task's neighbours in its list, or NONE."""
    rows: Ints
    """The row of the tables below for each node that holds a task."""
    spare_rows: Ints
    """A stack of the rows that are not in use. The number at index 0 counts them."""
    extra: Floats
    """The least extra cost of moving one of a node's tasks to each other node. Once that task has
    left, the entry is only a lower bound, and `refresh` finds it again if a search needs it."""
    mover: Ints
    """The task that each entry of `extra` is for."""


def new_moves(n_tasks: int, n_nodes: int) -> Moves:
    count = min(n_tasks, n_nodes)
    following, preceding = np.empty((2, n_tasks), np.int64)
    first, rows = np.full((2, n_nodes), NONE)
    tables = np.empty((count, n_nodes)), np.empty((count, n_nodes), np.int64)
    return Moves(first, following, preceding, rows, np.append(count, np.arange(count)), *tables)


@hot
def add_task(costs: Floats, owner: Ints, moves: Moves, task: int, node: int) -> None:
    """Give a task to a node, in time O(nodes)."""
    after, spare = moves.first[node], moves.spare_rows
    if after == NONE:
        moves.rows[node], spare[0] = spare[spare[0]], spare[0] - 1
    else:
        moves.preceding[after] = task
    moves.following[task], moves.preceding[task], moves.first[node] = after, NONE, task
    owner[task], row, own = node, moves.rows[node], costs[task, node]
    for other in range(costs.shape[1]):
        if after == NONE or costs[task, other] - own <= moves.extra[row, other]:
            moves.extra[row, other], moves.mover[row, other] = costs[task, other] - own, task


@inlined
def remove_task(moves: Moves, task: int, node: int) -> None:
    before, after, spare = moves.preceding[task], moves.following[task], moves.spare_rows
    if after != NONE:
        moves.preceding[after] = before
    if before != NONE:
        moves.following[before] = after
    else:
        moves.first[node] = after
    if moves.first[node] == NONE:
        spare[spare[0] + 1], spare[0] = moves.rows[node], spare[0] + 1


@inlined
def refresh(costs: Floats, moves: Moves, node: int, other: int) -> None:
    """Find the cheapest move from a node that holds a task. A task that meets the bound ends it."""
    row, task = moves.rows[node], moves.first[node]
    least, mover, bound = np.inf, task, moves.extra[row, other]
    while task != NONE and least > bound:
        if costs[task, other] - costs[task, node] < least:
            least, mover = costs[task, other] - costs[task, node], task
        task = moves.following[task]
    moves.extra[row, other], moves.mover[row, other] = least, mover
