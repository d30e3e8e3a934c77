"""The discounted edges of each row.

The costs are never copied to take discounts off. A search tries a discounted edge as a second,
cheaper edge beside the row's own entry.
"""

from typing import NamedTuple

from streaming_mpm.matching.compiled import hot, inlined
from streaming_mpm.matching.costs.hints import choose
from streaming_mpm.matching.costs.scratch import floats, ints
from streaming_mpm.matching.costs.source import CostSource, cost_of
from streaming_mpm.model.arrays import NONE, Floats, Ints

DiscountLists = tuple[Ints, Ints, Floats, Ints, Ints, float]
"""The rows, columns and amounts of some discounts, and then more that all have one amount."""


class DiscountedEdges(NamedTuple):
    """A linked list for each row. A repeated pair's last entry has the sum of its discounts.

    Amounts of 0 are left out.
    """

    first: Ints
    """Each row's first entry, or NONE."""
    following: Ints
    """The next entry of the same row, or NONE."""
    cols: Ints
    amounts: Floats
    costs: Floats
    """The discounted costs, filled in when the row is first read, to save a cache miss."""


@hot
def link_discounts(
    scratch: Floats, discounts: DiscountLists, n_rows: int
) -> tuple[DiscountedEdges, Floats]:
    own_rows, own_cols, own_amounts, more_rows, more_cols, amount = discounts
    own, count = len(own_rows), len(own_rows) + len(more_rows)
    first, scratch = ints(scratch, n_rows)
    following, scratch = ints(scratch, count)
    cols, scratch = ints(scratch, count)
    amounts, scratch = floats(scratch, count)
    costs, scratch = floats(scratch, count)
    for row in range(n_rows):
        first[row] = NONE
    for k in range(count):
        if k < own:
            row, cols[k], amounts[k] = own_rows[k], own_cols[k], own_amounts[k]
        else:
            row, cols[k], amounts[k] = more_rows[k - own], more_cols[k - own], amount
        following[k], first[row] = first[row], choose(amounts[k] > 0, k, first[row])
    return DiscountedEdges(first, following, cols, amounts, costs), scratch


@inlined
def apply_discounts(source: CostSource, edges: DiscountedEdges, row: int, sums: Floats) -> None:
    """Fill in the row's discounted costs. `sums` is scratch space, as long as a row."""
    k = edges.first[row]
    while k != NONE:
        sums[edges.cols[k]] = 0.0
        k = edges.following[k]
    k = edges.first[row]
    while k != NONE:
        col = edges.cols[k]
        sums[col] += edges.amounts[k]
        edges.costs[k] = cost_of(source, row, col) - sums[col]
        k = edges.following[k]
