"""Check a two-sided answer from its duals, in plain NumPy and with none of the kernel's code."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow
from scipy.spatial import KDTree

from streaming_mpm.matching.interface import Request
from streaming_mpm.model.arrays import Floats, Ints, Pairs
from streaming_mpm.model.errors import SolverError
from streaming_mpm.model.graphs import EdgeGraph, Edges, Graph, MatrixGraph, PointGraph

TOLERANCE = 2.0**-38
"""Each condition holds to this fraction of the largest dual, chosen cost, discount or gain."""
_SMALLEST = 1e-305
"""The least size that the tolerance is a fraction of, so that it is never 0."""
_BLOCK = 128
"""Costs are computed for this many rows at a time, which bounds the memory that a check needs."""


class BipartiteCertificate(NamedTuple):
    pairs: Pairs
    row_duals: Floats
    col_duals: Floats


def check(request: Request, certificate: BipartiteCertificate) -> None:
    """Raise SolverError, naming the broken condition, unless the pairs are optimal."""
    pairs, u, v = certificate
    room = np.ones(len(u), np.int64) if request.capacities is None else request.capacities
    _check_matching(request.graph, pairs, room)
    if not (np.isfinite(u).all() and np.isfinite(v).all()):
        raise SolverError("finite: a dual is not a finite number")
    discounted, amounts = _summed_discounts(request)
    chosen = request.graph.at(*pairs)
    row_gains = 0.0 if request.row_gains is None else request.row_gains
    col_gains = 0.0 if request.col_gains is None else request.col_gains
    sizes = (np.abs(x).max(initial=0) for x in (u, v, chosen, amounts, row_gains, col_gains))
    tolerance = TOLERANCE * max(*sizes, _SMALLEST)
    _check_feasible(Edges(*discounted, request.graph.at(*discounted) - amounts), u, v, tolerance)
    for edges in _edge_blocks(request.graph, u, v):
        _check_feasible(edges, u, v, tolerance)
    is_chosen = discounted.within(pairs, len(v))
    off = np.bincount(discounted.cols[is_chosen], amounts[is_chosen], len(v))[pairs.cols]
    for k in np.flatnonzero(chosen - off - u[pairs.rows] - v[pairs.cols] > tolerance):
        raise SolverError(f"tight: the pair {pairs.rows[k]}, {pairs.cols[k]} has slack")
    is_full = request.gain is None
    u, v = u - row_gains, v - col_gains
    row_cap = u.max(initial=-np.inf) if request.gain is None else request.gain
    full_rows = np.flatnonzero(np.bincount(pairs.rows, minlength=len(u)) == room)
    _check_cap("row", u - row_cap, full_rows, tolerance)
    _check_cap("column", v - (v.max(initial=-np.inf) if is_full else 0), pairs.cols, tolerance)
    if is_full and pairs.size < min(room.sum(), len(v)):
        _check_largest(request.graph, room, pairs.size)


def _check_matching(graph: Graph, pairs: Pairs, room: Ints) -> None:
    rooms = room, np.ones(graph.shape[1], np.int64)
    for name, ends, most in zip(("row", "column"), pairs, rooms, strict=True):
        count = len(most)
        for end in ends[(ends < 0) | (ends >= count)]:
            raise SolverError(f"matching: there is no {name} {end}")
        for end in np.flatnonzero(np.bincount(ends, minlength=count) > most):
            raise SolverError(f"matching: {name} {end} is in too many pairs")
    for k in np.flatnonzero(~np.isfinite(graph.at(*pairs))):
        raise SolverError(f"allowed: the pair {pairs.rows[k]}, {pairs.cols[k]} is forbidden")


def _summed_discounts(request: Request) -> tuple[Pairs, Floats]:
    n_cols, previous = request.graph.shape[1], request.previous
    rows, cols, amounts = request.discounts
    keys = np.concatenate([rows * n_cols + cols, previous.rows * n_cols + previous.cols])
    distinct, which = np.unique(keys, return_inverse=True)
    sums = np.bincount(which, np.append(amounts, np.full(previous.size, request.penalty)))
    return Pairs(*np.divmod(distinct, max(n_cols, 1))), sums.astype(np.float64)


def _check_feasible(edges: Edges, u: Floats, v: Floats, tolerance: float) -> None:
    for k in np.flatnonzero(edges.costs - u[edges.rows] - v[edges.cols] < -tolerance):
        raise SolverError(f"feasible: the pair {edges.rows[k]}, {edges.cols[k]} has negative slack")


def _check_cap(name: str, excess: Floats, matched: Ints, tolerance: float) -> None:
    """`excess` is each dual less its cap. It must not be positive, and must be 0 if unmatched."""
    for end in np.flatnonzero(excess > tolerance):
        raise SolverError(f"cap: the dual of {name} {end} is above the price of leaving it out")
    excess[matched] = 0
    for end in np.flatnonzero(excess < -tolerance):
        raise SolverError(f"unmatched: {name} {end} is left out, but its dual could rise")


def _check_largest(graph: Graph, room: Ints, size: int) -> None:
    unlimited = (np.full(count, np.inf) for count in graph.shape)
    rows, cols, _ = map(np.concatenate, zip(*_edge_blocks(graph, *unlimited), strict=True))
    n_rows, n_cols = graph.shape
    source, sink = n_rows + n_cols, n_rows + n_cols + 1
    tails = np.concatenate([np.full(n_rows, source), rows, n_rows + np.arange(n_cols)])
    heads = np.concatenate([np.arange(n_rows), n_rows + cols, np.full(n_cols, sink)])
    widths = np.append(room, np.ones(len(rows) + n_cols)).astype(np.int32)
    arcs = tails.astype(np.int32), heads.astype(np.int32)
    largest = maximum_flow(csr_array((widths, arcs), (sink + 1,) * 2), source, sink).flow_value
    if largest > size:
        raise SolverError(f"largest: there are {size} pairs, but {largest} are possible")


def _edge_blocks(graph: Graph, u: Floats, v: Floats) -> Iterator[Edges]:
    """Yield, in blocks, every allowed pair that could cost less than the sum of its duals."""
    if isinstance(graph, EdgeGraph):
        yield graph.edges()
        return
    n_rows, n_cols = graph.shape
    if isinstance(graph, PointGraph) and graph.sign > 0 and n_rows and n_cols:
        blocks = _near_blocks(graph, u, v)
    else:
        bands = np.array_split(np.arange(n_rows), n_rows // _BLOCK + 1)
        blocks = ((rows, np.arange(n_cols)) for rows in bands)
    for rows, cols in blocks:
        i, j, costs = MatrixGraph(graph.at(rows[:, None], cols[None, :])).edges()
        yield Edges(rows[i], cols[j], costs)


def _near_blocks(graph: PointGraph, u: Floats, v: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield clusters of rows, each with the columns that the triangle inequality leaves open."""
    unlimited = PointGraph(graph.row_points, graph.col_points, graph.distance)
    among_rows = PointGraph(graph.row_points, graph.row_points, graph.distance)
    order, cols = KDTree(graph.embedded[0]).indices, np.arange(len(v))
    for rows in np.array_split(order, -(-len(order) // _BLOCK)):
        points = graph.embedded[0][rows]
        centre = rows[[np.abs(points - points.mean(axis=0)).sum(axis=1).argmin()]]
        radii, lengths = among_rows.at(centre, rows), unlimited.at(centre, cols) * (1 - 1e-7)
        is_near = lengths - radii.max() <= graph.max_distance
        yield rows, cols[is_near & (lengths - (radii + u[rows]).max() <= v)]
