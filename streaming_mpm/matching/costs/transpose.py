"""A two-sided graph seen from the tasks' side."""

from dataclasses import replace

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.source import Rows, source_of
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph


def transposed(graph: Graph) -> Graph:
    """A matrix is not copied: its kernels read down its columns."""
    if isinstance(graph, MatrixGraph):
        return MatrixGraph(graph.matrix.T)
    if not isinstance(graph, EdgeGraph):
        return replace(graph, row_points=graph.col_points, col_points=graph.row_points)
    if graph.notes.turned is not None:
        return graph.notes.turned
    height, width = graph.shape
    count = int((graph.stop - graph.start).sum())
    bounds = np.zeros(width, np.int64), np.zeros(width, np.int64)
    turned = Rows(*bounds, np.empty(count, np.int64), np.empty(count))
    _sort_by_column(source_of(graph).rows, turned)
    graph.notes.turned = EdgeGraph(*turned, height)
    return graph.notes.turned


@kernel
def _sort_by_column(rows: Rows, turned: Rows) -> None:
    for row in range(len(rows.start)):
        for k in range(rows.start[row], rows.stop[row]):
            turned.stop[rows.cols[k]] += 1
    filled = 0
    for col in range(len(turned.start)):
        turned.start[col] = filled
        filled += turned.stop[col]
        turned.stop[col] = turned.start[col]
    for row in range(len(rows.start)):
        for k in range(rows.start[row], rows.stop[row]):
            at = turned.stop[rows.cols[k]]
            turned.cols[at], turned.costs[at] = row, rows.costs[k]
            turned.stop[rows.cols[k]] = at + 1
