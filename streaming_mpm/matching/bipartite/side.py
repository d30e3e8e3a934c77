"""A matching with its duals, as seen from the side that searches."""

from typing import NamedTuple

from streaming_mpm.model.arrays import Floats, Ints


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
    """The price of leaving a vertex unmatched. When as many pairs as possible are wanted, it is the
    same along a side: inf until some vertex proves unmatchable, and raised while that costs a pair.
    """

    def mirrored(self) -> "Side":
        """The same arrays, with rows and columns swapped."""
        return Side(self.owner, self.mate, self.v, self.u, self.col_ceiling, self.row_ceiling)

    def unsettled(self) -> Ints:
        """The rows that are unmatched, yet below their ceiling."""
        free = (self.mate < 0).nonzero()[0]
        return free[self.u[free] < self.row_ceiling[free]] if len(free) else free
