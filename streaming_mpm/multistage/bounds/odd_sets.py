"""Sets of an odd number of nodes, 2k + 1, which hold at most k pairs.

Without them a general stage could be covered by odd cycles of half pairs.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array, hstack
from scipy.sparse.csgraph import connected_components

from streaming_mpm.model.arrays import Flags, Floats, Ints, Pairs

_THRESHOLDS = (0.02, 0.1, 0.2, 0.3, 0.4)
"""Shares up to each of these are ignored in turn. More of them find more sets, in more time."""
_LEAST_EXCESS = 0.05
"""A set is added only if it holds this much too much. Less would add sets for the solver's noise.
"""


class OddSets(NamedTuple):
    members: "csr_array[np.int8]"
    """A row for each node and a column for each set."""
    prices: Floats
    """The multiplier of each set, which is not negative. Each pair inside the set is charged it."""

    @classmethod
    def none(cls, nodes: int) -> "OddSets":
        return cls(csr_array(np.empty((nodes, 0), np.int8)), np.empty(0))

    @property
    def holds(self) -> Ints:
        """The most pairs that each set can hold."""
        return np.bincount(self.members.indices, minlength=len(self.prices)) // 2

    @property
    def allowance(self) -> float:
        """The most that any matching pays in surcharges."""
        return float(self.holds @ self.prices)

    def inside(self, rows: Ints, cols: Ints) -> "csr_array[np.int8]":
        """Return, for each pair, the sets that hold both its ends."""
        return csr_array(self.members[rows].multiply(self.members[cols]))

    def surcharges(self, rows: Ints, cols: Ints) -> Floats:
        return np.asarray(self.inside(rows, cols) @ self.prices)

    def take(self, which: Flags | Ints) -> "OddSets":
        return OddSets(self.members[:, which], self.prices[which])

    def among(self, first: int, stop: int) -> "OddSets | None":
        """Return the sets of the stage whose nodes are `first:stop`, if it has any."""
        members = self.members[first:stop]
        which = np.unique(members.indices).astype(np.int64)
        return OddSets(members, self.prices).take(which) if len(which) else None

    def with_overfull(self, pairs: Pairs, shares: Floats) -> "OddSets":
        """Add, at price 0, sets that hold more of a fractional matching than they can.

        The sets tried are the components that are left when small shares are ignored.
        """
        nodes = self.members.shape[0]
        found = [_overfull(nodes, pairs, shares, threshold) for threshold in _THRESHOLDS]
        members = csr_array(hstack([self.members, *found]))
        prices = np.zeros(members.shape[1])
        prices[: len(self.prices)] = self.prices
        marks = np.random.default_rng(0).integers(2**40, size=nodes)
        _, distinct = np.unique(np.asarray(marks @ members), return_index=True)
        return OddSets(members, prices).take(np.sort(distinct))


def _overfull(nodes: int, pairs: Pairs, shares: Floats, threshold: float) -> "csr_array[np.int8]":
    strong = pairs.take(shares > threshold)
    graph = coo_array((np.ones(strong.size), strong), shape=(nodes, nodes))
    count, label = connected_components(graph, directed=False)
    inner = label[pairs.rows] == label[pairs.cols]
    held = np.bincount(label[pairs.rows[inner]], shares[inner], count)
    sizes = np.bincount(label, minlength=count)
    overfull = (sizes % 2 == 1) & (held > sizes // 2 + _LEAST_EXCESS)
    listed = np.flatnonzero(overfull[label])
    columns = (np.cumsum(overfull) - 1)[label[listed]]
    ones = np.ones(len(listed), np.int8)
    return csr_array((ones, (listed, columns)), shape=(nodes, int(overfull.sum())))
