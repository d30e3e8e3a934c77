"""HAAL, the baseline for lookahead, on SciPy.

Holder, Kraisler and Mesbahi, Journal of Guidance, Control, and Dynamics 48(6), 2025. At each stage
it tries every way to cut the lookahead into intervals. It holds one assignment on each interval,
chosen in order on the summed costs with the penalty, and answers with the first assignment of the
best cut. Cuts that begin alike share their solves here, and each interval is summed once.

Where workers join and leave, an interval can use those present throughout. It is tried only
if they can fill as many pairs as each of its stages has. Every pair must be allowed.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.ids import Id, Ids
from streaming_mpm.model.problem import Problem


class Block(NamedTuple):
    """Costs, with the stream-wide numbers of their workers and tasks."""

    workers: Ints
    tasks: Ints
    costs: Floats


def haal(windows: Sequence[Sequence[Problem]], penalty: float) -> list[Pairs]:
    """One matching for each window, which is a two-sided stage followed by its forecast."""
    workers: dict[Id, int] = {}
    tasks: dict[Id, int] = {}
    matchings, held = [], None
    for window in windows:
        blocks = [
            Block(_numbers(stage.left, workers), _numbers(stage.right, tasks), stage.graph.dense())
            for stage in window
        ]
        held = _first_of_best_cut(blocks, held, penalty, len(workers), len(tasks))
        rows = _positions(blocks[0].workers, len(workers))[held.rows]
        matchings.append(Pairs(rows, _positions(blocks[0].tasks, len(tasks))[held.cols]).sorted())
    return matchings


def _first_of_best_cut(
    blocks: Sequence[Block], held: Pairs | None, penalty: float, workers: int, tasks: int
) -> Pairs:
    @cache
    def summed(start: int, stop: int) -> Block:
        last = blocks[stop - 1]
        return last if stop == start + 1 else _sum(summed(start, stop - 1), last)

    @cache
    def positions(start: int, stop: int) -> tuple[Ints, Ints]:
        block = summed(start, stop)
        return _positions(block.workers, workers), _positions(block.tasks, tasks)

    def assign(start: int, stop: int, before: Pairs | None) -> tuple[float, Pairs]:
        block = summed(start, stop)
        costs = block.costs
        if before is not None:
            row_of, col_of = positions(start, stop)
            rows, cols = row_of[before.rows], col_of[before.cols]
            there = (rows | cols) >= 0
            costs = costs + penalty
            costs[rows[there], cols[there]] -= penalty
        rows, cols = linear_sum_assignment(costs)
        return costs[rows, cols].sum(), Pairs(block.workers[rows], block.tasks[cols])

    def best(start: int, before: Pairs | None) -> tuple[float, Pairs]:
        options, needed = [], 0
        for stop in range(start + 1, len(blocks) + 1):
            needed = max(needed, min(blocks[stop - 1].costs.shape))
            if min(summed(start, stop).costs.shape) < needed:
                break
            cost, pairs = assign(start, stop, before)
            options.append((cost + (best(stop, pairs)[0] if stop < len(blocks) else 0), pairs))
        return min(options, key=lambda option: option[0])

    return best(0, held)[1]


def _sum(one: Block, other: Block) -> Block:
    if np.array_equal(one.workers, other.workers) and np.array_equal(one.tasks, other.tasks):
        return one._replace(costs=one.costs + other.costs)
    workers, *rows = np.intersect1d(one.workers, other.workers, True, return_indices=True)
    tasks, *cols = np.intersect1d(one.tasks, other.tasks, True, return_indices=True)
    costs = one.costs[np.ix_(rows[0], cols[0])] + other.costs[np.ix_(rows[1], cols[1])]
    return Block(workers, tasks, costs)


def _numbers(ids: Ids, known: dict[Id, int]) -> Ints:
    return np.array([known.setdefault(name, len(known)) for name in ids.values], np.int64)


def _positions(numbers: Ints, count: int) -> Ints:
    positions = np.full(count, NONE)
    positions[numbers] = np.arange(len(numbers))
    return positions
