"""The state of one shortest-path search, and the augmentation that ends it."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.matching.costs.vectors import LANES
from streaming_mpm.matching.primal_dual.heap import ENTRY, PADDING, Heap
from streaming_mpm.matching.primal_dual.iterate import PrimalDual, cap_of
from streaming_mpm.model.arrays import NONE, Floats, Ints

SCANS, REREADING, WHOLE_ROWS = range(3)
"""SCANS is how many rows earlier searches reached, which also identifies the present search.
REREADING is the time spent on reading rows again, in matrix cells. WHOLE_ROWS is how many rows
dense searches have reached."""


class ShortestPaths(NamedTuple):
    """A tree of shortest paths. A distance is a sum of slacks from a root."""

    distance: Floats
    """Each column's distance. All are inf between searches."""
    via: Ints
    """The row before each column on its path."""
    rows: Ints
    """The rows reached so far, in order."""
    heap: Heap
    """Items by distance. An item is a column, or n_cols + row for the distance at which the row's
    `rest_bound` is reached.
    """
    places: Ints
    """Where each item is in the heap, or NONE."""
    tentative: Floats
    """In a dense search, the distance so far of each column that is not yet reached, else inf.
    It and `zeros` go on past the last column, so that they can be read in whole vectors."""
    prices: Floats
    """In a dense search, each column's price, or −inf once it is reached."""
    zeros: Floats
    """Prices of 0, which let the vector code for keys compare plain distances."""
    work: Ints
    """The counts SCANS, REREADING and WHOLE_ROWS."""


class PathEnd(NamedTuple):
    """The nearest way to end a search: match `row` to the free column `col`.

    If `col` is NONE, the row is left unmatched. If `row` is NONE, no end has been found.
    """

    distance: float
    row: int
    col: int


@hot
def new_paths(scratch: Floats, n_rows: int, n_cols: int) -> tuple[ShortestPaths, Floats]:
    distance, scratch = floats(scratch, n_cols)
    tentative, scratch = floats(scratch, n_cols + LANES)
    prices, scratch = floats(scratch, n_cols)
    zeros, scratch = floats(scratch, n_cols + LANES)
    via, scratch = ints(scratch, n_cols)
    rows, scratch = ints(scratch, n_rows)
    places, scratch = ints(scratch, n_cols + n_rows)
    work, scratch = ints(scratch, 3)
    entries, scratch = floats(scratch, 2 * (n_cols + n_rows + PADDING))
    heap = entries.view(ENTRY)
    for col in range(n_cols):
        distance[col] = np.inf
    for col in range(n_cols + LANES):
        tentative[col], zeros[col] = np.inf, 0.0
    work[SCANS] = work[REREADING] = work[WHOLE_ROWS] = 0
    for at in range(PADDING):
        heap[at]["key"], heap[at]["item"] = np.inf, 0
    for item in range(n_cols + n_rows):
        places[item] = NONE
    return ShortestPaths(distance, via, rows, heap, places, tentative, prices, zeros, work), scratch


@inlined
def finish(current: PrimalDual, paths: ShortestPaths, reached: int, end: PathEnd) -> None:
    """Shift the duals so that the path is tight, flip its pairs, and reset `paths`.

    If the search found no end, only `paths` changes.
    """
    mate, distance = current.mate, paths.distance
    for k in range(reached):
        row = paths.rows[k]
        col = mate[row]
        if end.row != NONE:
            shift = end.distance - (0.0 if col == NONE else distance[col])
            current.u[row] += shift
            if col != NONE:
                current.v[col] -= shift
        if col != NONE:
            distance[col] = np.inf
    _clear(paths.heap, paths.places, distance)
    row, col = end.row, end.col
    if row != NONE and col == NONE:
        col, mate[row], current.u[row] = mate[row], NONE, cap_of(current, row)
    elif row != NONE:
        paths.via[col] = row
    _flip(current, paths.via, col)


@inlined
def _clear(heap: Heap, places: Ints, distance: Floats) -> None:
    """Empty the heap, and forget the distances of the columns in it."""
    for at in range(1, heap[0]["item"] + 1):
        item = heap[at]["item"]
        heap[at]["key"], places[item] = np.inf, NONE
        if item < len(distance):
            distance[item] = np.inf
    heap[0]["item"] = 0


@inlined
def _flip(current: PrimalDual, via: Ints, col: int) -> None:
    """Give each column on the path from a root to `col` to the row before it."""
    while col != NONE:
        row = via[col]
        current.owner[col] = row
        col, current.mate[row] = current.mate[row], col
