"""Free the rows whose pairs are no longer tight at the new costs."""

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.primal_dual.iterate import cap_of, is_tight
from streaming_mpm.matching.sparse.view import EdgeView, edge_key, fetch_ahead
from streaming_mpm.model.arrays import NONE, Floats, Ints


@kernel
def repair(view: EdgeView, rows: Ints, tolerance: float, costs: Floats, free: Ints) -> int:
    """Free each of `rows` whose pair is not tight, and write the pairs' costs to `costs`.

    Lists the unmatched ones among `rows` in `free`, and returns their number. The caller must set
    their duals.
    """
    current, count, is_scattered = view.current, 0, len(rows) < len(view.current.u)
    for k in range(len(rows)):
        if is_scattered:
            fetch_ahead(view, rows, k, len(rows))
        row, own = rows[k], current.mate[rows[k]]
        if own != NONE:
            least, at = _least_and_slot(view, row, own)
            if at < view.rows.stop[row] and view.rows.cols[at] == own:
                own_key = edge_key(view, at, view.previous_mates[row])
                costs[row] = view.rows.costs[at]
                if is_tight(own_key, least, current.v[own], tolerance):
                    current.u[row] = own_key
                    continue
            current.mate[row] = current.owner[own] = NONE
        free[count], count = row, count + 1
    return count


@inlined
def _least_and_slot(view: EdgeView, row: int, own: int) -> tuple[float, int]:
    """Return the row's least key, and the index at which its edge to `own` is or would be."""
    least, slot = cap_of(view.current, row), view.rows.start[row]
    previous_col = view.previous_mates[row]
    for at in range(np.uint64(slot), np.uint64(view.rows.stop[row])):
        least = min(least, edge_key(view, at, previous_col))
        slot += view.rows.cols[at] < own
    return least, slot
