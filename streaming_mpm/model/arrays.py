"""Array types shared by every layer, and pairs of vertex positions."""

from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Scalar = TypeVar("Scalar", bound=np.generic)

NONE = -1
"""The position of a vertex that is not there."""
_LONG = 4096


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

    def within(self, matching: "Pairs", n_cols: int) -> Flags:
        """Which of these pairs are in `matching`, in a stage with `n_cols` columns."""
        differing = self.differing(matching)
        if differing is not None:
            is_same = np.ones(self.size, np.bool_)
            is_same[differing] = False
            return is_same
        owner = np.full(n_cols, NONE)
        owner[matching.cols] = matching.rows
        found: Flags = owner[self.cols] == self.rows
        return found

    def differing(self, other: "Pairs") -> Ints | None:
        """A quick way for long lists of distinct pairs that have the same rows, else None: the
        places at which each has a pair that the other lacks."""
        if self.size <= _LONG or not (self.rows is other.rows or np.array_equal(self[0], other[0])):
            return None
        places = (self.cols != other.cols).nonzero()[0]
        rows = self.rows[places]
        return places if (rows[1:] > rows[:-1]).all() else None


NO_PAIRS = Pairs(np.empty(0, np.int64), np.empty(0, np.int64))


def remapped(
    values: NDArray[Scalar], old_to_new: Ints | None, count: int, new: float
) -> NDArray[Scalar]:
    """A copy of `values`, which are by old position, by new position."""
    if old_to_new is None:
        return values.copy()
    result = np.full(count + 1, new, values.dtype)
    result[old_to_new] = values
    return result[:-1]


def spans(start: Ints, count: Ints) -> Ints:
    """The ranges `start[k] .. start[k] + count[k]`, one after another."""
    before = np.cumsum(count) - count
    joined: Ints = np.repeat(start - before, count) + np.arange(count.sum())
    return joined
