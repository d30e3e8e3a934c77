"""The tree of one shortest-path search, and what is done with it at the end."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.bipartite.heap import Heap, new_heap
from streaming_mpm.matching.bipartite.side import Side, ceiling_of
from streaming_mpm.matching.compiled import inlined, step
from streaming_mpm.model.arrays import NONE, Floats, Ints


class Paths(NamedTuple):
    """Distances are sums of slacks from the roots, which are unmatched rows."""

    distance: Floats
    """Of each column; inf outside a search."""
    via: Ints
    """The row before each column on its path."""
    rows: Ints
    """The rows reached so far, in order."""
    heap: Heap
    """Columns by distance and, as width + row, the distance at which a row's floor is reached."""
    waiting: Floats
    prices: Floats
    zeros: Floats
    """For dense searches: the distances of unreached columns, v with −inf for reached ones, and
    prices of 0 to compare the distances at."""
    work: Ints
    """Indexed by SCANS and WASTE."""


SCANS, WASTE = range(2)
"""Rows reached by earlier searches (so also a name for this one), and the time spent on reading
rows again, in matrix cells."""


class End(NamedTuple):
    """The nearest way to end a search: match `row` to the free column `col`, or to NONE."""

    distance: float
    row: int
    col: int


@step
def new_paths(n_rows: int, n_cols: int) -> Paths:
    distance, zeros, work = np.empty(n_cols), np.empty(n_cols), np.empty(2, np.int64)
    for col in range(n_cols):
        distance[col], zeros[col] = np.inf, 0.0
    work[SCANS] = work[WASTE] = 0
    via, rows = np.empty(n_cols, np.int64), np.empty(n_rows, np.int64)
    heap = new_heap(n_cols + n_rows)
    return Paths(distance, via, rows, heap, np.empty(n_cols), np.empty(n_cols), zeros, work)


@inlined
def finish(side: Side, paths: Paths, reached: int, end: End) -> None:
    """Shift the duals so that the path is tight, and flip it. With no end, only tidy up."""
    mate, distance, heap = side.mate, paths.distance, paths.heap
    for k in range(reached):
        row = paths.rows[k]
        col = mate[row]
        if end.row != NONE:
            shift = end.distance - (0.0 if col == NONE else distance[col])
            side.u[row] += shift
            if col != NONE:
                side.v[col] -= shift
        if col != NONE:
            distance[col] = np.inf
    clear(heap, distance)
    row, col = end.row, end.col
    if row != NONE and col == NONE:
        col, mate[row], side.u[row] = mate[row], NONE, ceiling_of(side, row)
    elif row != NONE:
        paths.via[col] = row
    flip(side, paths.via, col)


@inlined
def clear(heap: Heap, distance: Floats) -> None:
    """Empty the heap, and forget the distances of the columns in it."""
    for k in range(heap.size[0]):
        item = heap.items[k]
        heap.keys[k], heap.place[item] = np.inf, NONE
        if item < len(distance):
            distance[item] = np.inf
    heap.size[0] = 0


@inlined
def flip(side: Side, via: Ints, col: int) -> None:
    """Give each column on the path from a root to `col` to the row before it."""
    while col != NONE:
        row = via[col]
        side.owner[col] = row
        col, side.mate[row] = side.mate[row], col
