"""Array types shared by every layer, and pairs of vertex positions."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

NONE = -1
"""The position of a vertex that is not there."""


class Pairs(NamedTuple):
    """Pairs of one stage, by position: worker `rows[k]` with task `cols[k]`.

    In a general stage both are positions of nodes, and `rows[k] < cols[k]`.
    """

    rows: Ints
    cols: Ints

    @property
    def size(self) -> int:
        return len(self.rows)

    def take(self, which: Flags | Ints) -> "Pairs":
        return Pairs(self.rows[which], self.cols[which])

    def sorted(self) -> "Pairs":
        return self.take(np.lexsort((self.cols, self.rows)))

    def upper(self) -> "Pairs":
        """The same pairs of nodes, the lower position first."""
        return Pairs(np.minimum(self.rows, self.cols), np.maximum(self.rows, self.cols))

    def within(self, matching: "Pairs", width: int) -> Flags:
        """Which of these pairs are in `matching`, in a stage with `width` columns."""
        owner = np.full(width, NONE)
        owner[matching.cols] = matching.rows
        found: Flags = owner[self.cols] == self.rows
        return found


NO_PAIRS = Pairs(np.empty(0, np.int64), np.empty(0, np.int64))


def spans(start: Ints, count: Ints) -> Ints:
    """The ranges `start[k] .. start[k] + count[k]`, one after another."""
    before = np.cumsum(count) - count
    joined: Ints = np.repeat(start - before, count) + np.arange(count.sum())
    return joined
