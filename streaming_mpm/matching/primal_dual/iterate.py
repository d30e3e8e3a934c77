"""A matching with its duals, which the searches improve in place."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import inlined, kernel
from streaming_mpm.model.arrays import NONE, Floats, Ints

_BLOCK = 128
"""Rows are tested for an unmatched one this many at a time, in vector code. Longer blocks are
skipped faster, but are more likely to need a look at each row.
"""
MAX_BID_IN_COSTS = 4
"""One bid lowers a price by at most this many typical costs. Without a limit, a row whose second
choice is huge would put that number into the prices, and small costs would be lost to rounding.
"""
_ROUNDING = 2.0**-48
"""The relative error allowed in a tight pair, which is 32 roundings of a float64."""


class PrimalDual(NamedTuple):
    """A matching and its duals, seen from the side that searches, which is called the rows.

    Between searches, u[row] + v[col] is at most the pair's discounted cost, with equality where
    they are matched, and no dual is above its cap. The matching is optimal once the dual of every
    unmatched vertex is at its cap.
    """

    mate: Ints
    """Each row's column, or NONE."""
    owner: Ints
    """Each column's row, or NONE."""
    u: Floats
    """The rows' duals."""
    v: Floats
    """The columns' duals, or prices."""
    row_cap: Floats
    col_cap: Floats
    """The dual caps. Each array starts with its side's level. If the vertices have gains of their
    own, those follow, and a vertex's cap is the level plus its gain. When as many pairs as possible
    are wanted, a level is inf until some vertex proves unmatchable, and is then raised for as long
    as that gains a pair.
    """

    def transposed(self) -> "PrimalDual":
        """Return the same arrays, with rows and columns swapped."""
        return PrimalDual(self.owner, self.mate, self.v, self.u, self.col_cap, self.row_cap)

    def lower_level(self) -> None:
        """Do what the function `lower_level` does, for callers that are not compiled."""
        self.row_cap[0] = (self.u - self.row_cap[1:] if len(self.row_cap) > 1 else self.u).max()

    def roots(self) -> Ints:
        """Return the rows that are unmatched and below their dual cap."""
        rows = np.empty(len(self.u), np.int64)
        return rows[: _list_roots(self, rows)]


PlainPrimalDual = tuple[Ints, Ints, Floats, Floats, Floats, Floats]
"""`current[:]`, which a kernel takes sooner than a named tuple."""


@inlined
def cap_of(current: PrimalDual, row: int) -> float:
    caps = current.row_cap
    return float(caps[0] + caps[np.uint64(row + 1)] if len(caps) > 1 else caps[0])


@inlined
def lower_level(current: PrimalDual) -> None:
    """Set the rows' level to the lowest at which no dual is above its cap."""
    caps, level = current.row_cap, -np.inf
    for row in range(len(current.u)):
        level = max(level, current.u[row] - caps[row + 1] if len(caps) > 1 else current.u[row])
    caps[0] = level


@inlined
def is_tight(key: float, least: float, price: float, tolerance: float) -> bool:
    """Say whether `key` exceeds its row's `least` key only by rounding, and by at most
    `tolerance`."""
    return key - least <= min(tolerance, _ROUNDING * (abs(key) + abs(price)))


@kernel
def _list_roots(current: PrimalDual, rows: Ints) -> int:
    count = 0
    for begin in range(0, len(rows), _BLOCK):
        end, bits = min(begin + _BLOCK, len(rows)), 0
        for row in range(np.uint64(begin), np.uint64(end)):
            bits |= current.mate[row]
        for row in range(begin, end if bits < 0 else begin):
            if current.mate[row] == NONE and current.u[row] < cap_of(current, row):
                rows[count], count = row, count + 1
    return count
