"""A graph of any form as one compiled type, so that each kernel is compiled once."""

from typing import Any, NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined, kernel, step
from streaming_mpm.matching.costs.lines import (
    line_least,
    line_threshold,
    next_above,
    shortlist_line,
)
from streaming_mpm.matching.costs.rows import Rows as Rows
from streaming_mpm.matching.costs.rows import edge_cost, kernel_array, rows_of
from streaming_mpm.matching.costs.shortlist import Shortlist, offer
from streaming_mpm.matching.costs.table import write_distances
from streaming_mpm.matching.costs.transpose import transposed_edges
from streaming_mpm.matching.costs.tree import (
    Metric,
    Tree,
    metric_of,
    point_cost,
    shortlist_points,
    unfitted_tree,
)
from streaming_mpm.matching.costs.tree_edits import column_tree
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph, Graph, MatrixGraph

MATRIX, FLIPPED, EDGES, POINTS = range(4)
"""The kinds of source. FLIPPED is a matrix that is stored transposed, and read down its columns."""


class PointCosts(NamedTuple):
    """The embedded points of a PointGraph, and a tree over its columns."""

    metric: Metric
    row_points: Floats
    col_points: Floats
    tree: Tree
    general: bool
    by_axis: Floats
    """`col_points` transposed, for reading whole rows. It is empty in a general graph."""


class CostSource(NamedTuple):
    """A graph's costs for compiled code. `kind` says which of the other three fields is in use."""

    kind: int
    matrix: Floats
    rows: Rows
    places: PointCosts


PlainSource = tuple[int, Floats, tuple[Any, ...], tuple[Any, ...]]
"""A CostSource in plain tuples. Numba takes a microsecond to recognise each named tuple in a call,
so kernels take this, and name it inside."""


def _read_only(matrix: Floats) -> Floats:
    """Return a read-only view, because Numba compiles separately for writable matrices."""
    view = matrix.view()
    view.setflags(False)  # type: ignore[call-arg]  # The keyword form takes twice as long.
    return view


_NO_INTS, _NO_TABLE = np.empty(0, np.int64), np.empty((0, 0))
_NO_MATRIX = _read_only(_NO_TABLE)
_NO_ROWS = _NO_INTS, _NO_INTS, _NO_INTS, np.empty(0)
_NO_TREE = unfitted_tree(_NO_INTS, _NO_TABLE)[:]
_NO_POINTS = (0, 0.0, 0.0), _NO_TABLE, _NO_TABLE, _NO_TREE, False, _NO_TABLE


def source_of(graph: Graph) -> PlainSource:
    """Return the graph's costs for compiled code, building its tree or transpose if need be."""
    if isinstance(graph, MatrixGraph):
        matrix, kind = graph.matrix, MATRIX
        if not matrix.flags.c_contiguous:
            matrix, kind = (
                (matrix.T, FLIPPED) if matrix.flags.f_contiguous else (matrix.copy(), kind)
            )
        return kind, _read_only(matrix), _NO_ROWS, _NO_POINTS
    if isinstance(graph, EdgeGraph):
        rows = rows_of(graph if graph.two_sided else transposed_edges(graph))
        return EDGES, _NO_MATRIX, rows[:], _NO_POINTS
    here, there = map(kernel_array, graph.embedded)
    tree, by_axis = column_tree(graph, there)[:], there.T.copy() if graph.two_sided else _NO_TABLE
    places = metric_of(graph)[:], here, there, tree, not graph.two_sided, by_axis
    return POINTS, _NO_MATRIX, _NO_ROWS, places


def tree_of(source: PlainSource) -> Tree:
    """Return the tree over the columns' points, which is empty in the other forms."""
    return Tree(*source[3][3])


def _named(plain: PlainSource) -> CostSource:
    kind, matrix, rows, (metric, here, there, tree, general, by_axis) = plain
    places = PointCosts(Metric(*metric), here, there, Tree(*tree), general, by_axis)
    return CostSource(kind, matrix, Rows(*rows), places)


named_source, hot_source = step(_named), inlined(_named)
"""These turn a PlainSource into a CostSource, in a `kernel` and in a `hot_kernel`."""


@inlined
def cost_of(source: CostSource, row: int, col: int) -> float:
    if source.kind == MATRIX:
        return float(source.matrix[row, col])
    if source.kind == FLIPPED:
        return float(source.matrix[col, row])
    if source.kind == POINTS:
        places = source.places
        return point_cost(places.metric, places.row_points, row, places.col_points, col)
    return edge_cost(source.rows, row, col)


@inlined
def write_row(source: CostSource, row: int, costs: Floats) -> None:
    """Write all the costs of one row of a FLIPPED or two-sided POINTS source to `costs`."""
    if source.kind == FLIPPED:
        write_column(source.matrix, row, costs)
    else:
        metric, here, there, _, _, by_axis = source.places
        write_distances(metric, here, row, there, by_axis, costs)


@hot
def write_column(matrix: Floats, column: int, costs: Floats) -> None:
    for k in range(len(costs)):
        costs[k] = matrix[k, np.uint64(column)]


@hot
def shortlist_row(
    source: CostSource,
    row: int,
    prices: Floats,
    count: int,
    room: int,
    reach: float,
    best: Shortlist,
    line: Floats,
) -> tuple[int, float]:
    """Fill `best` with the row's cheapest columns by cost − price: `count` to `room` of them.

    Returns how many, and a lower bound on the keys of all the others (inf if there are none).
    Columns more than `reach` above the cheapest may be left out. `line` is scratch, as long as a
    row.
    """
    if source.kind == POINTS:
        metric, here, _, tree, general, _ = source.places
        skipped = row if general else NONE
        return shortlist_points(metric, here, row, skipped, tree, prices, best, count, np.inf)
    if source.kind == EDGES:
        return _shortlist_edges(source.rows, row, prices, count, best)
    if source.kind == FLIPPED:
        write_column(source.matrix, row, line)
    costs = line if source.kind == FLIPPED else source.matrix[row]
    limit = line_threshold(costs, prices, count)
    if reach < np.inf:
        limit = min(limit, next_above(line_least(costs, prices) + reach))
    return shortlist_line(costs, row, prices, limit, room, best)


@hot
def _shortlist_edges(
    rows: Rows, row: int, prices: Floats, room: int, best: Shortlist
) -> tuple[int, float]:
    size, limit = 0, np.inf
    for k in range(rows.start[row], rows.stop[row]):
        col, cost = rows.cols[k], rows.costs[k]
        if cost - prices[col] < limit:
            size, limit = offer(best, size, room, limit, cost - prices[col], col, cost)
    return size, limit


@kernel
def costs_at(plain: PlainSource, rows: Ints, cols: Ints) -> Floats:
    source, costs = named_source(plain), np.empty(len(rows))
    for k in range(len(rows)):
        costs[k] = cost_of(source, rows[k], cols[k])
    return costs
