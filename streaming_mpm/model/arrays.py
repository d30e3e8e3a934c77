"""Array types shared by every layer, and pairs of vertex positions."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Tally = tuple[float, int]
"""What a solver found out about its pairs, which saves time in scoring them: the sum of their costs
as `math.fsum` gives it, or NaN, and how many of them the matching in force had."""
Scalar = TypeVar("Scalar", bound=np.generic)

NONE = -1
"""The position of a vertex that is not there."""
_LONG = 4096
"""Lists with more pairs are compared position by position where they can be. On shorter lists the
extra NumPy calls cost more than they save."""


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

    def joined(self, other: "Pairs") -> "Pairs":
        """Return the pairs of both lists, sorted."""
        return Pairs(np.append(self.rows, other.rows), np.append(self.cols, other.cols)).sorted()

    def upper(self) -> "Pairs":
        """Return the same pairs of nodes, each with its lower position first."""
        return Pairs(np.minimum(self.rows, self.cols), np.maximum(self.rows, self.cols))

    def within(self, matching: "Pairs", n_cols: int) -> Flags:
        """Flag those of these pairs that are in `matching`, in a stage with `n_cols` columns."""
        differing = self.differing(matching)
        if differing is not None:
            is_same = np.ones(self.size, np.bool_)
            is_same[differing] = False
            return is_same
        owner = filled(n_cols, NONE)
        owner[matching.cols] = matching.rows
        found: Flags = owner[self.cols] == self.rows
        return found

    def differing(self, other: "Pairs") -> Ints | None:
        """Return the indices at which two lists of distinct pairs differ.

        This is a shortcut for lists that share their rows, or are long and have equal ones. For
        others it returns None.
        """
        rows = self.rows
        if rows is not other.rows and (len(rows) <= _LONG or not np.array_equal(rows, other.rows)):
            return None
        places = (self.cols != other.cols).nonzero()[0]
        rows = rows[places]
        return None if np.count_nonzero(rows[1:] <= rows[:-1]) else places


NO_PAIRS = Pairs(np.empty(0, np.int64), np.empty(0, np.int64))


def filled(count: int, value: float) -> NDArray[Any]:
    """Return what `np.full` does, in a third of the time if the array is short."""
    array = np.empty(count, np.int64 if type(value) is int else np.float64)
    array.fill(value)
    return array


def plain_map(old_to_new: Ints | None) -> Ints:
    """Return a map of positions as the kernels take it: empty, not None, if nothing moved."""
    return NO_PAIRS.rows if old_to_new is None else old_to_new


def remapped(
    values: NDArray[Scalar], old_to_new: Ints | None, count: int, new: float
) -> NDArray[Scalar]:
    """Return a copy of `values` with each at its new position, and `new` in the other places."""
    if old_to_new is None:
        return values.copy()
    result = np.empty(count + 1, values.dtype)
    result.fill(new)
    result[old_to_new] = values
    return result[:-1]


def spans(start: Ints, count: Ints) -> Ints:
    """Return the concatenation of `range(start[k], start[k] + count[k])` for every k."""
    before = np.cumsum(count) - count
    joined: Ints = np.repeat(start - before, count) + np.arange(count.sum())
    return joined


def distinct(*parts: Ints) -> Ints:
    """Return the sorted union of arrays of positions or keys, none of which is negative."""
    joined = np.sort(np.concatenate(parts))
    return joined.compress(np.diff(joined, prepend=NONE) != 0)


def find_sorted(keys: Ints, sought: Ints) -> Ints:
    """Return the index of each `sought` value in the ascending `keys`, or NONE if it is absent."""
    if not len(keys):
        return np.full(len(sought), NONE)
    slots = np.searchsorted(keys, sought)
    return np.where(keys.take(slots, mode="clip") == sought, slots, NONE)
