"""A list of edges, for compiled code."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.costs.hints import choose
from streaming_mpm.model.arrays import NONE, Floats, Ints
from streaming_mpm.model.graphs import EdgeGraph


class Rows(NamedTuple):
    """The arrays of an EdgeGraph."""

    start: Ints
    stop: Ints
    cols: Ints
    costs: Floats


def rows_of(graph: EdgeGraph) -> Rows:
    """Return the graph's arrays. A general pair is only in the row of its lower node."""
    return Rows._make(map(kernel_array, (graph.start, graph.stop, graph.cols, graph.costs)))


def kernel_array(array: NDArray[Any]) -> NDArray[Any]:
    """Return the array, or a copy, that is contiguous and writable, as kernels expect."""
    return array if array.flags.carray else array.copy()


@kernel
def slots_of(held: Rows, rows: Ints, cols: Ints) -> Ints:
    """Return what `EdgeGraph.slots` does for a two-sided graph, several times faster."""
    slots = np.empty(len(rows), np.int64)
    for k in range(len(rows)):
        slots[k] = _find(held, rows[k], cols[k])
    return slots


@inlined
def edge_cost(rows: Rows, row: int, col: int) -> float:
    at = _find(rows, row, col)
    return np.inf if at == NONE else float(rows.costs[at])


@inlined
def _find(rows: Rows, row: int, col: int) -> int:
    at = slot_of(rows, row, col)
    return at if at < rows.stop[row] and rows.cols[at] == col else NONE


@inlined
def slot_of(rows: Rows, row: int, col: int) -> int:
    """Return the slot where the edge is, or where it would be inserted, by binary search."""
    low, count = rows.start[row], rows.stop[row] - rows.start[row]
    while count > 1:
        half = count >> 1
        low = choose(rows.cols[np.uint64(low + half - 1)] < col, low + half, low)
        count -= half
    return int(low + (count == 1 and rows.cols[np.uint64(low)] < col))
