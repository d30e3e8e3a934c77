"""Solve a request with capacities in floats, from the last duals or from those of a sample."""

import math

import numpy as np

from streaming_mpm.matching.interface import Answer, Request
from streaming_mpm.matching.transport.flow import Flow, Network, new_moves
from streaming_mpm.matching.transport.search import balance, new_paths
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import PointGraph

_SAMPLE = 4
"""A sample has one task in this many. Smaller ones are solved sooner, but give rougher prices."""
_FEWEST_SAMPLED = 8
"""No sample is taken that has fewer tasks than this for each worker, as it would say little."""
_GOLDEN = (math.sqrt(5) - 1) / 2
"""Its multiples have evenly spread fractions, so a sample follows no period in the tasks."""
_CELLS_AT_ONCE = 2**15
"""Distances are computed in blocks of this size, which trades memory against calls to NumPy."""
_MOST_FALL = 2.0**10
"""If all prices fell by this many times the final duals, they were rounded, so the run is repeated.
"""
_HIGHEST_EXPONENT = 1020

_Placed = tuple[Ints, Floats, Floats]
"""Each task's worker, or the number of workers if it is left out; then the duals of both sides."""


def transport(request: Request, epsilon: float, old: Floats | None) -> Answer:
    """Return an optimal matching with its duals, in memory O(rows × columns).

    `old` has the rows' last duals, with inf for a new row. Previous pairs get a further discount of
    `epsilon`. A dual is not finite after an overflow. Raises StageError if a cost is NaN or −inf.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        owner, u, v = _placed(request, _task_costs(request, epsilon), old)
    by_worker = np.argsort(owner.astype(np.min_scalar_type(len(u))), kind="stable")
    cols = by_worker[: np.count_nonzero(owner < len(u))]
    return Pairs(owner[cols], cols), u, v


def _placed(request: Request, costs: Floats, old: Floats | None) -> _Placed:
    """Place the tasks. With no gain in the request, raise one until no larger matching exists.

    That gain goes to the side that runs out first, so that it stays out of the duals if all of
    that side can be matched.
    """
    assert request.capacities is not None
    (n_rows, n_cols), capacities = request.graph.shape, request.capacities
    row_gains = np.zeros(n_rows) if request.row_gains is None else request.row_gains
    col_gains = np.zeros(n_cols) if request.col_gains is None else request.col_gains
    known = np.zeros(n_rows, np.bool_) if old is None else old < np.inf
    prices = np.where(known, old, old[known].min()) if old is not None and known.any() else None
    if request.gain is not None:
        costs[:, -1] = col_gains
        return _solved(Network(costs, capacities, row_gains + request.gain), prices)
    places = int(capacities.sum())
    spread = _spread(costs) + np.abs(row_gains).max() + np.abs(col_gains).max()
    gain = math.ldexp(4.0, min(math.frexp(spread)[1], _HIGHEST_EXPONENT))
    while True:
        row_level, col_level = (0.0, gain) if places >= n_cols else (gain, 0.0)
        if prices is not None and places >= n_cols:
            prices = prices - (prices - row_gains).max()
        costs[:, -1] = col_gains + col_level
        owner, u, v = _solved(Network(costs, capacities, row_gains + row_level), prices)
        if np.count_nonzero(owner < n_rows) == min(places, n_cols):
            return owner, u, v
        # A matched task is no cheaper elsewhere, so no augmenting path can cross a gap in the
        # workers' duals that is wider than all costs.
        levels = np.sort(np.append(u, [row_level, -col_level])).clip(-col_level, row_level)
        if not np.diff(levels).max() <= 2 * spread or not np.isfinite(u).all():
            return owner, u, v
        gain, prices = 4 * gain, u


def _task_costs(request: Request, epsilon: float) -> Floats:
    """Return the discounted costs with a row for each task, and a last column of zeros."""
    graph, (n_rows, n_cols) = request.graph, request.graph.shape
    costs = np.zeros((n_cols, n_rows + 1))
    if isinstance(graph, PointGraph):
        rows, stride = np.arange(n_rows)[:, None], 1 + _CELLS_AT_ONCE // n_rows
        for first in range(0, n_cols, stride):
            cols = np.arange(first, min(first + stride, n_cols))
            costs[first : first + stride, :-1] = graph.at(rows, cols[None, :]).T
    else:
        costs[:, :-1] = graph.dense().T
    if not costs.min() > -np.inf:
        raise StageError("bad_number", "costs hold NaN, or the wrong infinity")
    discounts, previous = request.discounts, request.previous
    np.subtract.at(costs, (discounts.cols, discounts.rows), discounts.amounts)
    costs[previous.cols, previous.rows] -= request.penalty + epsilon
    return costs


def _spread(costs: Floats) -> float:
    """Return the difference between the highest and the lowest finite cost."""
    highest = costs.max()
    return float((highest if highest < np.inf else costs[costs < np.inf].max()) - costs.min())


def _solved(network: Network, prices: Floats | None) -> _Placed:
    """Start from `prices`, unless the tasks are many and these prices misplace too many of them.

    A sample's prices misplace about √(tasks × workers), and as many times that is allowed as the
    sample is smaller.
    """
    costs, capacities, gains = network
    n_tasks, n_workers = len(costs), len(gains)
    prices = np.zeros(n_workers) if prices is None else prices
    if n_tasks >= _SAMPLE * _FEWEST_SAMPLED * n_workers:
        if (placed := _balanced(network, prices, _SAMPLE * math.isqrt(costs.size))) is not None:
            return placed
        groups = np.arange(n_tasks // _SAMPLE)
        sample = ((groups + groups * _GOLDEN % 1) * _SAMPLE).astype(np.int64)
        shares = np.diff(-(-np.cumsum(capacities) // _SAMPLE), prepend=0)
        prices = _solved(Network(costs[sample], shares, gains), prices)[1]
    overflow = np.full(n_tasks, n_workers), np.full(n_workers, np.inf), np.zeros(n_tasks)
    return _balanced(network, prices, np.iinfo(np.int64).max) or overflow


def _balanced(network: Network, prices: Floats, most: int, is_first: bool = True) -> _Placed | None:
    """Run the kernel. Return None if more than `most` tasks would have to move, or on overflow."""
    costs, _, gains = network
    n_tasks, n_nodes = costs.shape
    counts = np.zeros(n_nodes - 1, np.int64), np.zeros(n_nodes, np.int64)
    flow = Flow(np.append(np.minimum(prices, gains), 0.0), np.empty(n_tasks, np.int64), *counts)
    if not balance(network, flow, new_moves(n_tasks, n_nodes), new_paths(n_nodes), most):
        return None
    duals = flow.prices - flow.prices[-1]
    v = costs[np.arange(n_tasks), flow.owner] - duals[flow.owner]
    u = np.minimum(duals[:-1], gains)
    if is_first and -flow.prices[-1] > _MOST_FALL * max(np.abs(u).max(), np.abs(v).max()):
        return _balanced(network, u, most, False)
    return flow.owner, u, v
