"""A matching with its duals, as seen from the side that searches."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.model.arrays import NONE, Floats, Ints

_BLOCK = 128
"""Vector code passes over a block of rows that are all matched."""


class Side(NamedTuple):
    """Between searches: u[row] + v[col] ≤ the pair's discounted cost, with equality where matched,
    and no dual is above its ceiling. The matching is optimal once every unmatched vertex has its
    dual at its ceiling.
    """

    mate: Ints
    """Each row's column, or NONE."""
    owner: Ints
    """Each column's row, or NONE."""
    u: Floats
    v: Floats
    row_ceiling: Floats
    col_ceiling: Floats
    """The price of leaving a vertex unmatched: one for the whole side, or under a gain one for each
    row. When as many pairs as possible are wanted, it is inf until some vertex proves unmatchable,
    and raised while that costs a pair.
    """

    def mirrored(self) -> "Side":
        """The same arrays, with rows and columns swapped."""
        return Side(self.owner, self.mate, self.v, self.u, self.col_ceiling, self.row_ceiling)

    def unsettled(self) -> Ints:
        """The rows that are unmatched, yet below their ceiling."""
        rows = np.empty(len(self.u), np.int64)
        return rows[: _list_unsettled(self, rows)]


@inlined
def ceiling_of(side: Side, row: int) -> float:
    return float(side.row_ceiling[np.uint64(row if len(side.row_ceiling) > 1 else 0)])


@kernel
def _list_unsettled(side: Side, rows: Ints) -> int:
    count = 0
    for begin in range(0, len(rows), _BLOCK):
        end, bits = min(begin + _BLOCK, len(rows)), 0
        for row in range(np.uint64(begin), np.uint64(end)):
            bits |= side.mate[row]
        for row in range(begin, end if bits < 0 else begin):
            if side.mate[row] == NONE and side.u[row] < ceiling_of(side, row):
                rows[count], count = row, count + 1
    return count
