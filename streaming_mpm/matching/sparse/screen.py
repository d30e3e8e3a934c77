"""Find the rows whose pairs the new costs have undone."""

import numpy as np

from streaming_mpm.matching.bipartite.side import ceiling_of
from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.matching.sparse.view import View, edge_key, fetch_ahead
from streaming_mpm.model.arrays import NONE, Floats, Ints

_ROUNDING = 2.0**-48


@kernel
def screen(view: View, rows: Ints, noise: float, costs: Floats, free: Ints) -> int:
    """Each of `rows` keeps its pair if that is tight within rounding, up to `noise`.

    Notes in `costs` what the pairs cost. Lists in `free` the rows that are left unmatched, whose
    duals are the caller's to set, and returns how many.
    """
    side, count, is_scattered = view.side, 0, len(rows) < len(view.side.u)
    for k in range(len(rows)):
        if is_scattered:
            fetch_ahead(view, rows, k, len(rows))
        row, own = rows[k], side.mate[rows[k]]
        if own != NONE:
            least, at = _least_and_slot(view, row, own)
            if at < view.rows.stop[row] and view.rows.cols[at] == own:
                held, costs[row] = edge_key(view, at, view.favoured[row]), view.rows.costs[at]
                if held - least <= min(noise, _ROUNDING * (abs(held) + abs(side.v[own]))):
                    side.u[row] = held
                    continue
            side.mate[row] = side.owner[own] = NONE
        free[count], count = row, count + 1
    return count


@inlined
def _least_and_slot(view: View, row: int, own: int) -> tuple[float, int]:
    """The row's least key, and where its edge to `own` would be."""
    least, slot, favoured = ceiling_of(view.side, row), view.rows.start[row], view.favoured[row]
    for at in range(np.uint64(slot), np.uint64(view.rows.stop[row])):
        least, slot = min(least, edge_key(view, at, favoured)), slot + (view.rows.cols[at] < own)
    return least, slot
