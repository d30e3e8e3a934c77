"""The discounted pairs of each row. Searches try them beside the row's own, dearer, entries."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import inlined, step
from streaming_mpm.matching.costs.source import CostSource, cost_of
from streaming_mpm.matching.interface import Discounts
from streaming_mpm.model.arrays import NONE, Floats, Ints


class Favours(NamedTuple):
    """Linked lists. A repeated pair's last entry is discounted by the sum of its amounts."""

    first: Ints
    """Each row's first entry, or NONE."""
    following: Ints
    cols: Ints
    amounts: Floats
    costs: Floats
    """Discounted; filled in when the row is first read, while its costs are in the cache."""


@step
def link_favours(discounts: Discounts, n_rows: int) -> Favours:
    count = len(discounts.rows)
    first, following = np.empty(n_rows, np.int64), np.empty(count, np.int64)
    for row in range(n_rows):
        first[row] = NONE
    for k in range(count):
        following[k], first[discounts.rows[k]] = first[discounts.rows[k]], k
    return Favours(first, following, discounts.cols, discounts.amounts, np.empty(count))


@inlined
def price_favours(source: CostSource, favours: Favours, row: int, sums: Floats) -> None:
    """`sums` is scratch, one entry a column."""
    k = favours.first[row]
    while k != NONE:
        sums[favours.cols[k]] = 0.0
        k = favours.following[k]
    k = favours.first[row]
    while k != NONE:
        col = favours.cols[k]
        sums[col] += favours.amounts[k]
        favours.costs[k] = cost_of(source, row, col) - sums[col]
        k = favours.following[k]
