"""Solve a stage whose rows, or columns, fall into a few groups of equal ones, such as depots.

Equal rows tie with each other everywhere, which is the worst case for the searches. A group is one
worker with a capacity, so the stage is a small transportation problem.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.costs.transpose import transposed
from streaming_mpm.matching.interface import Request
from streaming_mpm.matching.primal_dual.iterate import PrimalDual
from streaming_mpm.matching.transport.solve import transport
from streaming_mpm.model.arrays import NONE, Floats, Ints, Pairs
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph, PointGraph
from streaming_mpm.model.limits import DEFAULT_LIMITS

_LEAST_MEAN_SIZE = 16
"""Smaller groups do not repay the transportation kernel's reading of every pair."""
_MOST_GROUPS = 512
"""That kernel's time grows faster with the number of groups than the searches' does."""
_DENSE_SHARE = 1 / 4
"""A list of edges is grouped only if it has this share of all pairs, since it is made a matrix."""
_SAMPLE = 64
"""This many vertices of each side are compared first. More would notice more groups."""
_HASHED = 16
"""This many of a row's costs go into its hash. Rows with one hash are then compared in full."""
_CELLS_AT_ONCE = 2**16
"""Rows are compared in blocks of this size, which trades memory against calls to NumPy."""


class _Groups(NamedTuple):
    firsts: Ints
    """Each group's first row."""
    labels: Ints
    """Each row's group."""
    sizes: Ints


def has_repeated_points(request: Request) -> bool:
    """Say whether a full stage's points seem to repeat. Groups then beat even a warm start."""
    graph, version = request.graph, request.version
    if not isinstance(graph, PointGraph) or (version and version.parent is not None):
        return False
    samples = (side[:_SAMPLE, 0].tolist() for side in (graph.row_points, graph.col_points))
    return any(2 * len(set(sample)) < len(sample) for sample in samples)


def solve_in_groups(request: Request, epsilon: float) -> PrimalDual | None:
    """Return an optimal matching with its duals, or None unless one side is in few groups.

    The only discounts may be those of a previous matching, which a group can take for its rows.
    """
    graph, previous = request.graph, request.previous
    is_matching = all(np.bincount(ends, minlength=1).max() <= 1 for ends in previous)
    if len(request.discounts.rows) or not is_matching:
        return None
    if isinstance(graph, EdgeGraph):
        if graph.size < _DENSE_SHARE * graph.shape[0] * graph.shape[1]:
            return None
        graph = MatrixGraph(graph.dense())
    if groups := _groups_of(graph, request.row_gains):
        return _solved(replace(request, graph=graph), groups, epsilon)
    if groups := _groups_of(graph := transposed(graph), request.col_gains):
        swapped = replace(
            request,
            graph=graph,
            previous=Pairs(previous.cols, previous.rows),
            row_gains=request.col_gains,
            col_gains=request.row_gains,
        )
        current = _solved(swapped, groups, epsilon).transposed()
        if request.gain is not None:  # The gain belongs in the rows' duals.
            current.u[:], current.v[:] = current.u + request.gain, current.v - request.gain
            current.row_cap[0], current.col_cap[0] = request.gain, 0.0
        return current
    return None


def _groups_of(graph: Graph, gains: Floats | None) -> _Groups | None:
    """Return the groups of rows that have equal costs and gains, or None if there are many."""
    (n_rows, n_cols), gains = graph.shape, np.zeros(graph.shape[0]) if gains is None else gains
    table = graph.row_points if isinstance(graph, PointGraph) else graph.dense()
    if not isinstance(graph, PointGraph) and not _seem_to_repeat(table[:, :_HASHED]):
        return None
    hashed = np.column_stack([table[:, :: -(-table.shape[1] // _HASHED)], gains])
    bits = np.ascontiguousarray(hashed).view(np.uint64)
    weights = np.random.default_rng(0).integers(2**63, size=bits.shape[1], dtype=np.uint64) | 1
    hashes = (bits ^ (bits >> np.uint64(31))) @ weights
    count = 1 + np.count_nonzero(np.diff(np.sort(hashes)))
    if count > min(n_rows // _LEAST_MEAN_SIZE, _MOST_GROUPS, DEFAULT_LIMITS.edges // n_cols):
        return None
    groups = _Groups(*np.unique(hashes, True, True, True)[1:])
    models, stride = table[groups.firsts], 1 + _CELLS_AT_ONCE // table.shape[1]
    blocks = (slice(top, top + stride) for top in range(0, n_rows, stride))
    is_equal = all((table[block] == models[groups.labels[block]]).all() for block in blocks)
    return groups if is_equal and (gains == gains[groups.firsts][groups.labels]).all() else None


def _seem_to_repeat(table: Floats) -> bool:
    """Say whether two of the first few rows are equal, as is likely if they are in few groups."""
    return len(set(map(bytes, np.ascontiguousarray(table[:_SAMPLE])))) < min(len(table), _SAMPLE)


def _solved(request: Request, groups: _Groups, epsilon: float) -> PrimalDual:
    """Solve the groups' problem. A kept task goes to its own row, and the others to any row."""
    (n_rows, n_cols), (firsts, labels, sizes) = request.graph.shape, groups
    previous, row_gains, col_gains = request.previous, request.row_gains, request.col_gains
    grouped = replace(
        request,
        graph=request.graph.take(firsts, np.arange(n_cols)),
        previous=Pairs(labels[previous.rows], previous.cols),
        row_gains=None if row_gains is None else row_gains[firsts],
        capacities=sizes,
    )
    pairs, duals, v = transport(grouped, epsilon, None)
    mate, owner = np.full(n_rows, NONE), np.full(n_cols, NONE)
    kept = previous.take(grouped.previous.within(pairs, n_cols))
    mate[kept.rows], owner[kept.cols] = kept.cols, kept.rows
    wanting, cols = pairs.take(owner[pairs.cols] == NONE)
    free = np.flatnonzero(mate == NONE)
    free = free[np.argsort(labels[free], kind="stable")]
    ranks = np.arange(len(cols)) - np.searchsorted(wanting, wanting)
    rows = free[np.searchsorted(labels[free], wanting) + ranks]
    mate[rows], owner[cols] = cols, rows
    u, col_level = duals[labels], None if request.gain is None else 0.0
    return PrimalDual(
        mate, owner, u, v, _cap(u, row_gains, request.gain), _cap(v, col_gains, col_level)
    )


def _cap(duals: Floats, gains: Floats | None, level: float | None) -> Floats:
    """Return a side's dual caps at `level`, or else at the lowest that no dual is above."""
    if level is None:
        level = float((duals if gains is None else duals - gains).max())
    return np.append(float(level), [] if gains is None else gains)
