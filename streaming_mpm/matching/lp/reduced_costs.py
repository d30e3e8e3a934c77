"""Each row's few lowest reduced costs (cost − column price), and a bound on all its others."""

from typing import NamedTuple

import numpy as np

from streaming_mpm.matching.compiled import kernel
from streaming_mpm.matching.costs.shortlist import new_shortlist
from streaming_mpm.matching.costs.source import PlainSource, named_source, shortlist_row
from streaming_mpm.matching.costs.tree import set_prices
from streaming_mpm.model.arrays import NONE, Floats, Ints

_SHRINK, _LEAST_SHARE = 0.85, 0.01
"""A row with too many slacks lowers its limit by this factor, down to that share of the first
limit, and then lists none. A factor nearer 1 keeps more slacks, and takes more passes."""

PlainReducedCosts = tuple[Ints, Ints, Floats, Floats]
"""`reduced[:]`, which a kernel takes sooner than a named tuple."""


class CreditedPairs(NamedTuple):
    """Pairs in any order, their costs, and amounts to take off. Those of a repeated pair add up."""

    rows: Ints
    cols: Ints
    costs: Floats
    amounts: Floats


class ReducedCosts(NamedTuple):
    """Row i has `values[start[i]:start[i + 1]]` at the same slice of `cols`, in no order."""

    start: Ints
    cols: Ints
    values: Floats
    rest_bound: Floats
    """For each row, a lower bound on the values of the columns that are not listed."""

    @property
    def rows(self) -> Ints:
        return np.arange(len(self.rest_bound)).repeat(np.diff(self.start))

    def least(self) -> Floats:
        """Return a lower bound on all the values of each row."""
        least = self.rest_bound.copy()
        np.minimum.at(least, self.rows, self.values)
        return least

    def with_credits(
        self, pairs: CreditedPairs, prices: Floats, base: Floats
    ) -> tuple["ReducedCosts", Floats]:
        """Return these and `pairs` together, less the credits and plus each row's `base`.

        Also return each row's least value.
        """
        n_rows = len(base)
        merged, least = _blank(n_rows, len(self.cols) + len(pairs.cols)), np.empty(n_rows)
        scratch = np.empty(n_rows + len(pairs.cols), np.int64), np.zeros(len(prices), np.int64)
        return _cut(merged, _merge(self[:], pairs[:], prices, base, scratch, merged, least)), least

    def slacks_below(
        self, row_prices: Floats, limits: Floats | float, most: int
    ) -> tuple[Ints, Ints, Floats, Floats]:
        """Return rows, columns and slacks, at most `most` a row, and a bound on a row's others.

        A slack is a value less its row's price, which no value is below. No bound exceeds its
        row's limit.
        """
        size = len(self.cols) + 1
        rows, cols, amounts = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size)
        rest_slack = np.empty(len(row_prices))
        rest_slack[:] = limits
        end = _select(self[:], row_prices, most, (rows, cols, amounts, rest_slack))
        return rows[:end], cols[:end], amounts[:end], rest_slack


def cheapest_columns(
    source: PlainSource, rows: Ints, prices: Floats, count: int, reach: float = np.inf
) -> ReducedCosts:
    """Return, for each of `rows` in turn, `count` or more columns of least cost − price.

    A price of −inf hides a column. Columns more than `reach` above a row's least may be left out.
    """
    count = max(1, min(count, len(prices)))
    room = 2 * count + 2
    reduced, line = _blank(len(rows), len(rows) * room), np.empty(len(prices))
    return _cut(reduced, _list(source, rows, prices, count, room, reach, line, reduced))


def _blank(n_rows: int, size: int) -> PlainReducedCosts:
    return (
        np.zeros(n_rows + 1, np.int64),
        np.empty(size, np.int64),
        np.empty(size),
        np.empty(n_rows),
    )


def _cut(reduced: PlainReducedCosts, end: int) -> ReducedCosts:
    start, cols, values, rest_bound = reduced
    return ReducedCosts(start, cols[:end], values[:end], rest_bound)


@kernel
def _list(
    plain: PlainSource,
    rows: Ints,
    prices: Floats,
    count: int,
    room: int,
    reach: float,
    line: Floats,
    reduced: PlainReducedCosts,
) -> int:
    source, (start, cols, values, rest_bound) = named_source(plain), reduced
    set_prices(source.places.tree, prices)
    best, end = new_shortlist(room), 0
    for i in range(len(rest_bound)):
        size, rest_bound[i] = shortlist_row(source, rows[i], prices, count, room, reach, best, line)
        for k in range(size):
            cols[np.uint64(end)], values[np.uint64(end)] = best.cols[k], best.keys[k]
            end += 1
        start[i + 1] = end
    return end


@kernel
def _merge(
    old: PlainReducedCosts,
    pairs: tuple[Ints, Ints, Floats, Floats],
    prices: Floats,
    base: Floats,
    scratch: tuple[Ints, Ints],
    merged: PlainReducedCosts,
    least: Floats,
) -> int:
    """Fill in `merged` and `least`, and return the number of entries."""
    old_start, old_cols, old_values, old_bound = old
    pair_rows, pair_cols, costs, amounts = pairs
    start, cols, values, rest_bound = merged
    # links[i] is row i's first credited pair, and links[n_rows + k] is the one after pair k.
    # slots[j] is one past where column j was last written.
    links, slots = scratch
    n_rows, end = len(base), 0
    for i in range(n_rows):
        links[i] = NONE
    for k in range(len(pair_rows)):
        links[n_rows + k] = links[pair_rows[k]]
        links[pair_rows[k]] = k
    for i in range(n_rows):
        first = end
        for k in range(old_start[i], old_start[i + 1]):
            cols[end], values[end] = old_cols[k], old_values[k] + base[i]
            end += 1
            slots[old_cols[k]] = end
        k = links[i]
        while k != NONE:
            j = pair_cols[k]
            if slots[j] <= first:
                cols[end], values[end] = j, costs[k] - prices[j] + base[i]
                end += 1
                slots[j] = end
            values[slots[j] - 1] -= amounts[k]
            k = links[n_rows + k]
        start[i + 1] = end
        lowest = rest_bound[i] = old_bound[i] + base[i]
        for k in range(first, end):
            lowest = min(lowest, values[k])
        least[i] = lowest
    return end


@kernel
def _select(
    reduced: PlainReducedCosts,
    row_prices: Floats,
    most: int,
    chosen: tuple[Ints, Ints, Floats, Floats],
) -> int:
    """Write the slacks that `slacks_below` returns into `chosen`, and return their number.

    Its last array comes holding the limits.
    """
    start, listed, values, rest_bound = reduced
    rows, cols, amounts, rest_slack = chosen
    end = 0
    for i in range(len(rest_bound)):
        limit = rest_slack[i]
        first, cap = end, min(rest_bound[i] - row_prices[i], limit)
        while True:
            end = first
            for k in range(start[i], start[i + 1]):
                rows[end], cols[end], amounts[end] = i, listed[k], values[k] - row_prices[i]
                end += amounts[end] < cap
            if end - first <= most:
                break
            cap = cap * _SHRINK if cap > _LEAST_SHARE * limit else -np.inf
        rest_slack[i] = max(cap, 0.0)
    return end
