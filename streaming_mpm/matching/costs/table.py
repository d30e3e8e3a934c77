"""The matrix of a small stage of points, which is quicker to compute and read than to search."""

import threading
import weakref

import numpy as np

from streaming_mpm.matching.compiled import hot, hot_kernel, inlined
from streaming_mpm.matching.costs.rows import kernel_array
from streaming_mpm.matching.costs.tree import (
    Metric,
    axis_term,
    is_far,
    metric_of,
    near_length,
    point_cost,
)
from streaming_mpm.model.arrays import Floats
from streaming_mpm.model.graphs import Graph, MatrixGraph, PointGraph

MOST_CELLS = 2**18
"""The largest matrix that is made, which takes 2 MiB. Full stages would gain up to several times
this size, but memory would grow, and a delta would lose to the search of a k-d tree."""


class _LastTable(threading.local):
    """Each thread keeps only the matrix that it made last, so idle feeds hold none."""

    points: weakref.ref[PointGraph] | None = None
    table: MatrixGraph


_last = _LastTable()


def tabulated(graph: Graph) -> Graph:
    """Return a small two-sided graph of points as a matrix, and any other graph as it is."""
    if not isinstance(graph, PointGraph):
        return graph
    if _last.points is None or _last.points() is not graph:
        n_rows, n_cols = graph.shape
        if not graph.two_sided or n_rows * n_cols > MOST_CELLS:
            return graph
        matrix, (here, there) = np.empty((n_rows, n_cols)), graph.embedded
        by_axis = there.T.copy()
        _fill(metric_of(graph)[:], kernel_array(here), kernel_array(there), by_axis, matrix)
        _last.table, _last.points = MatrixGraph(matrix), weakref.ref(graph)
    return _last.table


@hot_kernel
def _fill(
    plain_metric: tuple[int, float, float],
    here: Floats,
    there: Floats,
    by_axis: Floats,
    matrix: Floats,
) -> None:
    for row in range(len(matrix)):
        write_distances(Metric(*plain_metric), here, row, there, by_axis, matrix[row])


@hot
def write_distances(
    metric: Metric, here: Floats, row: int, there: Floats, by_axis: Floats, costs: Floats
) -> None:
    """Write what `point_cost` gives for each pair of a row. `by_axis` is `there`, transposed."""
    last = len(by_axis) - 1
    for axis in range(0, max(last, 1), 2):
        _add_terms(metric, here[row], by_axis, axis, min(axis + 1, last - 1), costs)
    if _to_costs(metric, here[row, last], by_axis[last], costs):
        for col in range(len(costs)):
            costs[col] = point_cost(metric, here, row, there, col)


@inlined
def _add_terms(
    metric: Metric, own: Floats, by_axis: Floats, a: int, b: int, totals: Floats
) -> None:
    """Add the terms of axes a to b, of which there are at most two. Axis 0 starts the totals."""
    x, y, xs, ys = own[a], own[b], by_axis[a], by_axis[b]
    has_a, has_b = 1.0 * (a <= b), 1.0 * (a < b)
    for col in range(len(totals)):
        total = (totals[col] if a else 0.0) + axis_term(metric, (x - xs[col]) * has_a)
        totals[col] = total + axis_term(metric, (y - ys[col]) * has_b)


@inlined
def _to_costs(metric: Metric, own: float, others: Floats, totals: Floats) -> bool:
    """Add the last axis, and turn totals into costs. Return whether some were too far for that."""
    far = 0
    for col in range(len(totals)):
        total = totals[col] + axis_term(metric, own - others[col])
        far += is_far(metric, total)
        length = near_length(metric, total)
        totals[col] = metric.sign * length if length <= metric.max_distance else np.inf
    return far > 0
