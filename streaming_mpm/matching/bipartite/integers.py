"""Find the optimum in exact integers, for costs whose sizes lie too far apart for float64.

Every float is a whole multiple of a power of two. The request becomes a perfect matching problem on
such whole numbers, and the float kernel solves their leading bits, round after round.
"""

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.bipartite.phases import run_phases
from streaming_mpm.matching.costs.source import plain_source_of
from streaming_mpm.matching.interface import Request
from streaming_mpm.matching.primal_dual.start import cold_start
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Edges

BigInts = NDArray[np.object_]
_MANTISSA_BITS = 53
_EXACT_BITS = 50
"""A round's sums stay within this many bits, which a float64 holds exactly with room to spare."""


def exact_pairs(request: Request) -> Pairs:
    """Return the optimal pairs, with no rounding.

    To make the matching perfect, each vertex gets a twin on the other side, with which it pairs to
    stay unmatched. The twins of matched vertices pair with each other at no cost.
    """
    n_rows, n_cols = request.graph.shape
    edges = request.graph.edges()
    costs, leaving = _whole_costs(request, edges)
    workers, tasks = np.arange(n_rows), np.arange(n_cols)
    rows = np.concatenate([workers, n_rows + tasks, edges.rows, n_rows + edges.cols])
    cols = np.concatenate([n_cols + workers, tasks, edges.cols, n_cols + edges.rows])
    free = np.zeros(n_cols, object), np.zeros(len(costs), object)
    weights = np.concatenate([leaving, free[0], costs, free[1]])
    mate = _cheapest_perfect(rows, cols, weights - weights.min(), n_rows + n_cols)[:n_rows]
    return Pairs(workers, mate).take(mate < n_cols)


def _whole_costs(request: Request, edges: Edges) -> tuple[BigInts, BigInts]:
    """Return the discounted cost of each edge and the cost of leaving each row out, in one unit."""
    n_rows, n_cols = request.graph.shape
    by_row = np.zeros(n_rows) if request.row_gains is None else request.row_gains
    by_col = np.zeros(n_cols) if request.col_gains is None else request.col_gains
    gain, penalty = np.full(n_rows, request.gain or 0.0), np.array([request.penalty])
    parts = edges.costs, request.discounts.amounts, by_row, by_col, gain, penalty
    ends = np.cumsum([len(part) for part in parts[:-1]])
    room_for_ties = n_rows + 1
    whole = _whole(np.concatenate(parts)) * room_for_ties
    costs, amounts, row_gains, col_gains, leaving, rebate = np.split(whole, ends)
    costs -= row_gains[edges.rows] + col_gains[edges.cols]
    graph = EdgeGraph.from_sorted(edges, (n_rows, n_cols), True)
    slots = graph.slots(request.discounts.rows, request.discounts.cols)
    np.subtract.at(costs, slots[slots != NONE], amounts[slots != NONE])
    slots = graph.slots(*request.previous)
    costs[slots[slots != NONE]] -= rebate[0] + 1
    if request.gain is None:
        leaving += 2 * room_for_ties * max(np.abs(costs).max(initial=0), 1)
    return costs, leaving


def _whole(values: Floats) -> BigInts:
    """Scale the values by one power of two that makes them all whole."""
    fractions, exponents = np.frexp(values)
    mantissas = np.ldexp(fractions, _MANTISSA_BITS).astype(np.int64)
    shifts = np.maximum(exponents - exponents[values != 0].min(initial=0), 0)
    whole: BigInts = mantissas.astype(object) << shifts.astype(object)
    return whole


def _cheapest_perfect(rows: Ints, cols: Ints, slacks: BigInts, size: int) -> Ints:
    """Return each row's column in the cheapest perfect matching.

    The first `size` edges must be a perfect matching, and no slack may be negative. A matching's
    total slack bounds its distance from the optimum, so each round drops the edges that have more.
    """
    mate, gap = cols[:size], slacks[:size].sum()
    order = np.lexsort((cols, rows))
    rows, cols, slacks = rows[order], cols[order], slacks[order]
    while gap:
        useful = slacks <= gap
        rows, cols, slacks = rows[useful], cols[useful], slacks[useful]
        shift = max(gap.bit_length() + size.bit_length() - _EXACT_BITS, 0)
        leading = Edges(rows, cols, (slacks >> shift).astype(np.float64))
        request = Request(EdgeGraph.from_sorted(leading, (size, size), True))
        current = cold_start(request)
        run_phases(request, plain_source_of(request.graph), None, current, 0.0, None)
        duals = current.u[rows].astype(np.int64) + current.v[cols].astype(np.int64)
        slacks = slacks - (duals.astype(object) << shift)
        mate = current.mate
        gap = slacks[mate[rows] == cols].sum()
    return mate
