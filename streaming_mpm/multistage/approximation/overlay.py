"""Graphs made from the costs that several stages give to the pairs of one."""

from collections.abc import Callable, Sequence

import numpy as np

from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.errors import StageError
from streaming_mpm.model.graphs import EdgeGraph, Edges, MatrixGraph, PointGraph
from streaming_mpm.model.problem import Problem
from streaming_mpm.multistage.allowed import count_allowed, list_allowed

MOST_POINT_PAIRS = 25_000_000
"""At most this many pairs of a stage of points are written out: 200 MB as a matrix."""
_CELLS_AT_ONCE = 2**16
"""Costs are combined in blocks of this size, which trades memory against calls to NumPy."""


def overlay(
    anchor: Problem, problems: Sequence[Problem], combine: Callable[[list[Floats]], Floats]
) -> MatrixGraph | EdgeGraph:
    """Give each allowed pair of `anchor` the cost that `combine` makes of its costs in `problems`.

    `combine` must give `inf` wherever `anchor` forbids a pair.
    """
    graph = anchor.graph

    def combined(rows: Ints, cols: Ints) -> Floats:
        return combine([costs_in(problem, anchor, rows, cols) for problem in problems])

    if _is_sparse(anchor):
        rows, cols, _ = list_allowed(graph)
        costs = combined(rows, cols)
        allowed = costs < np.inf
        edges = Edges(rows[allowed], cols[allowed], costs[allowed])
        return EdgeGraph.from_sorted(edges, graph.shape, graph.two_sided)
    n_rows, n_cols = graph.shape
    matrix = np.empty(graph.shape)
    stride = 1 + _CELLS_AT_ONCE // (1 + n_cols)
    for top in range(0, n_rows, stride):
        rows = np.arange(top, min(top + stride, n_rows))
        matrix[rows] = combined(rows[:, None], np.arange(n_cols)[None, :])
    return MatrixGraph(matrix, graph.two_sided)


def costs_in(problem: Problem, anchor: Problem, rows: Ints, cols: Ints) -> Floats:
    """Return what pairs of `anchor` cost in another stage, or `inf` where it lacks the pair.

    `rows` and `cols` broadcast against each other.
    """
    shape = np.broadcast_shapes(rows.shape, cols.shape)
    if problem.two_sided != anchor.two_sided or 0 in problem.graph.shape:
        return np.full(shape, np.inf)
    rows, cols = anchor.left.remap(rows, problem.left), anchor.right.remap(cols, problem.right)
    ends = np.maximum(rows, 0), np.maximum(cols, 0)
    if isinstance(problem.graph, EdgeGraph):
        flat = (np.broadcast_to(end, shape).ravel() for end in ends)
        costs = problem.graph.at(*flat).reshape(shape)
    else:
        costs = problem.graph.at(*ends)
    costs[(rows == NONE) | (cols == NONE)] = np.inf
    return costs


def has_negative_costs(problem: Problem) -> bool:
    """Say whether a pair has a negative cost or, under `max`, a negative profit."""
    graph = problem.graph
    if isinstance(graph, PointGraph):
        return False
    costs = graph.matrix if isinstance(graph, MatrixGraph) else graph.edges().costs
    return bool(((costs > 0) & (costs < np.inf) if problem.maximise else costs < 0).any())


def _is_sparse(problem: Problem) -> bool:
    """Say whether a list of edges suits the stage better than a matrix. Refuse too many points."""
    graph = problem.graph
    if not isinstance(graph, PointGraph):
        return isinstance(graph, EdgeGraph)
    pairs = count_allowed(graph)
    if pairs > MOST_POINT_PAIRS:
        raise StageError(
            "too_large",
            f"a stage of points allows {pairs:,} pairs, and the published methods take at most "
            f"{MOST_POINT_PAIRS:,}; set a max_distance, or use the method 'auto'",
        )
    return 8 * pairs < graph.shape[0] * graph.shape[1]
